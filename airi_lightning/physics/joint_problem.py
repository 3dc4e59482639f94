"""The inverse problem of a wide band or a mosaic. To a method it is a `Problem` like any other."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from airi_lightning.physics.gridding import Gridder
from airi_lightning.physics.joint_operator import (
    JointConvolution,
    JointCycles,
    Response,
)
from airi_lightning.physics.normal import largest_eigenvalue
from airi_lightning.physics.points import NO_POINTS, Points
from airi_lightning.physics.problem import Problem
from airi_lightning.physics.sky_model import Illumination, SkyModel
from airi_lightning.physics.spectra import Band
from airi_lightning.physics.views import (
    Complex,
    JointGridder,
    Planes,
    View,
    by_pointing,
    log_frequencies,
)
from airi_lightning.physics.wide_field import corner_depth
from airi_lightning.records import Visibilities


def difference(first: Planes, second: Planes) -> Planes:
    return [a - b for a, b in zip(first, second, strict=True)]


def inner(first: Planes, second: Planes) -> float:
    return float(
        sum(torch.dot(a.flatten(), b.flatten()) for a, b in zip(first, second, strict=True))
    )


@dataclass(frozen=True, kw_only=True)
class JointProblem(Problem):
    """Its image, and its points' fluxes, are the sky at f₀ times `response.sensitivity`.

    `planes` are the back-projected data, which `dirty` sums under the present spectrum. `plain` is
    the same data as one brightness, and has the PSF of all the samples.
    """

    plain: Problem
    joint: JointConvolution
    planes: Planes
    band: Band
    illumination: Illumination

    @property
    def response(self) -> Response:
        return self.joint.response

    @property
    def is_mosaic(self) -> bool:
        return self.illumination.apparent is None

    @cached_property
    def lipschitz(self) -> float:
        return largest_eigenvalue(self.joint, self.convolution)

    @property
    def nu(self) -> float:
        return self.dirty_noise * math.sqrt(self.noise_spectrum.norm) / self.convolution.norm

    @property
    def w_phase_rad(self) -> float:
        return w_phase_of(self.plain, self.response.views)

    @property
    def has_major_cycles(self) -> bool:
        return isinstance(self.operator, JointCycles)

    def _joint_gridder(self, gridder: Gridder) -> JointGridder:
        return JointGridder(gridder, tuple(self.response.views), self.response.nodes)

    @property
    def curved(self) -> bool:
        return self.is_mosaic or super().curved

    @property
    def _flat(self) -> JointConvolution:
        return self.joint

    def _cycles(self, gridder: Gridder) -> JointCycles:
        return JointCycles(self._joint_gridder(gridder), self.joint)

    def with_spectrum(self, spectrum: Tensor) -> "JointProblem":
        """For a whole problem. It takes no pass over the data."""
        operator: Any = (joint := self.joint.with_spectrum(spectrum))
        if isinstance(self.operator, JointCycles):
            operator = replace(self.operator, approximation=joint)
        return replace(
            self, joint=joint, operator=operator, dirty=joint.response.gather(self.planes)
        )

    def sky(self, image: Tensor | None, points: Points) -> SkyModel:
        """In Jy at f₀. A point has the spectrum of the place where it lies."""
        sensitivity, spectrum = self.response.sensitivity, self.response.spectrum
        pixels = np.zeros((0, 0)) if image is None else (image / sensitivity).cpu().numpy()
        maps = spectrum.cpu().numpy()
        fluxes = points.fluxes_jy / points.sample(sensitivity.cpu().numpy())
        return SkyModel(
            pixels,
            self.grid,
            self.illumination,
            maps if len(maps) else None,
            Points(points.positions, fluxes),
            points.sample(maps) if len(maps) else None,
            self.curved,
        )

    def _of_points(self, points: Points, single: bool) -> Callable[[Visibilities], Complex]:
        sky, reference_hz = self.sky(None, points), self.illumination.reference_hz
        nodes = self.band.nodes() if sky.spectrum is not None else np.zeros(1)

        def model(chunk: Visibilities) -> Complex:
            values, t = np.zeros(len(chunk), complex), log_frequencies(chunk, reference_hz)
            for number, rows in by_pointing(chunk):
                uvw, pointing = chunk.uvw_wavelengths[rows], self.response.views[number].pointing
                values[rows] = sky.of_points(uvw, t[rows], nodes, pointing, single)
            return values

        return model

    def predict(self, samples: Visibilities, image: Tensor, points: Points) -> Complex:
        gridder, planes = self._joint_gridder(self._subtractor), self.response.spread(image)
        values = np.zeros(len(samples), complex)
        for number, rows in by_pointing(samples):
            values[rows] = gridder.seen(number, samples[rows], planes)
        return values + self._of_points(points, False)(samples) if len(points) else values

    def _planes_left(
        self, image: Tensor, gridder: Gridder, known: "JointProblem | None"
    ) -> tuple[Planes, float]:
        """Of the gridder's samples. A `known` problem has their planes already."""
        joint, model = self._joint_gridder(gridder), self.response.spread(image.double())
        if gridder.w_term:
            return joint.gridded(lambda p, data: data.values_jy - joint.seen(p, data, model))
        planes, energy = (known.planes, known.sums.data) if known else joint.dirty()
        left = difference(planes, self.joint.between(model))
        return left, energy - inner(model, planes) - inner(model, left)

    def planes_left_by(self, image: Tensor, points: Points) -> tuple[Planes, float]:
        """The residual planes and squared misfit of the whole data, in at most one pass."""
        gridder = replace(self._subtractor, observation=self._subtracting(points))
        return self._planes_left(image, gridder, None if len(points) else self.whole)

    def left_by(self, image: Tensor, points: Points) -> tuple[Tensor, float]:
        left, energy = self.planes_left_by(image, points)
        return self.response.gather(left), energy

    def residual_planes(self, image: Tensor) -> tuple[Planes, float]:
        """With the squared misfit. They have the w term and sidelobes that the solver may lack."""
        if all(view.grid == self.grid for view in self.response.views):
            return self._planes_left(image, self.gridder, self)
        sky, centre = self.sky(image, NO_POINTS), self.illumination.centre

        def left(number: int, data: Visibilities) -> Complex:
            hertz = (
                self.illumination.reference_hz if data.frequency_hz is None else data.frequency_hz
            )
            pointing = self.response.views[number].pointing
            return data.values_jy - sky.visibilities(data.uvw_wavelengths, hertz, centre, pointing)

        return self._joint_gridder(self.gridder).gridded(left)

    def _regridded(self) -> "JointProblem":
        planes, _ = self._joint_gridder(self.solver_gridder).dirty()
        return replace(self, planes=planes, dirty=self.response.gather(planes))

    def noise_draw(self, rng: np.random.Generator) -> Tensor:
        def draw(_: int, data: Visibilities) -> Complex:
            return rng.standard_normal(2 * len(data)).view(complex) * data.noise_jy / math.sqrt(2)

        return self.response.gather(self._joint_gridder(self.gridder).gridded(draw)[0])


def w_phase_of(plain: Problem, views: Sequence[View]) -> float:
    depth = max(corner_depth(view.grid) for view in views)
    return 2 * math.pi * plain.sums.w_rms * depth if plain.sums.w_rms else 0.0
