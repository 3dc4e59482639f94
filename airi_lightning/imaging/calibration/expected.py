"""What a model in the making gives for the samples, with the freedom that its errors need.

A denoiser leaves a model too faint and too smooth, and sources beyond the image were fitted to
uncalibrated data. Gains would make up for all three, so each gets a number of its own.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from airi_lightning.geometry.grids import Array, ImageGrid
from airi_lightning.imaging.fitting.model_fit import ModelFit
from airi_lightning.operators.gridding import Complex, HeldSamples
from airi_lightning.samples.records import Visibilities
from airi_lightning.sky.points import Points

_MOST = 2.0  # Of a factor on the model, and of its sharpening at the longest baseline.


def _curvature(image: Tensor) -> Tensor:
    """Less the Laplacian."""
    padded = functional.pad(image, (1, 1, 1, 1))
    return 4 * image - padded[2:, 1:-1] - padded[:-2, 1:-1] - padded[1:-1, 2:] - padded[1:-1, :-2]


def shapes_of(samples: Visibilities, grid: ImageGrid) -> Array:
    """How the scale and the sharpening change each sample's log amplitude."""
    sharpening = (2 - 2 * np.cos(grid.frequencies(samples.uvw_wavelengths))).sum(0)
    return np.array([np.ones(len(samples)), sharpening])


@dataclass(frozen=True)
class Expected:
    """`parts` are the visibilities of the model, of its curvature, and of what lies beyond."""

    image: Tensor
    points: Points
    curvature: Tensor
    parts: Complex
    amounts: Array

    @staticmethod
    def of(
        fit: ModelFit, samples: Visibilities, fourier: HeldSamples, beyond: Complex
    ) -> "Expected":
        measured = fit.measurement
        signed = torch.from_numpy(fit.points.ringing_image(measured.grid.shape)).to(fit.image)
        curvature = _curvature(fit.image + signed)
        pixels, sharper = (
            fourier.forward(measured.response.spread(x)) for x in (fit.image, curvature)
        )
        within = pixels + measured.predict(samples, 0 * fit.image, fit.points)
        return Expected(
            fit.image,
            fit.points,
            curvature,
            np.array([within, sharper, beyond]),
            np.array([1.0, 0, 1]),
        )

    @cached_property
    def values(self) -> Complex:
        return self.amounts @ self.parts

    @property
    def model(self) -> tuple[Tensor, Points]:
        scale, sharpness, _ = self.amounts.tolist()
        return scale * self.image + sharpness * self.curvature, self.points.scaled(scale)

    def fitted(self, values: Complex, weights: Array, shapes: Array) -> "Expected":
        weighted, most = self.parts.conj() * weights, _MOST / shapes[1].max()
        amounts = np.linalg.lstsq((weighted @ self.parts.T).real, (weighted @ values).real)[0]
        bounds = [1 / _MOST, -most / 4, 0], [_MOST, most, _MOST]
        return replace(self, amounts=amounts.clip(*bounds))

    def changed(self, by: Array) -> "Expected":
        """By so much of each of the shapes."""
        amounts = self.amounts + [0, by[1] * self.amounts[0], 0]
        return replace(self, amounts=np.exp(by[0]) * amounts) if by.any() else self
