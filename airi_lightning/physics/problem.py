"""The inverse problem in image space: minimise f(x) = ½‖Φx − y‖² under weights that sum to 1."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from airi_lightning.errors import AiriError
from airi_lightning.physics.gridding import Gridder
from airi_lightning.physics.normal import NormalOperator
from airi_lightning.physics.weighting import Weights, natural
from airi_lightning.physics.wide_field import corner_depth
from airi_lightning.records import ImageGrid, Observation

# Phases of the w term at the image's corner, in radians rms. Above the first, the dirty and
# residual images account for it; above the second, the solver does too.
VISIBLE_W_PHASE, HARMFUL_W_PHASE = 1e-3, 0.05


class Sums(NamedTuple):
    """Sums over the samples, with w the normalised weight and τ the noise that the file claims."""

    samples: int
    data: float  # Σ w|y|²
    noise: float  # Σ wτ²
    noise_squares: float  # Σ (wτ²)²
    dirty_variance: float  # ½ Σ w²τ²
    w_rms: float


@dataclass(frozen=True)
class Problem:
    """∇f(x) = Ax − `dirty`, where A = Re{Φ†WΦ} has a PSF of peak 1.

    A is `convolution`, unless `major_cycles` says that the w term needs the visibilities.
    `noise_scale` corrects the file's noise in ν, and `bound_scale` in ε. `start` and `sparsity`,
    an ℓ1 weight in Jy/beam, are set for arrays too sparse to fix the flux on their own.
    """

    gridder: Gridder
    convolution: NormalOperator
    precise: NormalOperator
    dirty: Tensor
    sums: Sums
    claimed_nu: float
    major_cycles: bool = False
    noise_scale: float = 1.0
    bound_scale: float = 1.0
    start: Tensor | None = None
    sparsity: float = 0.0
    details: Mapping[str, Any] = field(default_factory=dict)

    @property
    def grid(self) -> ImageGrid:
        return self.gridder.grid

    @property
    def lipschitz(self) -> float:
        return self.convolution.norm

    @property
    def nu(self) -> float:
        """The paper's heuristic τ/√(2L), in Jy/pixel, corrected for the imaging weights."""
        return self.claimed_nu * self.noise_scale

    @property
    def dirty_noise(self) -> float:
        """The standard deviation of the noise in the dirty image, in Jy/beam."""
        return math.sqrt(self.sums.dirty_variance) * self.noise_scale

    @property
    def epsilon(self) -> float:
        """SARA's bound on ‖Φx − y‖: its square is two standard deviations above the noise's."""
        return (
            math.sqrt(self.sums.noise + 2 * math.sqrt(self.sums.noise_squares)) * self.bound_scale
        )

    def zeros(self) -> Tensor:
        return torch.zeros_like(self.dirty, dtype=torch.float32)

    def normal(self, x: Tensor) -> Tensor:
        """Ax, in the precision of x."""
        if self.major_cycles:
            return self.gridder.normal(x)
        return self.precise(x) if x.dtype == torch.float64 else self.convolution(x)

    def residual(self, x: Tensor) -> Tensor:
        """−∇f(x), in double precision."""
        return self.dirty - self.normal(x.double())

    def misfit(self, x: Tensor, residual: Tensor | None = None) -> float:
        """‖Φx − y‖, without a pass over the visibilities."""
        residual = self.residual(x) if residual is None else residual
        return math.sqrt(max(self.sums.data - float((x * (self.dirty + residual)).sum()), 0))


def _sums(observation: Observation, weights: Weights) -> tuple[float, Sums]:
    count, totals = 0, np.zeros(6)
    for chunk in observation.chunks():
        w, y = weights(chunk), chunk.values_jy.astype(np.complex128, copy=False)
        spread, depth = w / natural(chunk), chunk.uvw_wavelengths[:, 2]
        terms = w, w * (y.real**2 + y.imag**2), spread, spread**2, w * spread / 2, w * depth**2
        count, totals = count + len(chunk), totals + [term.sum() for term in terms]
    if not count or not np.isfinite(totals).all():
        raise AiriError("there must be visibilities, all finite and with noise above zero")
    total, *raw = totals.tolist()
    data, noise, squares, variance, depth_squared = (
        value / total**power for value, power in zip(raw, (1, 1, 2, 2, 1), strict=True)
    )
    if data == 0:
        raise AiriError("every visibility is zero")
    return total, Sums(count, data, noise, squares, variance, math.sqrt(depth_squared))


def build_problem(
    observation: Observation,
    grid: ImageGrid,
    weights: Weights = natural,
    w_term: bool | None = None,
    device: torch.device | str = "cpu",
) -> Problem:
    """Grid the data once. With `w_term=None` the w term is corrected where it matters."""
    total, sums = _sums(observation, weights)
    phase = 2 * math.pi * sums.w_rms * corner_depth(grid) if sums.w_rms else 0.0
    visible, harmful = (
        phase > limit if w_term is None else w_term for limit in (VISIBLE_W_PHASE, HARMFUL_W_PHASE)
    )
    gridder = Gridder(
        observation, grid, lambda c: weights(c) / total, visible, torch.device(device)
    )
    # The solver's dirty image must come from the same model as its A.
    solving = Gridder(observation, grid, gridder.weights, harmful, gridder.device)
    kernel = gridder.kernel()
    convolution = NormalOperator(kernel)
    if weights is natural:
        noise_norm = convolution.norm / total
    else:  # Wilber et al. (2023): the operator with the imaging weights applied twice.
        noise_norm = NormalOperator(gridder.kernel(lambda c: gridder.weights(c) / natural(c))).norm
    nu = math.sqrt(noise_norm / 2) / convolution.norm
    precise = NormalOperator(kernel, torch.float64)
    details = {"visibilities": sums.samples, "w_phase_rad": phase, "w_term": harmful}
    return Problem(
        gridder, convolution, precise, solving.dirty(), sums, nu, harmful, details=details
    )
