"""Passes over the visibilities, a chunk at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from airi_lightning.physics.normal import NormalOperator
from airi_lightning.physics.nufft import MeasurementOperator
from airi_lightning.physics.weighting import Weights
from airi_lightning.physics.wide_field import WideFieldOperator
from airi_lightning.records import ImageGrid, Observation, Visibilities

Operator = MeasurementOperator | WideFieldOperator

_CACHED_SAMPLES = 10_000_000  # About 450 MB.


def cached(observation: Observation) -> Observation:
    """Keep the chunks in memory after the first pass, unless they are too many."""
    kept: list[Visibilities] = []

    def chunks() -> Iterator[Visibilities]:
        if kept:
            yield from kept
            return
        seen: list[Visibilities] = []
        count = 0
        for chunk in observation.chunks():
            count += len(chunk)
            seen = [*seen, chunk] if count <= _CACHED_SAMPLES else []
            yield chunk
        kept.extend(seen)

    return replace(observation, chunks=chunks)


@dataclass(frozen=True)
class Gridder:
    """`weights` sum to 1 over the observation, which puts every back-projection in Jy/beam."""

    observation: Observation
    grid: ImageGrid
    weights: Weights
    w_term: bool
    device: torch.device

    def operator(self, uvw_wavelengths: NDArray[np.float64]) -> Operator:
        if self.w_term:
            return WideFieldOperator(uvw_wavelengths, self.grid)
        return MeasurementOperator(uvw_wavelengths, self.grid, self.device)

    def backproject(self, values: Callable[[Visibilities, Operator], NDArray]) -> Tensor:
        """Re{Φ†W·values}, in double precision."""
        image = np.zeros(self.grid.shape)
        for chunk in self.observation.chunks():
            operator = self.operator(chunk.uvw_wavelengths)
            image += operator.adjoint(self.weights(chunk) * values(chunk, operator)).real
        return torch.from_numpy(image).to(self.device)

    def dirty(self) -> Tensor:
        return self.backproject(lambda chunk, _: chunk.values_jy)

    def normal(self, x: Tensor) -> Tensor:
        """Re{Φ†WΦ}x through the visibilities: a major cycle."""
        image = x.double().cpu().numpy()
        return self.backproject(lambda _, operator: operator.forward(image)).to(x.dtype)

    def noise(self, rng: np.random.Generator) -> Tensor:
        """A draw of the noise in the dirty image, if the visibilities' `noise_jy` is right."""

        def draw(chunk: Visibilities, _: Operator) -> NDArray:
            return rng.standard_normal(2 * len(chunk)).view(complex) * chunk.noise_jy / np.sqrt(2)

        return self.backproject(draw)

    def kernel(self, factor: Weights | None = None) -> Tensor:
        """The flat-sky PSF on a grid twice the image's size, with weights times `factor`."""
        doubled = ImageGrid((2 * self.grid.shape[0], 2 * self.grid.shape[1]), self.grid.cell_rad)
        flat = Gridder(self.observation, doubled, self.weights, False, self.device)
        return flat.backproject(lambda chunk, _: factor(chunk) if factor else np.ones(1))


@dataclass(frozen=True)
class MajorCycles:
    """A with the w term, whose rms phase at the image's corner is `phase_rad`."""

    gridder: Gridder
    convolution: NormalOperator
    phase_rad: float

    def __call__(self, x: Tensor) -> Tensor:
        return self.gridder.normal(x)

    @cached_property
    def approximation(self) -> NormalOperator:
        """The PSF out to the distance over which the w term leaves it the same across the field."""
        rows, columns = self.convolution.shape
        reach = math.hypot(rows, columns) / 4 / max(self.phase_rad, 1e-9)
        y, x = (torch.arange(-n, n, device=self.gridder.device) / reach for n in (rows, columns))
        return NormalOperator(self.convolution.kernel * torch.exp(-(y[:, None] ** 2 + x**2) / 2))
