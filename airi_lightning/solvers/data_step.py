"""The data's turn in a splitting method: a proximal step on f, in a diagonal metric."""

from typing import Protocol

import torch
from torch import Tensor, fft

from airi_lightning.solvers.linear import conjugate_gradient, dot, ratio, with_gradient_of

_REFRESH_EVERY = 16
# A circulant cannot follow the metric. This share of its typical value preconditions best.
_PRECONDITIONED_SHARE = 0.2


class Approximation(Protocol):
    """A cheap, symmetric stand-in for A."""

    def __call__(self, x: Tensor) -> Tensor: ...

    @property
    def circulant(self) -> Tensor:
        """The eigenvalues of the nearest circulant matrix, in rfft2's layout."""


class Operator(Protocol):
    """A = Re{Φ†WΦ}, in the precision of its argument. An exact one is its own approximation."""

    def __call__(self, x: Tensor) -> Tensor: ...

    @property
    def approximation(self) -> Approximation: ...


class DataStep:
    """`step(v, γ, steps, D, error)` approaches argmin f(w) + Σ (w − v)²/2γD from its last answer.

    ∇f(w) = Aw − `dirty`, and w is held at 0 outside `mask`. Conjugate gradients solve for a
    correction in `dtype`, while w and its residual are kept in double precision, so rounding scales
    with the correction and not with the brightest source. They work on the operator's
    approximation. If that is not exact, A then finds the correction's best length, so the step
    cannot diverge however poor the proposal. They stop before `steps` once what they still change
    in w has an rms under `error`·√D.
    """

    def __init__(
        self,
        operator: Operator,
        dirty: Tensor,
        mask: Tensor | None = None,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        self.dtype = dtype
        self.operator, self.dirty, self.mask = operator, dirty, mask
        self.w, self.residual = torch.zeros_like(dirty), dirty
        self._calls = self.steps_taken = 0

    def _solve(
        self, wanted: Tensor, gamma: float, metric: Tensor, steps: int, error: float = 0.0
    ) -> tuple[Tensor, Tensor, int]:
        """(A + 1/γD)⁻¹·wanted, the approximation times it, and the steps taken."""
        near, stiffness = self.operator.approximation, (gamma * metric).reciprocal()
        typical = _PRECONDITIONED_SHARE * dot(metric, metric) / metric.sum() if metric.dim() else 1
        inverse = (1 + gamma * typical * near.circulant).reciprocal().to(self.dtype.to_complex())
        root = metric.sqrt() if self.mask is None else metric.sqrt() * self.mask
        # At a scale of 1, since the squares of a faint sky's numbers underflow in single precision.
        scale = wanted.abs().max().clamp_min(1e-30)
        correction, left, steps = conjugate_gradient(
            lambda p: near(p).addcmul(stiffness, p),
            lambda r: fft.irfft2(fft.rfft2(root * r).mul_(inverse), r.shape).mul_(root),
            wanted / scale,
            steps,
            error and (error / scale) ** 2 * wanted.numel() / gamma,
        )
        correction *= scale
        return correction, wanted - scale * left - stiffness * correction, steps

    def __call__(
        self,
        v: Tensor,
        gamma: float | Tensor,
        steps: int,
        metric: Tensor | None = None,
        error: float = 0.0,
    ) -> Tensor:
        metric = v.new_ones((), dtype=torch.float32) if metric is None else metric
        stiffness = (gamma * metric).reciprocal()
        fixed = float(torch.as_tensor(gamma).detach()), metric.detach()
        with torch.no_grad():
            wanted = torch.addcmul(self.residual, v - self.w, stiffness).to(self.dtype)
            correction, image, steps = self._solve(wanted, *fixed, steps, error)
            if self.operator.approximation is not self.operator:
                image, proposed = self.operator(correction), correction.double()
                curvature = dot(proposed, image + stiffness * proposed)
                length = ratio(dot(wanted.double(), proposed), curvature)
                correction, image = length * correction, length * image
        self.w, self.residual = self.w + correction, self.residual - image
        self._calls, self.steps_taken = self._calls + 1, steps
        if self._calls % _REFRESH_EVERY == 2:
            self.restart(self.dirty, self.w)
        w = self.w.float()
        if not (v.requires_grad or stiffness.requires_grad):
            return w
        # By the implicit function theorem, since retracing conjugate gradients is unstable.
        return with_gradient_of(w, lambda g: self._solve(g, *fixed, steps)[0], stiffness * (v - w))

    def restart(self, dirty: Tensor, w: Tensor) -> None:
        """Go on from w, for these data."""
        self.dirty, self.w, self.residual = dirty, w, dirty - self.operator(w)

    def residual_at(self, x: Tensor) -> Tensor:
        """The residual of an image near w, for the cost of one cheap convolution."""
        return self.residual + self.operator.approximation((self.w - x).float())
