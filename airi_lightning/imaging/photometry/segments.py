"""Dividing an image among its peaks, by a watershed.

It is written with NumPy, since importing SciPy or photutils would take longer than the work.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from airi_lightning.geometry.grids import Array, Box
from airi_lightning.imaging.photometry.maps import Image, Maps

Numbers = NDArray[np.intp]

# In σ: the least peak worth a fit, the level down to which peaks are joined, and a model's edge.
CANDIDATE, _SHORE, FAINTEST = 4.0, 1.5, 0.05
# A peak stands apart if the way to a higher one dips by this many σ, and by this share.
_DIP, _DIP_SHARE = 3.0, 0.35
_BROAD = 0.3  # In σ: the brightness from which broad emission is worth a fit.
_BROAD_HANDICAP = 1.0  # In σ, so that it adds only what is clearly broad.
_NEIGHBOURS = [step for step in product((-1, 0, 1), repeat=2) if any(step)]


class Segments(NamedTuple):
    """Segment k has the label k + 1. `peaks` are rows and columns, the most significant first."""

    labels: NDArray[np.int32]
    peaks: Numbers
    boxes: list[Box]

    def labels_at(self, places: Array | Numbers) -> Numbers:
        """Those of the nearest pixels."""
        return self.labels[*np.rint(places).astype(int).clip(0, np.array(self.labels.shape) - 1).T]

    def totals(self, maps: Maps) -> NDArray[Any]:
        """The flux of the model in each."""
        model = maps.pixels + maps.points.image(maps.grid.shape)
        return np.bincount(self.labels.ravel(), model.ravel(), len(self.peaks) + 1)[1:]


def _summits(heights: Image, pixels: Numbers) -> Numbers:
    """Where the steepest way up from each pixel ends, as an index into `pixels`.

    These are flat indices. The others are lower than any of them, and include the image's rim.
    """
    flat, best = heights.ravel(), pixels.copy()
    for down, across in _NEIGHBOURS:
        beside = pixels + down * heights.shape[1] + across
        best = np.where(flat[beside] > flat[best], beside, best)
    summits = np.searchsorted(pixels, best)
    while (summits != (further := summits[summits])).any():
        summits = further
    return summits


def _saddles(heights: Image, basins: NDArray[np.int32], pixels: Numbers) -> list[list[float]]:
    """For each pair of basins that touch above the shore: both, and the height. Highest first."""
    flat, owner, found = heights.ravel(), basins.ravel(), []
    pixels = pixels[flat[pixels] > _SHORE]
    for down, across in _NEIGHBOURS[:4]:
        beside = pixels + down * heights.shape[1] + across
        crossing = (owner[beside] != owner[pixels]) & (flat[beside] > _SHORE)
        ends = np.stack([pixels[crossing], beside[crossing]])
        found.append(np.vstack([np.sort(owner[ends], 0), flat[ends].min(0)]).T)
    table = np.concatenate(found)
    table = table[np.argsort(-table[:, 2])]
    _, first = np.unique(table[:, 0] * len(flat) + table[:, 1], return_index=True)
    return table[np.sort(first)].tolist()


def _joined(tops: list[float], saddles: list[list[float]]) -> Numbers:
    """The basin that each one ends up in. They are numbered from the highest."""
    parents = list(range(len(tops)))

    def root(basin: int) -> int:
        while parents[basin] != basin:
            parents[basin] = parents[parents[basin]]
            basin = parents[basin]
        return basin

    for first, second, height in saddles:
        higher, lower = sorted((root(int(first)), root(int(second))))
        if tops[lower] - height < max(_DIP, _DIP_SHARE * tops[lower]):
            parents[lower] = higher
    return np.array([root(basin) for basin in range(len(tops))], np.intp)


def _reached(allowed: NDArray[np.bool_], seeds: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The islands of `allowed` pixels that hold any of the `seeds`."""
    if not allowed.any():
        return allowed
    from scipy.ndimage import binary_propagation  # Slow to load, and seldom needed.

    return binary_propagation(seeds & allowed, mask=allowed)


def segments(maps: Maps, most: int) -> Segments:
    """Peaks are sought in the model plus the unfiltered residual, where points stand out most.

    A broad source that the model missed shows only once that residual is blurred.
    """
    found, modelled = (maps.smooth + maps.residual) / maps.rms, maps.smooth / maps.rms
    # On broad emission the noise's peaks would cut it to pieces, and its own may be under them.
    floor = maps.floor / maps.rms
    is_noise = (floor > np.maximum(FAINTEST, modelled / 2)) & (found - floor < CANDIDATE)
    found = np.where(is_noise, modelled, found) + CANDIDATE * (floor / _BROAD).clip(0, 1)
    narrow, *wider = (image - _BROAD_HANDICAP for image in maps.broad_residuals())
    found = np.maximum(found, narrow)
    for image in wider:  # Only as a last resort, since so wide a blur would join neighbours.
        is_new = (image > CANDIDATE) & ~_reached(image > CANDIDATE, found > CANDIDATE)
        found = np.where(is_new, image, found)
    # Below the shore the model alone leads uphill, so that a source keeps its faint wings.
    wings = np.where(modelled > FAINTEST, _SHORE * modelled / (1 + np.abs(modelled)), 0)
    heights = np.pad(np.where(found > _SHORE, found, wings), 1)
    pixels = np.flatnonzero(heights > 0)
    summits = _summits(heights, pixels)
    tops = np.flatnonzero(summits == np.arange(len(pixels)))
    tops = tops[np.argsort(-heights.flat[pixels[tops]])]
    numbers, basins = np.zeros(len(pixels), np.int32), np.zeros(heights.shape, np.int32)
    numbers[tops] = np.arange(len(tops))
    basins.flat[pixels] = numbers[summits]
    levels = heights.flat[pixels[tops]]
    roots = _joined(levels.tolist(), _saddles(heights, basins, pixels))
    kept = np.flatnonzero((roots == np.arange(len(roots))) & (levels > CANDIDATE))[:most]
    renamed, labels = np.zeros(len(roots), np.int32), np.zeros(heights.shape, np.int32)
    renamed[kept] = 1 + np.arange(len(kept))
    labels.flat[pixels] = renamed[roots[basins.flat[pixels]]]
    labels = labels[1:-1, 1:-1]
    places = np.argwhere(labels)
    low: Numbers = np.full((len(kept), 2), max(labels.shape))
    high = np.zeros_like(low)
    np.minimum.at(low, labels[*places.T] - 1, places)
    np.maximum.at(high, labels[*places.T] - 1, places + 1)
    boxes = [(slice(a, c), slice(b, d)) for a, b, c, d in np.hstack([low, high]).tolist()]
    peaks = np.column_stack(np.unravel_index(pixels[tops[kept]], heights.shape)) - 1
    return Segments(labels, peaks, boxes)


def disputed(maps: Maps, found: Segments, beams: Array) -> Array:
    """The flux of each segment that may be a neighbour's, given the `beams` that each covers.

    The model's brightness where two meet may go on under all of the smaller.
    """
    flux, pixels, labels = np.zeros(len(beams)), maps.pixels, found.labels
    for one, other in (np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1]):
        meet = (labels[one] != labels[other]) & (labels[one] > 0) & (labels[other] > 0)
        pairs = np.array([labels[one][meet], labels[other][meet]]) - 1
        brightness = np.minimum(pixels[one][meet], pixels[other][meet]) * maps.beam_area
        for own in pairs:
            np.fmax.at(flux, own, brightness * beams[pairs].min(0))
    return flux
