"""Points and round Gaussians under real arrays, by closed forms that share no code with imaging."""

import math
from typing import NamedTuple

import numpy as np

from airi_lightning import ARCSEC, Observation, Visibilities, read_antennas
from airi_lightning.simulation.observing import uvw_tracks


class Gaussian(NamedTuple):
    """Its place and its full width are in arcseconds."""

    east: float
    north: float
    flux_jy: float
    width: float = 0.0


def tracks(array="meerkat", hours=4, times=12, dec_deg=-50, frequency_hz=1.4e9):
    uvw = uvw_tracks(read_antennas(array), hours, dec_deg, 0, times / hours, frequency_hz)
    return uvw.reshape(-1, 3)


def visibilities(sources, uvw):
    values = np.zeros(len(uvw), complex)
    for source in sources:
        east, north = source.east * ARCSEC, source.north * ARCSEC
        turns = uvw @ [east, north, math.sqrt(1 - east**2 - north**2) - 1]
        spread = (np.pi * source.width * ARCSEC) ** 2 / math.log(16) * np.square(uvw[:, :2]).sum(1)
        values += source.flux_jy * np.exp(2j * np.pi * turns - spread)
    return values


def observation_of(sources, uvw, rms_jy, seed=0, actual_share=1.0):
    """`rms_jy` is the natural image's noise by the weights. The samples hold a share of that."""
    noise = rms_jy * math.sqrt(2 * len(uvw))
    draw = np.random.default_rng(seed).standard_normal(2 * len(uvw)).view(complex) / math.sqrt(2)
    values = visibilities(sources, uvw) + actual_share * noise * draw
    return Observation.from_visibilities(Visibilities(uvw, values, np.full(len(uvw), noise)), 1.4e9)


def within(grid, source, radius):
    """The pixels within `radius` arcseconds of it."""
    rows, columns = np.indices(grid.shape)
    north = (rows - grid.shape[0] // 2) * grid.cell_rad / ARCSEC
    east = (grid.shape[1] // 2 - columns) * grid.cell_rad / ARCSEC
    return np.hypot(east - source.east, north - source.north) <= radius
