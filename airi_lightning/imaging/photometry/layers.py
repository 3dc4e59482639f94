"""Lifting compact sources off the broad emission that they lie on, to measure each on its own."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from airi_lightning.geometry.grids import Array
from airi_lightning.imaging.photometry.maps import Image, Maps, highest_within
from airi_lightning.imaging.photometry.segments import CANDIDATE, FAINTEST, Numbers, Segments
from airi_lightning.sky.points import Points

_DISC, _RINGS = 1.25, (1.5, 2.5)  # Radii, in the beam's major axis.
_SPOKES = np.exp(2j * np.pi * np.arange(24) / 24)
_LEVEL = 0.5  # The outer ring's brightness over the inner's. A source's own skirt falls faster.
_UNDER = 2.0  # In beams: the floor that a point's fit would take for its own.


class Layers(NamedTuple):
    """Each Stokes plane's two. `doubt_jy` is what the floor may add to each of the `found`."""

    upper: list[Maps]
    lower: list[Maps]
    found: Segments
    doubt_jy: Array


def _width(maps: Maps) -> float:
    return max(maps.beam.major_rad / maps.grid.cell_rad, 2)


def _rings(maps: Maps, peaks: Numbers) -> Array:
    """(ring, peak): the model's median around each."""
    spokes = np.multiply.outer(_RINGS, _width(maps) * _SPOKES)[:, None]
    rows, columns = (
        np.rint(at[:, None] + step).astype(int).clip(0, size - 1)
        for at, step, size in zip(peaks.T, (spokes.real, spokes.imag), maps.grid.shape, strict=True)
    )
    return np.median(maps.pixels[rows, columns], -1)


def _raised_peaks(maps: Maps) -> Numbers:
    """Those on a level floor, and at least twice as bright as it. The brightest come first."""
    seen = maps.smooth + maps.residual
    is_peak = seen == highest_within(seen, round(_width(maps) / 2))
    peaks = np.argwhere(is_peak & (seen > CANDIDATE * maps.rms))
    (inner, outer), rms = maps.beam_area * _rings(maps, peaks), maps.rms[*peaks.T]
    if not (is_level := outer > np.maximum(_LEVEL * inner, FAINTEST * rms)).any():
        return peaks[:0]
    whole = maps.under_beam(maps.pixels + maps.points.image(maps.grid.shape))
    floor = np.maximum(inner, outer)
    excess = (whole + maps.residual)[*peaks.T] - floor
    kept = np.flatnonzero(is_level & (excess > np.maximum(floor, CANDIDATE * rms)))
    return peaks[kept[np.argsort(-excess[kept])]]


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
    floors = np.append(0, _rings(maps, found.peaks).mean(0)).astype(maps.pixels.dtype)
    under: Image = np.where(found.labels > 0, floors[found.labels], maps.pixels)
    lifted = found.labels_at(places := maps.points.positions) > 0
    above, below = (Points(places[k], maps.points.fluxes_jy[k]) for k in (lifted, ~lifted))
    return maps.holding(maps.pixels - under, above), maps.holding(under, below)


def layers(planes: Sequence[Maps], most: int) -> Layers | None:
    """Stokes I, which is the first, decides."""
    if not len(peaks := _raised_peaks(maps := planes[0])[:most]):
        return None
    found, (inner, outer) = _discs(maps, peaks), _rings(maps, peaks)
    upper, lower = zip(*(_split(each, found) for each in planes), strict=True)
    return Layers([*upper], [*lower], found, _UNDER * maps.beam_area * np.abs(inner - outer))
