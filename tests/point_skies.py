"""Wide bands and mosaics of point sources, by direct sums that share no code with the product."""

import math
import warnings
from typing import NamedTuple

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from scipy.special import j1

from airi_lightning.geometry.directions import SPEED_OF_LIGHT, PhaseCentre
from airi_lightning.io.ms.writing import Layout, Rows, write_rows

CENTRE, REFERENCE_HZ, DISH_M = PhaseCentre(1.0, -0.7), 1e10, 12.0
WIDTH = SPEED_OF_LIGHT / REFERENCE_HZ / DISH_M  # λ/D, of which the half-power radius is 0.5145.


class Source(NamedTuple):
    """Its place is in units of `WIDTH`."""

    east: float
    north: float
    flux_jy: float
    index: float = 0.0


def axes_at(centre):
    outwards = np.array([math.cos(centre.ra_rad), math.sin(centre.ra_rad), 0])
    outwards = outwards * math.cos(centre.dec_rad) + [0, 0, math.sin(centre.dec_rad)]
    east = np.array([-math.sin(centre.ra_rad), math.cos(centre.ra_rad), 0])
    return np.array([east, np.cross(outwards, east), outwards])


def direction(east, north):
    east, north = east * WIDTH, north * WIDTH
    x, y, z = axes_at(CENTRE).T @ [east, north, math.sqrt(1 - east**2 - north**2)]
    return PhaseCentre(math.atan2(y, x), math.asin(z))


def airy(radius, ratio=1.0):
    """`radius` is in units of `WIDTH`, and `ratio` is the frequency over the reference."""
    x = np.pi * radius * ratio + 1e-9
    return (2 * j1(x) / x) ** 2


def baselines_m(count=700, longest_m=70.0, depth_m=20.0):
    rng = np.random.default_rng(1)
    uv = longest_m * rng.uniform(0.1, 1, count) * np.exp(2j * np.pi * rng.random(count))
    return np.stack([uv.real, uv.imag, depth_m * rng.normal(size=count)], 1)


def direct_sum(sources, field, uvw_m, ratios, beam=airy):
    """(rows, channels), of a pointing at `field` and phased to it."""
    values = np.zeros((len(uvw_m), len(ratios)), complex)
    for east, north, flux, index in sources:
        cosines = axes_at(direction(*field)) @ axes_at(direction(east, north))[2]
        turns = np.outer(uvw_m @ (cosines - [0, 0, 1]), ratios * REFERENCE_HZ / SPEED_OF_LIGHT)
        power = beam(np.hypot(*cosines[:2]) / WIDTH, ratios) if beam else 1
        values += flux * ratios**index * power * np.exp(2j * np.pi * turns)
    return values


def observed(
    sources,
    fields=((0, 0),),
    ratios=(1.0,),
    noise_jy=0.01,
    beam=airy,
    name="data.ms",
    uvw_m=None,
    polarised=(),
):
    """A Measurement Set, which records its dish only if the beam is that dish's.

    `polarised` has the sources of Q, U and V.
    """
    rng, ratios = np.random.default_rng(0), np.array(ratios)
    uvw_m, blocks = baselines_m() if uvw_m is None else uvw_m, []
    for number, field in enumerate(fields):
        values = np.array(
            [direct_sum(s, field, uvw_m, ratios, beam) for s in (sources, *polarised)]
        )
        values += noise_jy / math.sqrt(2) * (rng.normal(size=(*values.shape, 2)) @ [1, 1j])
        others = values[1:].reshape(3, -1).T if polarised else None
        blocks.append(Rows(uvw_m, values[0], noise_jy, number, polarised_jy=others))
    layout = Layout(
        frequencies_hz=ratios * REFERENCE_HZ,
        centres=[direction(*field) for field in fields],
        dish_m=DISH_M if beam is airy else None,
        correlations=("XX", "YY", "XY", "YX") if polarised else (),
    )
    write_rows(name, layout, blocks)
    return name


def around(path, source, reach=0):
    """The pixels of an image where its header puts the source."""
    pixels, header = fits.getdata(path, header=True)
    place = direction(source.east, source.north)
    degrees = math.degrees(place.ra_rad), math.degrees(place.dec_rad)
    with warnings.catch_warnings(action="ignore"):  # Of the site, which astropy completes.
        wcs = WCS(header, naxis=2)
    column, row = np.rint(wcs.world_to_pixel_values(*degrees)).astype(int)
    return pixels.squeeze()[row - reach : row + reach + 1, column - reach : column + reach + 1]
