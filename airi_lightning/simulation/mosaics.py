"""Where a simulated mosaic points, and how the sky looks from each pointing and channel."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airi_lightning.geometry.directions import SPEED_OF_LIGHT, PhaseCentre, rotation
from airi_lightning.geometry.grids import ImageGrid, pixel_directions
from airi_lightning.instrument.pointings import Pointing
from airi_lightning.instrument.primary_beams import AiryBeam, offsets_from
from airi_lightning.samples.records import Observation, Visibilities


def hexagonal(count: int, spacing_rad: float) -> NDArray[np.float64]:
    """(count, 2) offsets to the east and north: the nearest points of a triangular lattice."""
    rings = math.isqrt(count)
    steps = np.arange(-rings, rings + 1)
    points = (steps[:, None] + steps * np.exp(1j * np.pi / 3)).ravel()
    order = np.lexsort((np.angle(points).round(6) % math.tau, np.abs(points).round(6)))
    return spacing_rad * np.stack([points.real, points.imag], 1)[order[:count]]


def nyquist_spacing(dish_m: float, frequency_hz: float) -> float:
    """λ/(D√3), at which a hexagonal mosaic samples all that a dish passes."""
    return SPEED_OF_LIGHT / frequency_hz / (dish_m * math.sqrt(3))


def direction_at(centre: PhaseCentre, east: float, north: float) -> PhaseCentre:
    """From direction cosines about `centre`."""
    if east == north == 0:
        return centre
    outwards = math.sqrt(1 - east**2 - north**2)
    y, z, x = rotation(centre, PhaseCentre()) @ [east, north, outwards]
    return PhaseCentre(math.atan2(y, x) % math.tau, math.atan2(z, math.hypot(x, y)), centre.frame)


def response(pointing: Pointing, centre: PhaseCentre, grid: ImageGrid, frequency_hz: float) -> Any:
    """The simulated primary beam on an image at `centre`, or 1 without a dish."""
    if not pointing.dish_m:
        return 1.0
    offsets = offsets_from(pointing.centre, centre, *pixel_directions(grid))
    return AiryBeam(pointing.dish_m, pointing.other_dish_m)(*offsets, frequency_hz)


def by_channel_and_pointing(
    observation: Observation, chunk: Visibilities
) -> Iterator[tuple[float, Pointing, NDArray[np.intp]]]:
    """Each frequency and pointing that occur together in a chunk, with their samples."""
    pointings = observation.pointings or (Pointing(observation.phase_centre),)
    hertz = observation.frequency_hz if chunk.frequency_hz is None else chunk.frequency_hz
    frequencies, channel = np.unique(np.broadcast_to(hertz, len(chunk)), return_inverse=True)
    labels = channel * len(pointings) + (0 if chunk.pointing is None else chunk.pointing)
    for label in np.unique(labels).tolist():
        k, number = divmod(label, len(pointings))
        yield float(frequencies[k]), pointings[number], np.flatnonzero(labels == label)
