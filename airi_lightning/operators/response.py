"""S: from an image to the `Planes` that the samples see.

For each pointing those are its window of the sky, under its beam, at each of a few frequencies.
A sample at any other frequency is interpolated between them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from airi_lightning.geometry.directions import offset
from airi_lightning.geometry.grids import Array, ImageGrid, Patch, pixel_directions
from airi_lightning.instrument.illumination import Illumination
from airi_lightning.instrument.pointings import Pointing
from airi_lightning.instrument.primary_beams import reach_rad
from airi_lightning.samples.bands import log_spectrum

Planes = list[Tensor]


def difference(first: Planes, second: Planes) -> Planes:
    return [a - b for a, b in zip(first, second, strict=True)]


def inner(first: Planes, second: Planes) -> float:
    return float(
        sum(torch.dot(a.flatten(), b.flatten()) for a, b in zip(first, second, strict=True))
    )


def _span(middle: float, reach: float, count: int) -> slice:
    """Within the image's side, and no narrower than an image may be."""
    start = min(max(math.floor(middle - reach), 0), count - 8)
    return slice(start, min(max(math.ceil(middle + reach), start + 8), count))


@dataclass(frozen=True)
class View:
    """The `window` of the `whole` image that a pointing sees."""

    pointing: Pointing
    whole: ImageGrid
    window: tuple[slice, slice]

    @staticmethod
    def of_all(pointing: Pointing, grid: ImageGrid) -> "View":
        return View(pointing, grid, (slice(0, grid.shape[0]), slice(0, grid.shape[1])))

    @staticmethod
    def of_beam(
        pointing: Pointing, grid: ImageGrid, illumination: Illumination, hertz: float, least: float
    ) -> "View":
        """As far out as a mosaic's beam reaches the `least` power."""
        (rows, columns), beam = grid.shape, illumination.beam(pointing)
        if illumination.apparent or beam is None:
            return View.of_all(pointing, grid)
        east, north, _ = offset(pointing.centre, illumination.centre)
        row, column = rows // 2 + north / grid.cell_rad, columns // 2 - east / grid.cell_rad
        reach = reach_rad(beam, hertz, least) / grid.cell_rad
        return View(pointing, grid, (_span(row, reach, rows), _span(column, reach, columns)))

    @property
    def grid(self) -> ImageGrid:
        rows, columns = (side.stop - side.start for side in self.window)
        return ImageGrid((rows, columns), self.whole.cell_rad)

    @cached_property
    def _direction(self) -> Array:
        middle = [[side.start + (side.stop - side.start) // 2 for side in self.window]]
        return Patch.of(self.whole).directions(np.array(middle, float))[0]

    def local(self, uvw: Array) -> Array:
        """The baselines on the plane that touches the sky at the window's middle."""
        east, north, depth = self._direction
        if not (east or north):
            return uvw
        return uvw @ np.array([[1, 0, 0], [0, 1, 0], np.array([-east, -north, 1]) / (1 + depth)])

    def phasors(self, uvw: Array) -> NDArray[np.complex128] | None:
        """The visibilities of a point at the window's middle, unless that is the image's."""
        return np.exp(2j * np.pi * (uvw @ self._direction)) if self._direction.any() else None

    def beams(self, illumination: Illumination, nodes: Array) -> Tensor:
        east, north = pixel_directions(self.whole)
        where = self.pointing, east[self.window[1]], north[self.window[0]]
        powers = (illumination(*where, illumination.reference_hz * math.exp(t)) for t in nodes)
        stacked = np.stack([np.broadcast_to(power, self.grid.shape) for power in powers])
        return torch.from_numpy(stacked).float()


@dataclass(frozen=True)
class Response:
    """The images S, and the maps α, β, … of the `spectrum` that they follow from.

    The image that a method solves for is the sky times `sensitivity`. Its noise is then the same
    everywhere, as denoisers need, and a change of spectrum leaves it nearly as it was.
    """

    views: Sequence[View]
    nodes: Array
    beams: Planes
    weights: Array  # (pointings, nodes)
    spectrum: Tensor
    floor: float = 0.0  # Of the beams' joint sensitivity, over its peak.

    @staticmethod
    def identity(view: View, device: torch.device) -> "Response":
        ones = torch.ones((), device=device).expand(1, *view.grid.shape)
        return Response((view,), np.zeros(1), [ones], np.ones((1, 1)), ones[:0])

    @property
    def is_identity(self) -> bool:
        """One pointing at one frequency is modelled as it appears, so S costs nothing."""
        return self.weights.size == 1

    def summed(self, images: Sequence[Tensor]) -> Tensor:
        """Images of the views, on the whole grid."""
        total = images[0].new_zeros(self.views[0].whole.shape)
        for view, image in zip(self.views, images, strict=True):
            total[view.window] += image
        return total

    def mean(self, planes: Planes, factors: Array | float = 1.0) -> Tensor:
        """Over all the samples, with one of the `factors` on each node."""
        weights = torch.from_numpy(self.weights.clip(0) * factors).to(planes[0])
        return self.summed([torch.tensordot(w, p, 1) for w, p in zip(weights, planes, strict=True)])

    def mean_square(self, planes: Planes, factors: Array | float = 1.0) -> Tensor:
        return self.mean([plane.square() for plane in planes], factors)

    @cached_property
    def coverage(self) -> Tensor:
        """The beams' joint sensitivity, to a flat spectrum."""
        return self.beams[0][0] if self.is_identity else self.mean_square(self.beams).sqrt()

    @cached_property
    def _unscaled(self) -> Planes:
        if not len(self.spectrum):
            return self.beams
        t = torch.from_numpy(self.nodes).to(self.spectrum)[:, None, None]
        colours = log_spectrum(self.spectrum, t).exp()
        return [
            beam * colours[:, *view.window]
            for beam, view in zip(self.beams, self.views, strict=True)
        ]

    @cached_property
    def flat_sensitivity(self) -> Tensor:
        if self.is_identity:
            return self.coverage
        return self.coverage.clamp_min(self.floor * float(self.coverage.max()))

    @cached_property
    def sensitivity(self) -> Tensor:
        if self.is_identity:
            return self.coverage
        coloured = self.mean_square(self._unscaled).sqrt()
        colour = torch.where(self.coverage > 1e-6, coloured / self.coverage, 1)
        return self.flat_sensitivity * colour

    @cached_property
    def gains(self) -> Planes:
        scale = self.sensitivity.reciprocal()
        return [
            plane * scale[v.window] for plane, v in zip(self._unscaled, self.views, strict=True)
        ]

    def slopes(self, shape: Array) -> "Slopes":
        """Of a change of spectrum with this `shape` over the nodes."""
        mean = self.mean_square(self.gains, shape) / self.mean_square(self.gains).clamp_min(1e-12)
        column = torch.from_numpy(shape).to(mean)[:, None, None]
        planes = [
            g * (column - mean[v.window]) for g, v in zip(self.gains, self.views, strict=True)
        ]
        return Slopes(self, planes, mean, self.mean_square(planes).sqrt())

    def spread(self, x: Tensor) -> Planes:
        if self.is_identity:
            return [x[None]]
        return [gain * x[view.window] for gain, view in zip(self.gains, self.views, strict=True)]

    def gather(self, planes: Planes) -> Tensor:
        """The adjoint of `spread`."""
        if self.is_identity:
            return planes[0][0]
        return self.summed([(g * p).sum(0) for g, p in zip(self.gains, planes, strict=True)])


class Slopes(NamedTuple):
    """S for a change of spectrum, less its `mean`, so that it leaves the image as it was."""

    response: Response
    planes: Planes
    mean: Tensor
    deviation: Tensor

    def spread(self, x: Tensor) -> Planes:
        return [
            p * x[view.window] for p, view in zip(self.planes, self.response.views, strict=True)
        ]

    def gather(self, planes: Planes) -> Tensor:
        return self.response.summed(
            [(p * r).sum(0) for p, r in zip(self.planes, planes, strict=True)]
        )

    def image(self, planes: Planes) -> Tensor:
        """With the noise of the dirty image."""
        return self.gather(planes) / self.deviation.clamp_min(1e-6)
