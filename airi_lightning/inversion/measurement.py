"""y = G·Φ·S·x + n: the samples, what they give in image space, and their noise."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from airi_lightning.geometry.grids import ImageGrid, Patch, corner_depth, pixel_directions
from airi_lightning.instrument.illumination import Illumination
from airi_lightning.inversion.point_response import sensitivity_at
from airi_lightning.operators.convolution import NormalOperator
from airi_lightning.operators.gridding import Complex, Gridder, by_pointing
from airi_lightning.operators.host_fourier import COARSE, FINE
from airi_lightning.operators.normal import FlatNormal, MajorCycles
from airi_lightning.operators.response import Planes, Response, View, difference, inner
from airi_lightning.samples.bands import Band, log_frequencies
from airi_lightning.samples.caching import cached
from airi_lightning.samples.calibration import Calibration
from airi_lightning.samples.records import Observation, Visibilities
from airi_lightning.samples.weighting import Sums, weighted_sums
from airi_lightning.sky.components import Component
from airi_lightning.sky.model import Sky
from airi_lightning.sky.points import NO_POINTS, Points

# Phases of the w term at the image's corner, in radians rms. Above the first, the dirty and
# residual images account for it. So does the solver above the second, or where the phase times the
# dynamic range passes the third: it leaves errors of about 1% of that product.
VISIBLE_W_PHASE, HARMFUL_W_PHASE, _HARMLESS_W_RANGE = 1e-3, 0.05, 50.0
# Subtracting in the visibilities bears so much more signal than subtracting in the image.
_SUBTRACTION_GAIN = 20.0
_COARSE_RANGE = 50.0  # The signal over the noise at which rounding changes the misfit by 1%.


class Noise(NamedTuple):
    """Factors on the noise that the file claims.

    `thermal` is what the samples' own scatter is taken to be, and `measured` what it was found to
    be. `effective` adds what no image was found to fit, such as calibration errors, and is the
    level that methods work to. `correlated` is the factor by which the noise in an image exceeds
    that of independent samples, as after spectral smoothing. `fitted` is the first fit's misfit.
    `persistent` is the level in an image of what self-calibration left, which averages out slowly.
    """

    thermal: float = 1.0
    effective: float = 1.0
    measured: float = 1.0
    correlated: float = 1.0
    fitted: float = 1.0
    persistent: float = 0.0

    def in_an_image(self, level: float) -> float:
        """The level to work to there, if the samples are wrong by this one."""
        return max(level * self.correlated, self.persistent)


def w_phase(sums: Sums, views: tuple[View, ...]) -> float:
    depth = max(corner_depth(view.grid) for view in views)
    return 2 * math.pi * sums.w_rms * depth if sums.w_rms else 0.0


def _less(sky: Sky, band: Band, views: Any, single: bool, chunk: Visibilities) -> Visibilities:
    values = chunk.values_jy - _of_points(sky, band, views, single, chunk)
    return replace(chunk, values_jy=values.astype(np.result_type(chunk.values_jy, np.complex64)))


def _of_points(sky: Sky, band: Band, views: Any, single: bool, chunk: Visibilities) -> Complex:
    values, nodes, t = np.zeros(len(chunk), complex), np.zeros(1), np.zeros(len(chunk))
    if sky.spectrum is not None:
        nodes, t = band.nodes(), log_frequencies(chunk, sky.illumination.reference_hz)
    for number, rows in by_pointing(chunk, len(views)):
        uvw, pointing = chunk.uvw_wavelengths[rows], views[number].pointing
        values[rows] = sky.of_points(uvw, t[rows], nodes, pointing, single)
    return values


@dataclass(frozen=True)
class Measurement:
    """Its images are the sky at f₀ times `response.sensitivity`, and its points likewise.

    `planes` are the back-projected samples, which `dirty` sums under the present spectrum.

    It is first gridded coarsely, since its noise is not yet known. The first fit then finds that
    and the points, and `without` gives the one that a method gets: less those points, and gridded
    as accurately as the noise needs. `whole` leads back to the one that still holds them.
    """

    gridder: Gridder
    operator: FlatNormal | MajorCycles
    planes: Planes
    sums: Sums
    # The dirty image's noise has this operator's spectrum, times the claimed `sums.dirty_variance`.
    noise_spectrum: NormalOperator
    illumination: Illumination
    band: Band
    may_flatten: bool = False  # Whether major cycles can be dropped if they change nothing.
    noise: Noise = Noise()
    points: Points = NO_POINTS  # Sources between pixels, which the samples no longer hold.
    outliers: tuple[Component, ...] = ()  # Likewise, sources beyond the image.
    calibration: Calibration | None = None  # G, which the samples have been divided by.
    _whole: "Measurement | None" = None

    @property
    def observation(self) -> Observation:
        return self.gridder.observation

    @property
    def grid(self) -> ImageGrid:
        return self.gridder.grid

    @property
    def flat(self) -> FlatNormal:
        return self.operator.approximation

    @property
    def response(self) -> Response:
        return self.flat.response

    @cached_property
    def dirty(self) -> Tensor:
        return self.response.gather(self.planes)

    @property
    def claimed_noise_jy(self) -> float:
        return math.sqrt(self.sums.noise)

    @property
    def thermal_dirty_noise(self) -> float:
        return math.sqrt(self.sums.dirty_variance) * self.noise.thermal * self.noise.correlated

    @property
    def is_mosaic(self) -> bool:
        return len(self.gridder.views) > 1

    @cached_property
    def beam_power(self) -> Tensor | None:
        """The primary beam at f₀, or a mosaic's sensitivity over its peak, if that is known."""
        illumination, pointing = self.illumination, self.gridder.views[0].pointing
        if illumination.beam(pointing) is None:
            return None
        if self.is_mosaic:
            return self.response.coverage / self.response.coverage.max()
        power = illumination.power(
            pointing, *pixel_directions(self.grid), illumination.reference_hz
        )
        return torch.from_numpy(power).to(self.gridder.device, torch.float32)

    @property
    def w_phase_rad(self) -> float:
        return w_phase(self.sums, self.gridder.views)

    @property
    def has_major_cycles(self) -> bool:
        return self.operator is not self.flat

    @property
    def w_is_harmless(self) -> bool:
        """Whether major cycles would change nothing, for a model of these samples."""
        error = self.w_phase_rad * math.sqrt(self.sums.data)
        return self.may_flatten and error < _HARMLESS_W_RANGE * self.thermal_dirty_noise

    @property
    def curved(self) -> bool:
        """Points get their w term however slight it is, unless it was switched off."""
        return self.is_mosaic or self.gridder.w_term or self.w_phase_rad < VISIBLE_W_PHASE

    @property
    def whole(self) -> "Measurement":
        """With its `points` still in the samples."""
        if self._whole is None:
            return self
        return replace(
            self._whole, noise=self.noise, outliers=self.outliers, calibration=self.calibration
        )

    def with_spectrum(self, spectrum: Tensor) -> "Measurement":
        """Of a whole measurement. It takes no pass over the data."""
        flat = replace(self.flat, response=replace(self.response, spectrum=spectrum))
        cycles = MajorCycles(self.gridder, flat) if self.has_major_cycles else None
        return replace(self, operator=cycles or flat)

    def coloured_as(self, sky: Sky) -> "Measurement":
        if sky.spectrum is None:
            return self
        return self.with_spectrum(torch.from_numpy(sky.spectrum).to(self.response.spectrum))

    def points_of(self, sky: Sky) -> Points:
        """With the fluxes that they have here."""
        return sky.points.scaled(sensitivity_at(self.response, sky.points))

    def with_values(self, observation: Observation) -> "Measurement":
        """Of a whole measurement, with other values of the same samples."""
        gridder = replace(self.gridder, observation=observation)
        planes, energy = replace(gridder, w_term=self.has_major_cycles).left_by()
        return replace(self, gridder=gridder, planes=planes, sums=self.sums._replace(data=energy))

    def as_one_band(self) -> "Measurement":
        """Of one pointing, with one brightness for all its frequencies."""
        response = Response.identity(self.gridder.views[0], self.gridder.device)
        gridder, mean = replace(self.gridder, nodes=response.nodes), self.flat.mean
        flat = FlatNormal(response, [mean], mean)
        operator = MajorCycles(gridder, flat) if self.has_major_cycles else flat
        planes = [self.planes[0].sum(0, keepdim=True)]  # A sample's shares add up to 1.
        return replace(self, gridder=gridder, operator=operator, planes=planes)

    def sky(self, image: Tensor | None, points: Points) -> Sky:
        """In Jy at f₀, without the outliers."""
        sensitivity, maps = self.response.sensitivity, self.response.spectrum.cpu().numpy()
        pixels = np.zeros((0, 0)) if image is None else (image / sensitivity).cpu().numpy()
        return Sky(
            pixels,
            Patch.of(self.grid),
            self.illumination,
            maps if len(maps) else None,
            points.scaled(1 / sensitivity_at(self.response, points)),
            w_term=self.curved,
            pointings=tuple(view.pointing for view in self.gridder.views),
        )

    def _accurate_for(self, signal_jy: float) -> Gridder:
        """A gridder with the solver's model of the sky, for samples of this rms."""
        contrast = signal_jy / (self.claimed_noise_jy * self.noise.thermal)
        accuracy = min(max(0.01 / max(contrast, 1) ** 2, FINE), COARSE / 10)
        accuracy = COARSE if contrast < _COARSE_RANGE else accuracy
        return replace(self.gridder, w_term=self.has_major_cycles, accuracy=accuracy)

    @property
    def _subtractor(self) -> Gridder:
        """For taking a model from the whole data's visibilities."""
        return self._accurate_for(math.sqrt(self.whole.sums.data) / _SUBTRACTION_GAIN)

    def _subtracting(self, points: Points) -> Observation:
        if not len(points):
            return self.whole.observation
        sky, single = self.sky(None, points), self._subtractor.accuracy >= COARSE
        less = partial(_less, sky, self.band, self.gridder.views, single)
        return self.whole.observation.mapped(less)

    def predict(self, samples: Visibilities, image: Tensor, points: Points) -> Complex:
        """The visibilities of a model, to well within the thermal noise."""
        views, model = self.gridder.views, self.response.spread(image)
        values = _of_points(self.sky(None, points), self.band, views, False, samples)
        for number, rows in by_pointing(samples, len(views)) if image.any() else ():
            values[rows] += self._subtractor.seen(number, samples[rows], model)
        return values

    def _left(
        self, image: Tensor, gridder: Gridder, known: "Measurement | None"
    ) -> tuple[Planes, float]:
        """Of the gridder's samples. A `known` measurement has their planes already."""
        model = self.response.spread(image.double())
        if gridder.w_term:
            return gridder.left_by(model, rough=True)
        planes, energy = (known.planes, known.sums.data) if known else gridder.left_by()
        left = difference(planes, self.flat.between(model))
        return left, max(energy - inner(model, planes) - inner(model, left), 0.0)

    def left_by(self, image: Tensor, points: Points) -> tuple[Planes, float]:
        """The residual planes and squared misfit of the whole data, in at most one pass."""
        gridder = replace(self._subtractor, observation=self._subtracting(points))
        return self._left(image, gridder, None if len(points) else self.whole)

    def residual(self, image: Tensor) -> tuple[Planes, float]:
        """With the squared misfit. They have the w term and sidelobes that the solver may lack."""
        if all(view.grid == self.grid for view in self.gridder.views):
            return self._left(image, self.gridder, self)
        sky, centre = self.sky(image, NO_POINTS), self.illumination.centre

        def left(number: int, data: Visibilities) -> Complex:
            hertz: Any = data.frequency_hz
            hertz = self.illumination.reference_hz if hertz is None else hertz
            pointing = self.gridder.views[number].pointing
            return data.values_jy - sky.predict(data.uvw_wavelengths, hertz, centre, pointing)

        return self.gridder.left_by(values=left)

    def _less_points(self, points: Points) -> "Measurement":
        """Of a whole measurement. Its planes are still those of the whole."""
        left = cached(self._subtracting(points))
        gridder = replace(self.gridder, observation=left)
        sums = weighted_sums(left, gridder.weights)[1]
        return replace(self, gridder=gridder, sums=sums, points=points, _whole=self)

    def _as_accurate_as_needed(self) -> "Measurement":
        """With the Φ and A that these samples need beside their noise, but the same planes."""
        whole, gridder = self.whole, self._accurate_for(math.sqrt(self.sums.data))
        if self.w_is_harmless:
            return replace(self, gridder=gridder, operator=self.flat, _whole=whole)
        if isinstance(whole.operator, MajorCycles) and gridder.accuracy < whole.gridder.accuracy:
            # A needs no values, so it reads the samples from which nothing is subtracted.
            finer = replace(whole.gridder, accuracy=gridder.accuracy)
            cycles = MajorCycles(finer, self.flat, whole.operator)
            return replace(self, gridder=gridder, operator=cycles)
        return self

    def without(self, points: Points) -> "Measurement":
        """The whole measurement with these points taken from its samples, by the direct sum."""
        whole = self.whole
        rest = (whole._less_points(points) if len(points) else whole)._as_accurate_as_needed()
        if rest is whole:
            return whole
        planes, _ = replace(rest.gridder, w_term=rest.has_major_cycles).left_by()
        return replace(rest, planes=planes)
