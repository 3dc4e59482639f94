"""Looking beyond the image, in a sample of the data.

A wide image needs a coarse cell, and so only the short baselines. Each peak in one is followed
through ever finer patches, where longer baselines must confirm it.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from airi_lightning.geometry.directions import PhaseCentre, direction_at, path_difference, rotation
from airi_lightning.geometry.grids import Array, ImageGrid
from airi_lightning.imaging.layout.survey import projected_lengths
from airi_lightning.operators.direct_sums import fringes
from airi_lightning.operators.host_fourier import HostFourier
from airi_lightning.samples.records import Observation, Visibilities
from airi_lightning.sky.components import WIDTH_FACTOR, Component

_PER_OCTAVE, _MOST_PER_OCTAVE = 3000, 30_000  # Samples kept for each doubling of the baseline.
_OCTAVES = 64
_CLIP = 9.0  # Of a squared residual, over its octave's mean. Beyond lies interference.
_ACCURACY = 3e-3
_PIXELS_PER_FRINGE = 2.5
_LEAST_SAMPLES = 100
_WIDENING, _WIDEST_RAD = 3.0, 1.3  # The widest image's corners are just above the horizon.
# These bound the number of w planes: w over the longest u, and pixels a side times radians a side.
_DEEPEST, _MOST_PIXEL_RADIANS = 3.0, 256
_PATCH, _ZOOM, _OWN_LOBE = 64, 4, 5  # Pixels, a factor on the cell, and pixels.
# A peak over the rms around it, which holds sidelobes and calibration errors as well as noise.
_WORTH_FOLLOWING, _DETECTED, _DETECTED_ONCE = 5.0, 8.0, 10.0
_PEAKS_PER_IMAGE = 12


def _octaves(lengths: Array) -> NDArray[np.int32]:
    return np.clip(np.frexp(lengths)[1], 0, _OCTAVES - 1)


def sample_of(observation: Observation) -> Visibilities:
    """As many samples from each octave of baseline length, at random, sorted by length."""
    rng, counts, kept, keys = np.random.default_rng(0), np.zeros(_OCTAVES), [], []

    def wanted(octaves: NDArray[np.int32], key: NDArray[np.float32]) -> NDArray[np.intp]:
        quota = np.clip(counts.sum() / 300, _PER_OCTAVE, _MOST_PER_OCTAVE)
        return np.flatnonzero(key < (quota / np.maximum(counts, 1)).astype(np.float32)[octaves])

    for chunk in observation.chunks():
        octaves, key = (
            _octaves(projected_lengths(chunk.uvw_wavelengths)),
            rng.random(len(chunk), np.float32),
        )
        counts += np.bincount(octaves, minlength=_OCTAVES)
        rows = wanted(octaves, key)
        kept.append(chunk[rows])
        keys.append(key[rows])
    data = Visibilities.concatenate(kept)
    lengths = projected_lengths(data.uvw_wavelengths)
    rows = wanted(_octaves(lengths), np.concatenate(keys))
    return data[rows[np.argsort(lengths[rows])]]


@dataclass(frozen=True)
class Unexplained:
    """What is `left` of a sample's values, once the sky that is known has been taken away."""

    data: Visibilities
    left: NDArray[np.complex128]
    centre: PhaseCentre
    reference_hz: float

    @cached_property
    def lengths(self) -> Array:
        return projected_lengths(self.data.uvw_wavelengths)

    @cached_property
    def weights(self) -> Array:
        """Inverse variances, with whatever else is left at that length counted as noise."""
        claimed = np.square(self.data.noise_jy, dtype=np.float64)
        squares, octaves = (self.left.real**2 + self.left.imag**2) / claimed, _octaves(self.lengths)
        means = np.bincount(octaves, squares) / np.maximum(np.bincount(octaves), 1)
        floor = 1e-12 * means.max() + np.finfo(float).tiny
        return 1 / (claimed * np.maximum(np.maximum(means, floor)[octaves], squares / _CLIP))

    def without(self, *components: Component, sign: int = 1) -> "Unexplained":
        uvw, hz = self.data.uvw_wavelengths, self.data.frequency_hz
        model = sum(component.visibilities(uvw, hz, self.centre) for component in components)
        return replace(self, left=self.left - sign * model)

    def about(self, direction: PhaseCentre, count: int | None = None) -> tuple[Array, NDArray]:
        """The first `count` baselines turned towards `direction`, and a point's fringes there."""
        uvw = self.data.uvw_wavelengths[:count]
        turns = uvw @ path_difference(self.centre, direction)
        return uvw @ rotation(self.centre, direction).T, fringes(turns, np.zeros(1))

    def resolving(self, cell_rad: float) -> int:
        """How many samples an image with this cell can hold."""
        return int(np.searchsorted(self.lengths, 1 / (_PIXELS_PER_FRINGE * cell_rad)))

    def image(self, uvw: Array, values: NDArray, grid: ImageGrid, w_term: bool) -> NDArray:
        """Of the first samples. Weights that rise with length keep the PSF's skirt low."""
        weights = self.weights[: len(uvw)] * self.lengths[: len(uvw)]
        if w_term:
            kept = np.abs(uvw[:, 2]) <= _DEEPEST * grid.max_uv_wavelengths
            uvw, values, weights = uvw[kept], values[kept], weights[kept]
        if not weights.any():
            return np.zeros(grid.shape)
        operator = HostFourier(uvw, grid, _ACCURACY, w_term and bool(uvw[:, 2].any()))
        return operator.adjoint(values * (weights / weights.sum()))


class Peak(NamedTuple):
    flux_jy: float
    direction: PhaseCentre
    cell_rad: float


def _cosines(grid: ImageGrid) -> tuple[NDArray, NDArray]:
    """Each column's l and each row's m, shaped to broadcast."""
    north, west = ((np.arange(n) - n // 2) * grid.cell_rad for n in grid.shape)
    return -west[None], north[:, None]


def inside(grid: ImageGrid, east: Array, north: Array, margin_rad: float = 0.0) -> NDArray:
    """Whether these cosines lie on the image's pixels, by at least the margin."""
    reach = grid.cell_rad / 2 - margin_rad
    within = [
        (axis.min() - reach <= given) & (given <= axis.max() + reach)
        for axis, given in zip(_cosines(grid), (east, north), strict=True)
    ]
    return within[0] & within[1]


def _rms(pixels: NDArray) -> float:
    return math.sqrt(np.mean(np.square(pixels, dtype=np.float64))) or math.inf


def _peak_at(image: NDArray, index: int, grid: ImageGrid, centre: PhaseCentre) -> Peak:
    (row, column), (east, north) = np.unravel_index(index, image.shape), _cosines(grid)
    direction = direction_at(centre, east[0, column], north[row, 0])
    return Peak(float(image[row, column]), direction, grid.cell_rad)


class Search:
    """Nested images of `pixels` a side around the `field`, each three times as wide as the last."""

    def __init__(self, sample: Unexplained, field: ImageGrid, pixels: int) -> None:
        self._field, self._finest = field, 1 / (_PIXELS_PER_FRINGE * sample.lengths[-1])
        self._sample = sample
        self._levels: list[tuple[ImageGrid, NDArray]] = []
        side = max(2 * max(field.shape) * field.cell_rad, pixels * self._finest)
        grids = []
        for width in sorted({min(side * _WIDENING ** (n / 2), _WIDEST_RAD) for n in range(23)}):
            size = min(pixels, round(_MOST_PIXEL_RADIANS / width))
            if sample.resolving(width / size) >= _LEAST_SAMPLES:
                grids.append(ImageGrid((size, size), width / size))
        # The last may be half a step wider, since only it shows the broadest sources.
        for grid in grids[:-1:2] + grids[-1:]:
            count = sample.resolving(grid.cell_rad)
            uvw = sample.data.uvw_wavelengths[:count]
            self._levels.append((grid, sample.image(uvw, sample.left[:count], grid, True)))

    def peaks(self) -> list[Peak]:
        """The brightest first. A coarse image shows what a finer one has resolved out."""
        found = []
        for grid, image in self._levels:
            beyond = ~inside(self._field, *_cosines(grid), grid.cell_rad)
            least = _WORTH_FOLLOWING * _rms(image[beyond]) if beyond.any() else math.inf
            rest = np.where(beyond, image, 0)
            for _ in range(_PEAKS_PER_IMAGE):
                row, column = divmod(index := int(rest.argmax()), len(rest))
                if rest[row, column] <= least:
                    break
                rows, columns = (slice(max(n - 2, 0), n + 3) for n in (row, column))
                if rest[row, column] >= image[rows, columns].max():
                    found.append(_peak_at(image, index, grid, self._sample.centre))
                rest[rows, columns] = 0
        return sorted(found, key=lambda peak: -peak.flux_jy)

    def _confirmed(
        self, sample: Unexplained, peak: Peak, zoom: int, guess: Component | None = None
    ) -> tuple[Peak, float]:
        """The peak in a patch of a finer cell, and its contrast: 0 if it was a sidelobe.

        Few baselines see a broad source, so its own sidelobes hide it. A `guess` removes them.
        """
        grid = ImageGrid((_PATCH, _PATCH), max(peak.cell_rad / zoom, self._finest / 1.01))
        uvw, point = sample.about(peak.direction, count := sample.resolving(grid.cell_rad))
        image = sample.image(uvw, sample.left[:count] * point.conj(), grid, False)
        near = np.hypot(*np.indices(grid.shape) - _PATCH // 2) <= 1.5 * zoom
        index = int(np.where(near, image, -np.inf).argmax())
        finer = _peak_at(image, index, grid, peak.direction)
        offsets = np.indices(image.shape).T - divmod(index, _PATCH)
        beside = np.hypot(*offsets.T) > _OWN_LOBE
        around = _rms(image[beside])
        if guess:
            rest = sample.without(guess).left[:count] * point.conj()
            around = min(around, _rms(sample.image(uvw, rest, grid, False)[beside]))
        return finer, finer.flux_jy / around if image.max() <= 2 * finer.flux_jy else 0.0

    def followed(self, sample: Unexplained, peak: Peak) -> Component | None:
        """A first guess at the source, if finer images bear it out, or its own if it is broad."""
        start, detected = peak, False
        while True:
            finer, contrast = self._confirmed(sample, peak, _ZOOM)
            if contrast < _WORTH_FOLLOWING:
                break  # It is resolved by now, or was a sidelobe.
            peak, detected = finer, detected or contrast > _DETECTED
            if peak.cell_rad <= self._finest:
                break
        if not detected and self._confirmed(sample, start, 1)[1] < _WORTH_FOLLOWING:
            return None
        guess = _sized(sample, peak)
        detected = detected or self._confirmed(sample, start, 1, guess)[1] > _DETECTED_ONCE
        return guess if detected and not self._is_an_alias(sample, peak) else None

    def _is_an_alias(self, sample: Unexplained, peak: Peak) -> bool:
        """Whether something in the field would show there at half the strength, by a sidelobe."""
        resolving = [level for level in self._levels if level[0].cell_rad <= peak.cell_rad]
        (grid, image), direction = (resolving or self._levels[:1])[-1], peak.direction
        _, point = sample.about(direction, count := sample.resolving(grid.cell_rad))
        response = self._sample.image(sample.data.uvw_wavelengths[:count], point, grid, True)
        weights = self._sample.weights[:count] * sample.lengths[:count]
        flux = np.average((self._sample.left[:count] * point.conj()).real, weights=weights)
        (east, north), own = _cosines(grid), path_difference(sample.centre, direction)
        apart = np.hypot(east - own[0], north - own[1]) > 3 * grid.cell_rad
        leaks = (image * response)[apart & inside(self._field, east, north) & (image > 0)]
        return bool(leaks.max(initial=0) > flux / 2)


def _sized(sample: Unexplained, peak: Peak) -> Component:
    """The round Gaussian that explains most."""
    uvw, point = sample.about(peak.direction)
    weighted, squares = (
        (sample.left * point.conj()).real * sample.weights,
        projected_lengths(uvw) ** 2,
    )
    trials = []
    for width in peak.cell_rad * np.array([0, *np.geomspace(1, 8, 10)]):
        shape = np.exp(-WIDTH_FACTOR * width**2 * squares)
        match, norm = weighted @ shape, sample.weights @ shape**2
        trials.append((match / math.sqrt(norm), match / norm, width))
    _, flux, width = max(trials)
    return Component(peak.direction, flux, sample.reference_hz, major_rad=width, minor_rad=width)
