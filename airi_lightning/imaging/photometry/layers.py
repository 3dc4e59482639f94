"""Lifting compact sources off the broad emission that they lie on, to measure each on its own."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from airi_lightning.geometry.grids import Array
from airi_lightning.imaging.photometry.maps import Image, Maps, highest_within
from airi_lightning.imaging.photometry.segments import (
    CANDIDATE,
    FAINTEST,
    Numbers,
    Segments,
    segments,
)

_DISC, _RINGS = 1.25, (1.5, 2.5)  # Radii, in the beam's major axis.
_SPOKES = np.exp(2j * np.pi * np.arange(24) / 24)
_LEVEL = 0.5  # The outer ring's brightness over the inner's. A source's own skirt falls faster.
# A peak that a sharper beam raises by this share has a skirt of under that share on the rings.
_SHARP, _SKIRT = 0.7, 0.02
_STEEPEST = 3.0  # A spectral index.
_UNDER = 2.0  # In beams: the floor that a point's fit would take for its own.
_BUMP, _STEEPNESS = 0.1, 3  # The spectrum of a smooth error that ends at a disc's rim.


class Layer(NamedTuple):
    """`tilted` is the first of the `planes` times its spectral index.

    `doubt_jy` is the flux of each of the `found` that may be the other layer's. They were `lifted`
    off that in discs, or else lie beneath it.
    """

    planes: Sequence[Maps]
    tilted: Maps | None
    found: Segments
    doubt_jy: Array
    lifted: bool = False

    def beneath(self, upper: "Layer", fluxes_jy: Array, errors_jy: Array) -> "Layer":
        """With what was lifted beyond these apparent fluxes of the `upper` one, as even bumps."""
        discs, maps = upper.found, self.planes[0]
        own = discs.labels[lit := np.nonzero(discs.labels)] - 1
        squares = np.square(np.transpose(lit) - discs.peaks[own]).sum(1)
        bumps = (1 - squares / (_DISC * _width(maps)) ** 2) ** 2
        owed, added = discs.totals(upper.planes[0]) - fluxes_jy, np.zeros_like(maps.pixels)
        added[lit] = bumps * (owed / np.bincount(own, bumps, len(owed)))[own]
        tilted = self.tilted
        if tilted:
            ratio = np.nan_to_num(tilted.pixels / maps.pixels).clip(-_STEEPEST, _STEEPEST)
            tilted = tilted.holding(tilted.pixels + added * ratio, tilted.points)
        labels, count = self.found.labels_at(discs.peaks), len(self.found.peaks) + 1
        doubt = np.sqrt(np.bincount(labels, errors_jy**2, count)[1:])
        planes = maps.holding(maps.pixels + added, maps.points), *self.planes[1:]
        return Layer(planes, tilted, self.found, doubt)

    def floor_power(self, chosen: Numbers, squares: Array) -> Array:
        """Of the floor's error in these discs, for each pixel, at these squared wave numbers."""
        radius = _DISC * _width(self.planes[0])
        power = self.doubt_jy[chosen, None] ** 2 / (np.pi * radius**2)
        return power / (1 + _BUMP * radius**2 * squares) ** _STEEPNESS


def _width(maps: Maps) -> float:
    return max(maps.beam.major_rad / maps.grid.cell_rad, 2)


def _on_spokes(maps: Maps, peaks: Numbers) -> Array:
    """(ring, peak, spoke): the model around each."""
    spokes = np.multiply.outer(_RINGS, _width(maps) * _SPOKES)[:, None]
    rows, columns = (
        np.rint(at[:, None] + step).astype(int).clip(0, size - 1)
        for at, step, size in zip(peaks.T, (spokes.real, spokes.imag), maps.grid.shape, strict=True)
    )
    return maps.pixels[rows, columns]


def _rings(maps: Maps, peaks: Numbers) -> Array:
    return np.median(_on_spokes(maps, peaks), -1)


def _gradients(maps: Maps, peaks: Numbers) -> Array:
    """(peak, 2): across the inner ring. What stands out on it is a neighbour."""
    ring = _on_spokes(maps, peaks)[0]
    ring = ring - np.median(ring, -1, keepdims=True)
    most = 2 * np.median(np.abs(ring), -1, keepdims=True)
    slopes = 2 * (ring.clip(-most, most) * _SPOKES).mean(-1) / (_RINGS[0] * _width(maps))
    return np.column_stack([slopes.real, slopes.imag])


def raised_peaks(maps: Maps, most: int) -> tuple[Numbers, NDArray[np.bool_]]:
    """Those that stand well above a floor of either sign, and whether that floor is level.

    The brightest come first.
    """
    seen = maps.smooth + maps.residual
    is_peak = seen == highest_within(seen, round(_width(maps) / 2))
    peaks = np.argwhere(is_peak & (seen > CANDIDATE * maps.rms))
    rings, rms = maps.beam_area * _rings(maps, peaks), maps.rms[*peaks.T]
    inner, outer = rings * np.sign(rings.sum(0))
    if not ((depth := np.maximum(inner, outer)) > FAINTEST * rms).any():
        return peaks[:0], np.zeros(0, bool)
    whole = maps.under_beam(maps.pixels + maps.points.image(maps.grid.shape))
    excess = (whole + maps.residual)[*peaks.T] - (floor := rings.max(0))
    is_level = outer > np.maximum(_LEVEL * inner, FAINTEST * rms)
    is_sharp = (maps.smooth - whole)[*peaks.T] > _SHARP * excess
    is_apart = is_level | (is_sharp & (depth > np.maximum(_SKIRT * excess, rms)))
    kept = np.flatnonzero(is_apart & (excess > np.maximum(floor, CANDIDATE * rms)))
    kept = kept[np.argsort(-excess[kept])[:most]]
    return peaks[kept], is_level[kept]


def _discs(maps: Maps, peaks: Numbers) -> Segments:
    """Where they overlap, a pixel goes to the nearest."""
    radius, boxes = _DISC * _width(maps), []
    labels, nearest = np.zeros(maps.grid.shape, np.int32), np.full(maps.grid.shape, radius)
    for number, (row, column) in enumerate(peaks.tolist(), 1):
        box = maps.widened((slice(row, row + 1), slice(column, column + 1)), math.floor(radius))
        down, across = np.ogrid[box]
        own = (distance := np.hypot(down - row, across - column)) < nearest[box]
        labels[box][own], nearest[box][own] = number, distance[own]
        boxes.append(box)
    return Segments(labels, peaks, boxes)


def _split(maps: Maps, found: Segments) -> tuple[Maps, Maps]:
    """The floor is the tilted parabola through the rings, as under the core of a halo."""
    (inner, outer), radii = _rings(maps, found.peaks), np.square(_RINGS) * _width(maps) ** 2
    own = found.labels[lit := np.nonzero(found.labels)] - 1
    squares = np.square(steps := np.transpose(lit) - found.peaks[own]).sum(1)
    under: Image = maps.pixels.copy()
    under[lit] = inner[own] + (outer - inner)[own] * (squares - radii[0]) / np.diff(radii)
    under[lit] += (steps * _gradients(maps, found.peaks)[own]).sum(1)
    lifted = found.labels_at(maps.points.positions) > 0
    above, below = maps.points.only(lifted), maps.points.only(~lifted)
    return maps.holding(maps.pixels - under, above), maps.holding(under, below)


def _tilted(maps: Maps, index: Image) -> Maps:
    points = maps.points.scaled(maps.points.spectra_under(index[None])[0])
    return maps.holding(maps.pixels * index, points)


def _doubt(maps: Maps, peaks: Numbers) -> Array:
    """The flux by which each floor may be wrong, from how far it is from flat."""
    inner, outer = _rings(maps, peaks)
    lopsided = _on_spokes(maps, peaks)[0].mean(-1) - inner
    return _UNDER * maps.beam_area * np.hypot(inner - outer, lopsided)


def lifted(
    planes: Sequence[Maps], tilted: Maps | None, peaks: Numbers
) -> tuple[Layer, Sequence[Maps], Maps | None]:
    """The compact sources at these `peaks`, and what they leave of the other two."""
    discs = _discs(planes[0], peaks)
    upper, lower = zip(*(_split(each, discs) for each in planes), strict=True)
    above, below = _split(tilted, discs) if tilted else (None, None)
    return Layer(upper, above, discs, _doubt(planes[0], peaks), lifted=True), lower, below


def layers(
    planes: Sequence[Maps], index: Image | None, peaks: Numbers, most: int
) -> tuple[Layer | None, Layer]:
    """The compact sources at these `peaks`, if there are any, and the rest."""
    tilted, upper = None if index is None else _tilted(planes[0], index), None
    if len(peaks):
        upper, planes, tilted = lifted(planes, tilted, peaks)
    found = segments(planes[0], most)
    return upper, Layer(planes, tilted, found, np.zeros(len(found.peaks)))
