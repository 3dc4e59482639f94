"""Passes over the visibilities, a chunk at a time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from airi_lightning.physics.nufft import MeasurementOperator
from airi_lightning.physics.weighting import Weights
from airi_lightning.physics.wide_field import WideFieldOperator
from airi_lightning.records import ImageGrid, Observation, Visibilities

Operator = MeasurementOperator | WideFieldOperator


@dataclass(frozen=True)
class Gridder:
    """`weights` sum to 1 over the observation, which puts every back-projection in Jy/beam."""

    observation: Observation
    grid: ImageGrid
    weights: Weights
    w_term: bool
    device: torch.device

    def backproject(self, values: Callable[[Visibilities, Operator], NDArray]) -> Tensor:
        """Re{Φ†W·values}, in double precision."""
        image = np.zeros(self.grid.shape)
        for chunk in self.observation.chunks():
            uvw = chunk.uvw_wavelengths
            operator: Operator = (
                WideFieldOperator(uvw, self.grid)
                if self.w_term
                else MeasurementOperator(uvw, self.grid, self.device)
            )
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
