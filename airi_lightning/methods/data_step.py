"""The data's turn in a splitting method: a proximal step on f."""

import math

import torch
from torch import Tensor, fft

from airi_lightning.physics.normal import NormalOperator
from airi_lightning.physics.problem import Problem
from airi_lightning.solvers.linear import conjugate_gradient

_REFRESH_EVERY = 16
_TOLERANCE = 0.3  # In units of ν√c, the noise that a step lets through.


def _tapered(problem: Problem) -> NormalOperator:
    """The PSF out to the distance over which the w term leaves it the same across the field."""
    rows, columns = problem.grid.shape
    reach = math.hypot(rows, columns) / 4 / max(problem.details["w_phase_rad"], 1e-9)
    y, x = (torch.arange(-n, n, device=problem.dirty.device) / reach for n in (rows, columns))
    return NormalOperator(problem.convolution.kernel * torch.exp(-(y[:, None] ** 2 + x**2) / 2))


class DataStep:
    """`step(v, c)` approaches argmin f(w) + L‖w − v‖²/2c from its last answer.

    Conjugate gradients solve for a correction in single precision, while w and its residual are
    kept in double, so rounding scales with the correction and not with the brightest source.
    They take up to `rounds` of `cg_steps`, until their error is well under the noise.
    With a w term the convolution only proposes the correction. A major cycle then finds its
    best length, so the step cannot diverge however poor the proposal.
    """

    def __init__(self, problem: Problem, start: Tensor, cg_steps: int, rounds: int = 1) -> None:
        self.problem, self.cg_steps, self.rounds = problem, cg_steps, rounds
        self.operator = _tapered(problem) if problem.major_cycles else problem.convolution
        self.w = start.double()
        self.residual = problem.residual(start) if start.any() else problem.dirty
        self._calls = 0

    def _solve(self, right_side: Tensor, gamma: float, steps: int) -> tuple[Tensor, Tensor]:
        """(I + γA)⁻¹·right_side, and A times it."""
        inverse = (1 / (1 + gamma * self.operator.circulant)).to(torch.complex64)
        wanted = right_side.float()
        correction, left = conjugate_gradient(
            lambda p: p.add(self.operator(p), alpha=gamma),
            lambda r: fft.irfft2(fft.rfft2(r).mul_(inverse), r.shape),
            wanted,
            steps,
            self.rounds,
            _TOLERANCE * self.problem.nu * math.sqrt(gamma * self.problem.lipschitz),
        )
        if not self.problem.major_cycles:
            return correction, (wanted - left - correction) / gamma
        image = self.problem.normal(correction)
        length = (wanted * correction).sum() / ((correction + gamma * image) * correction).sum()
        length = length.nan_to_num(0, 0, 0)
        return length * correction, length * image

    def __call__(self, v: Tensor, step: float) -> Tensor:
        gamma = step / self.problem.lipschitz
        # Early calls start far from their answer, and their errors would stay in the image.
        steps = self.cg_steps * (2 if self._calls < 4 else 1)
        correction, image = self._solve(v - self.w + gamma * self.residual, gamma, steps)
        self.w, self.residual = self.w + correction, self.residual - image
        self._calls += 1
        if self._calls % _REFRESH_EVERY == 2:
            self.residual = self.problem.residual(self.w)
        return self.w.float()
