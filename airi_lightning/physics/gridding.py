"""Passes over the visibilities, a batch at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from airi_lightning.operators import Shortcut
from airi_lightning.physics.averaging import averaged
from airi_lightning.physics.normal import NormalOperator
from airi_lightning.physics.weighting import Weights
from airi_lightning.physics.wide_field import COARSE, FINE, WideFieldOperator
from airi_lightning.records import CHUNK, ImageGrid, Observation, Visibilities

_SAMPLES_PER_PIXEL, _SMALL_BATCH = 0.4, 1.2e6
_WORTH_AVERAGING, _MOST_AVERAGED = 2e6, 2e7  # Samples before, and after.
_FLAT = 1e-10  # Errors are largest at an image's edge, where `kernel` has the PSF's peak.
_ROUGH = 1e-3  # Enough for a residual, or for a change that is small beside the sky.
_AVERAGED_SHARE, _ROUGH_AVERAGED = 0.1, 2e-4  # The error of averaging, and one that it hides.
_COARSE_RANGE = 50.0  # The signal over the noise at which rounding changes the misfit by 1%.


def accuracy_for(signal_to_noise: float) -> float:
    """What A and the dirty image need, for samples whose rms is this multiple of their noise."""
    if signal_to_noise < _COARSE_RANGE:
        return COARSE
    return min(max(0.01 / signal_to_noise**2, FINE), COARSE / 10)


def overfills(pending: Sequence[Visibilities], more: Visibilities, grid: ImageGrid) -> bool:
    """Whether `more` must start a new batch. Each costs a whole set of FFTs, but saves memory."""
    room = max(_SAMPLES_PER_PIXEL * math.prod(grid.shape), _SMALL_BATCH)
    return bool(pending) and sum(map(len, pending)) + len(more) > room


@dataclass(frozen=True)
class Gridder:
    """`weights` sum to 1 over the observation, which puts every back-projection in Jy/beam.

    `accuracy` is that with the w term. A flat sky costs little, and is always gridded finely.
    """

    observation: Observation
    grid: ImageGrid
    weights: Weights
    w_term: bool
    device: torch.device
    accuracy: float = FINE

    def operator(self, uvw_wavelengths: NDArray[np.float64]) -> WideFieldOperator:
        accuracy = self.accuracy if self.w_term else _FLAT
        return WideFieldOperator(uvw_wavelengths, self.grid, accuracy, self.w_term)

    def _batches(self) -> Iterator[tuple[Visibilities, NDArray[np.float64]]]:
        pending: list[Visibilities] = []

        def batch() -> tuple[Visibilities, NDArray[np.float64]]:
            joined = Visibilities.concatenate(pending), np.hstack([*map(self.weights, pending)])
            pending.clear()
            return joined

        for chunk in self.observation.chunks():
            if overfills(pending, chunk, self.grid):
                yield batch()
            pending.append(chunk)
        if pending:
            yield batch()

    def _gridded(
        self, values: Callable[[Visibilities, WideFieldOperator], NDArray], rough: bool = False
    ) -> tuple[Tensor, float]:
        """Re{Φ†W·values} in double precision, and Σ w·|values|². `rough` applies to Φ† alone."""
        image, energy = np.zeros(self.grid.shape), 0.0
        for batch, weights in self._batches():
            operator = self.operator(batch.uvw_wavelengths)
            samples = np.broadcast_to(values(batch, operator), len(batch))
            operator = operator.coarsened(_ROUGH) if rough else operator
            weighted = np.empty(len(batch), np.complex64 if operator.single else np.complex128)
            for part in (slice(start, start + CHUNK) for start in range(0, len(batch), CHUNK)):
                weighted[part] = product = weights[part] * samples[part]
                energy += np.vdot(samples[part], product).real
            del batch, weights, samples
            image += operator.adjoint(weighted)
            del operator, weighted  # Before the next batch is joined.
        return torch.from_numpy(image).to(self.device), float(energy)

    def backproject(self, values: Callable[[Visibilities, WideFieldOperator], NDArray]) -> Tensor:
        """Re{Φ†W·values}, in double precision."""
        return self._gridded(values)[0]

    def dirty(self) -> Tensor:
        return self.left_by()[0]

    def left_by(self, x: Tensor | None = None, rough: bool = False) -> tuple[Tensor, float]:
        """The residual image and ‖Φx − y‖², by subtracting in the visibilities: a major cycle.

        A `rough` one subtracts as accurately, but grids what is left to a thousandth of itself.
        """
        if x is None:
            return self._gridded(lambda chunk, _: chunk.values_jy)
        image = x.cpu().numpy()
        return self._gridded(lambda part, operator: part.values_jy - operator.forward(image), rough)

    def normal(self, x: Tensor) -> Tensor:
        """Re{Φ†WΦ}x through the visibilities."""
        image = x.detach().cpu().numpy()
        return self.backproject(lambda _, operator: operator.forward(image)).to(x.dtype)

    def noise(self, rng: np.random.Generator) -> Tensor:
        """A draw of the noise in the dirty image, if the visibilities' `noise_jy` is right."""

        def draw(chunk: Visibilities, _: WideFieldOperator) -> NDArray:
            return rng.standard_normal(2 * len(chunk)).view(complex) * chunk.noise_jy / np.sqrt(2)

        return self.backproject(draw)

    def kernel(self, factor: Weights | None = None) -> Tensor:
        """The flat-sky PSF on a grid twice the image's size, with weights times `factor`.

        It is symmetric, so only the rows up to the middle one are gridded.
        """
        rows, columns = self.grid.shape
        half = replace(
            self, grid=ImageGrid((rows + 1, 2 * columns), self.grid.cell_rad), w_term=False
        )
        turns = (rows - (rows + 1) // 2) * self.grid.cell_rad

        def shifted(chunk: Visibilities, _: WideFieldOperator) -> NDArray:
            phases = torch.from_numpy(2 * np.pi * turns * chunk.uvw_wavelengths[:, 1])
            fringe = torch.complex(phases.cos(), phases.sin_()).numpy()
            return factor(chunk) * fringe if factor else fringe

        south = half.backproject(shifted)
        return torch.cat([south, south[1:-1].flip(0, 1).roll(1, 1)])


@dataclass(frozen=True)
class MajorCycles:
    """A with the w term. Its `approximation`, the PSF at the centre, is right to about 1%."""

    gridder: Gridder
    approximation: NormalOperator
    coarser: "MajorCycles | None" = None  # The same A, whose averaged samples serve this one too.

    def __call__(self, x: Tensor) -> Tensor:
        return self.gridder.normal(x)

    @cached_property
    def _averaged(self) -> Shortcut | None:
        if self.coarser:
            return self.coarser._averaged
        gridder, grid = self.gridder, self.gridder.grid
        count = sum(map(len, gridder.observation.chunks()))
        if count < max(_WORTH_AVERAGING, math.prod(grid.shape)):
            return None
        parts = ((c.uvw_wavelengths, gridder.weights(c)) for c in gridder.observation.chunks())
        if not (fewer := averaged(parts, grid, min(count / 3, _MOST_AVERAGED))):
            return None
        operator = WideFieldOperator(fewer[0], grid, _ROUGH_AVERAGED)
        weights = fewer[1].astype(np.float32)

        def apply(x: Tensor) -> Tensor:
            image = operator.adjoint(weights * operator.forward(x.cpu().numpy()))
            return torch.from_numpy(image).to(x)

        return Shortcut(apply, _AVERAGED_SHARE, _ROUGH_AVERAGED)

    @cached_property
    def shortcut(self) -> Shortcut | None:
        """Averaged samples if that leaves far fewer, or else the next lower accuracy."""
        lower = COARSE if self.gridder.accuracy < COARSE else _ROUGH
        return self._averaged or Shortcut(replace(self.gridder, accuracy=lower).normal, 0.0, lower)
