"""The inverse problem in image space: minimise f(x) = ½‖Φx − y‖² under weights that sum to 1."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from airi_lightning.errors import AiriError
from airi_lightning.operators import Handover, Operator
from airi_lightning.physics.caching import cached
from airi_lightning.physics.components import Component
from airi_lightning.physics.gridding import Gridder, MajorCycles, accuracy_for
from airi_lightning.physics.normal import NormalOperator
from airi_lightning.physics.points import NO_POINTS, Points
from airi_lightning.physics.sky_model import Illumination
from airi_lightning.physics.weighting import Weights, natural
from airi_lightning.physics.wide_field import COARSE, FINE, corner_depth
from airi_lightning.records import ImageGrid, Observation, Visibilities

# Phases of the w term at the image's corner, in radians rms. Above the first, the dirty and
# residual images account for it. So does the solver above the second, or where the phase times the
# dynamic range passes the third: it leaves errors of about 1% of that product.
VISIBLE_W_PHASE, HARMFUL_W_PHASE, _HARMLESS_W_RANGE = 1e-3, 0.05, 50.0
# Subtracting in the visibilities bears so much more signal than subtracting in the image.
_SUBTRACTION_GAIN = 20.0


class Sums(NamedTuple):
    """Sums over the samples, with w the normalised weight and τ the noise that the file claims."""

    samples: int
    data: float  # Σ w|y|²
    noise: float  # Σ wτ²
    noise_squares: float  # Σ (wτ²)²
    dirty_variance: float  # ½ Σ w²τ²
    w_rms: float
    longest: float  # Projected baseline, in wavelengths.


class Noise(NamedTuple):
    """Factors on the noise that the file claims.

    `thermal` is what the samples' own scatter is taken to be, and `measured` what it was found to
    be. `effective` adds what no image was found to fit, such as calibration errors, and is the
    level that methods work to.
    """

    thermal: float = 1.0
    effective: float = 1.0
    measured: float = 1.0


class Fitted(NamedTuple):
    """What the first fit's major cycles found. It holds only for the data that gave `dirty`."""

    dirty: Tensor
    handover: Handover


@dataclass(frozen=True)
class Problem:
    """The data term of an image x in Jy/pixel, and its noise: ∇f(x) = Ax − `dirty`.

    A = Re{Φ†WΦ} has a PSF of peak 1, so `dirty` is in Jy/beam. `mask`, if there is one, is true
    where emission may be. A method needs only `grid`, `dirty`, `psf`, `mask`, `nu`, `lipschitz`,
    `dirty_noise`, `epsilon`, `zeros`, `normal`, `residual` and `misfit`; the rest is internal.
    """

    gridder: Gridder
    operator: Operator
    convolution: NormalOperator  # With the PSF at the phase centre.
    dirty: Tensor
    sums: Sums
    # The dirty image's noise has this operator's spectrum, times the claimed `sums.dirty_variance`.
    noise_spectrum: NormalOperator
    noise: Noise = Noise()
    mask: Tensor | None = None
    blind: bool | None = None  # Overrides whether the array misses broad emission.
    points: Points = NO_POINTS  # Sources between pixels, which these data no longer hold.
    outliers: tuple[Component, ...] = ()  # Sources beyond the image, which the data no longer hold.
    missed_gain: float = 0.0  # The worst gain of A less its approximation, once it is known.
    may_flatten: bool = False  # Whether major cycles can be dropped if they change nothing.
    illumination: Illumination | None = None
    _whole: Any = None
    fitted: Fitted | None = None

    @property
    def grid(self) -> ImageGrid:
        """The image's shape and cell."""
        return self.gridder.grid

    @property
    def psf(self) -> Tensor:
        """The response to a point of 1 Jy at the centre."""
        return self.convolution.psf

    @property
    def lipschitz(self) -> float:
        """L = ‖A‖. Forward-backward needs a step under 2/L."""
        return self.convolution.norm

    @property
    def nu(self) -> float:
        """The paper's heuristic τ/√(2L), in Jy/pixel, corrected for the imaging weights."""
        return self.dirty_noise * math.sqrt(self.noise_spectrum.norm) / self.lipschitz

    @property
    def dirty_noise(self) -> float:
        """The standard deviation of the noise in the dirty image, in Jy/beam."""
        return math.sqrt(self.sums.dirty_variance) * self.noise.effective

    @property
    def epsilon(self) -> float:
        """SARA's bound on ‖Φx − y‖: its square is two standard deviations above the noise's."""
        claimed = math.sqrt(self.sums.noise + 2 * math.sqrt(self.sums.noise_squares))
        return claimed * self.noise.effective

    def zeros(self) -> Tensor:
        """An empty image, in single precision and on the problem's device."""
        return torch.zeros_like(self.dirty, dtype=torch.float32)

    def masked(self, x: Tensor) -> Tensor:
        """x, with 0 where there may be no emission."""
        return x if self.mask is None else x * self.mask

    def normal(self, x: Tensor) -> Tensor:
        """Ax, in the precision of x."""
        return self.operator(x)

    def residual(self, x: Tensor) -> Tensor:
        """−∇f(x), in double precision."""
        return self.dirty - self.operator(x.double())

    def misfit(self, x: Tensor, residual: Tensor | None = None) -> float:
        """‖Φx − y‖, without a pass over the visibilities."""
        residual = self.residual(x) if residual is None else residual
        return math.sqrt(max(self.sums.data - float((x * (self.dirty + residual)).sum()), 0))

    @property
    def claimed_noise_jy(self) -> float:
        return math.sqrt(self.sums.noise)

    @property
    def thermal_dirty_noise(self) -> float:
        return math.sqrt(self.sums.dirty_variance) * self.noise.thermal

    @property
    def w_phase_rad(self) -> float:
        return _w_phase(self.sums, self.grid)

    @property
    def has_major_cycles(self) -> bool:
        return isinstance(self.operator, MajorCycles)

    @property
    def solver_gridder(self) -> Gridder:
        """The gridder with the same model of the sky as `operator`."""
        return replace(self.gridder, w_term=self.has_major_cycles)

    @property
    def whole(self) -> Self:
        """The problem with its `points` still in the data."""
        return (
            self
            if self._whole is None
            else replace(self._whole, noise=self.noise, outliers=self.outliers)
        )

    @property
    def curved(self) -> bool:
        """Points get their w term however slight it is, unless it was switched off."""
        return self.gridder.w_term or self.w_phase_rad < VISIBLE_W_PHASE

    def _accurate_for(self, signal_jy: float) -> Gridder:
        """The solver's gridder, for samples of this rms beside the thermal noise."""
        noise = self.claimed_noise_jy * self.noise.thermal
        return replace(self.solver_gridder, accuracy=accuracy_for(signal_jy / noise))

    @property
    def _subtractor(self) -> Gridder:
        """For taking a model from the whole data's visibilities."""
        return self._accurate_for(math.sqrt(self.whole.sums.data) / _SUBTRACTION_GAIN)

    @property
    def _flat(self) -> Operator:
        return self.convolution

    def _cycles(self, gridder: Gridder) -> Operator:
        coarser = self.operator if isinstance(self.operator, MajorCycles) else None
        return MajorCycles(gridder, self.convolution, coarser)

    def _regridded(self) -> Self:
        return replace(self, dirty=self.solver_gridder.dirty())

    def noise_draw(self, rng: np.random.Generator) -> Tensor:
        """Of the noise in `dirty`, if the visibilities' `noise_jy` is right."""
        return self.gridder.noise(rng)

    def _of_points(self, points: Points, single: bool) -> Callable[[Visibilities], NDArray[Any]]:
        return lambda c: points.visibilities(c.uvw_wavelengths, self.grid, self.curved, single)

    def _subtracting(self, points: Points) -> Observation:
        observation = self.whole.gridder.observation
        if not len(points):
            return observation
        model = self._of_points(points, single=self._subtractor.accuracy >= COARSE)

        def subtract(chunk: Visibilities) -> Visibilities:
            dtype = np.result_type(chunk.values_jy, np.complex64)
            return replace(chunk, values_jy=(chunk.values_jy - model(chunk)).astype(dtype))

        return observation.mapped(subtract)

    def predict(
        self, samples: Visibilities, image: Tensor, points: Points
    ) -> NDArray[np.complexfloating]:
        """The visibilities of a model, to well within the thermal noise."""
        uvw, values = samples.uvw_wavelengths, np.zeros(len(samples), complex)
        if image.any():
            values += self._subtractor.operator(uvw).forward(image.cpu().numpy())
        return values + points.visibilities(uvw, self.grid, self.curved) if len(points) else values

    def left_by(self, image: Tensor, points: Points) -> tuple[Tensor, float]:
        """The residual image and squared misfit of the whole data, in at most one pass."""
        whole = self.whole
        gridder = replace(self._subtractor, observation=self._subtracting(points))
        if self.has_major_cycles:
            return gridder.left_by(image, rough=True)
        dirty, energy = gridder.left_by() if len(points) else (whole.dirty, whole.sums.data)
        residual = dirty - self.operator(image.double())
        return residual, energy - float((image * (dirty + residual)).sum())

    def without(self, points: Points) -> Self:
        """The whole problem with these points taken from its visibilities, by the direct sum.

        It is gridded as accurately as what is left needs, beside the thermal noise.
        """
        problem = whole = self.whole
        if len(points):
            left = cached(self._subtracting(points))
            gridder = replace(whole.gridder, observation=left)
            sums = _sums(left, gridder.weights)[1]
            problem = replace(whole, gridder=gridder, sums=sums, points=points, _whole=whole)
        signal = math.sqrt(problem.sums.data)
        gridder = problem._accurate_for(signal)
        harmless = self.w_phase_rad * signal < _HARMLESS_W_RANGE * self.thermal_dirty_noise
        if whole.may_flatten and harmless:
            problem = replace(problem, gridder=gridder, operator=self._flat, _whole=whole)
        elif whole.has_major_cycles and gridder.accuracy < whole.gridder.accuracy:
            # A needs no values, so it reads the samples from which nothing is subtracted.
            finer = replace(whole.gridder, accuracy=gridder.accuracy)
            problem = replace(problem, gridder=gridder, operator=self._cycles(finer))
        elif not len(points):
            return whole
        return problem._regridded()


def w_term_matters(phase_rad: float, chosen: bool | None) -> tuple[bool, bool]:
    """Whether it is visible, and whether it is harmful, unless the user has `chosen`."""
    if chosen is not None:
        return chosen, chosen
    return phase_rad > VISIBLE_W_PHASE, phase_rad > HARMFUL_W_PHASE


def _w_phase(sums: Sums, grid: ImageGrid) -> float:
    return 2 * math.pi * sums.w_rms * corner_depth(grid) if sums.w_rms else 0.0


def _sums(observation: Observation, weights: Weights) -> tuple[float, Sums]:
    count, totals, longest = 0, np.zeros(6), 0.0
    for chunk in observation.chunks():
        w, y = weights(chunk), chunk.values_jy.astype(np.complex128, copy=False)
        spread, (u, v, depth) = w / natural(chunk), chunk.uvw_wavelengths.T
        longest = max(longest, math.sqrt((u * u + v * v).max(initial=0)))
        terms = w, w * (y.real**2 + y.imag**2), spread, spread**2, w * spread / 2, w * depth**2
        count, totals = count + len(chunk), totals + [term.sum() for term in terms]
    if not count or not np.isfinite(totals).all():
        raise AiriError("there must be visibilities, all finite and with noise above zero")
    total, *raw = totals.tolist()
    data, noise, squares, variance, depth_squared = (
        value / total**power for value, power in zip(raw, (1, 1, 2, 2, 1), strict=True)
    )
    return total, Sums(count, data, noise, squares, variance, math.sqrt(depth_squared), longest)


def build_problem(
    observation: Observation,
    grid: ImageGrid,
    weights: Weights = natural,
    w_term: bool | None = None,
    device: torch.device | str = "cpu",
    provisional: bool = False,
) -> Problem:
    """Grid the data once. With `w_term=None` the w term is corrected where it matters.

    A `provisional` problem does not know its noise yet. It takes coarse major cycles, which
    `Problem.without` then refines or drops.
    """
    total, sums = _sums(observation, weights)
    if sums.data == 0:
        raise AiriError("every visibility is zero")
    phase = _w_phase(sums, grid)
    visible, harmful = w_term_matters(phase, w_term)
    may_flatten = provisional and visible and not harmful
    harmful = harmful or may_flatten
    accuracy = COARSE if provisional and harmful else FINE
    gridder = Gridder(
        observation, grid, lambda c: weights(c) / total, visible, torch.device(device), accuracy
    )
    spectrum = convolution = NormalOperator(gridder.kernel())
    if weights is not natural:  # Wilber et al. (2023): the imaging weights applied twice.
        twice = gridder.kernel(lambda c: gridder.weights(c) / natural(c))
        spectrum = NormalOperator(twice / (2 * sums.dirty_variance))
    operator = MajorCycles(gridder, convolution) if harmful else convolution
    dirty = replace(gridder, w_term=harmful).dirty()
    return Problem(gridder, operator, convolution, dirty, sums, spectrum, may_flatten=may_flatten)
