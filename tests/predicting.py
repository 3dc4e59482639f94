"""A small FITS model, and its visibilities by a direct sum over astropy's coordinates."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from builders import FREQUENCIES, C, editing
from scipy.special import j1
from support import relative_error

FIELDS = [("a", 1.0, 0.5), ("b", 1.004, 0.497), ("calibrator", 2.0, 0.1)]
PIXELS = {(3, 20): 1.0, (14, 5): -0.4, (9, 9): 0.2}
DYSCO = {"dataBitCount": 10, "weightBitCount": 12, "distribution": "TruncatedGaussian"}
DYSCO |= {"normalization": "AF", "studentTNu": 0.0, "distributionTruncation": 2.5}
TOGETHER = ["MODEL_DATA", "DATA", "WEIGHT_SPECTRUM"]


def write_model(name="model.fits", planes=1.0, **cards):
    """`planes` are factors along the further axes."""
    image = np.zeros((17, 24))
    for where, flux in PIXELS.items():
        image[where] = flux
    header = {"CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN", "CRPIX1": 13, "CRPIX2": 9}
    header |= {"CRVAL1": 57.4, "CRVAL2": 28.6, "CDELT1": -0.05, "CDELT2": 0.05}
    header |= {"BUNIT": "Jy/pixel", "RADESYS": "FK5", "EQUINOX": 2000.0} | cards
    fits.writeto(name, np.multiply.outer(planes, image), fits.Header(header), overwrite=True)
    return name


def cells(ms, column):
    with editing(ms) as table:
        return [table.getcell(column, row) for row in range(len(table))]


def direct_sum(uvw_m, hertz, centre_rad, dish_m=None):
    """Stokes I of model.fits, with the rows' axes before the channels'."""
    wcs = WCS(fits.getheader("model.fits")).celestial
    sources = wcs.pixel_to_world(*np.transpose(list(PIXELS))[::-1]).fk5
    sources = SkyCoord(sources.transform_to(SkyCoord(0, 0, unit="rad", frame="fk5"), False))
    centre = SkyCoord(*centre_rad, unit="rad", frame="fk5")
    apart, angle = centre.separation(sources).rad, centre.position_angle(sources).rad
    lmn = np.sin(apart) * np.sin(angle), np.sin(apart) * np.cos(angle), np.cos(apart) - 1
    terms = np.exp(2j * np.pi * (uvw_m @ lmn)[..., None, :] * (hertz / C)[:, None])
    if dish_m:
        x = np.pi * dish_m * np.outer(hertz / C, np.sin(apart))
        terms *= (2 * j1(x) / x) ** 2
    return terms @ list(PIXELS.values())


def linear_at(centre_rad, linear):
    """Q + iU of the model, whose angle keeps its place against the great circle to the field."""
    here, there = SkyCoord(57.4, 28.6, unit="deg"), SkyCoord(*centre_rad, unit="rad")
    return linear * np.exp(2j * (there.position_angle(here) - here.position_angle(there)).rad)


def direct_sums(ms, dish_m=None):
    """For each row, of Stokes I in each channel."""
    columns = (cells(ms, name) for name in ("UVW", "FIELD_ID", "DATA_DESC_ID"))
    for uvw, field, described in zip(*columns, strict=True):
        yield direct_sum(uvw, FREQUENCIES[1 - described], FIELDS[field][1:], dish_m) * (field != 2)


def assert_holds(ms, expected, column="MODEL_DATA"):
    assert relative_error(np.concatenate(cells(ms, column)), np.concatenate(expected)) < 2e-5


def store(ms, rng, names, manager, settings, kind="complex"):
    tables = pytest.importorskip("casacore.tables")
    kinds = {name: "float" if "WEIGHT" in name else kind for name in names}
    direct = 5 * (manager == "DyscoStMan")
    made = [
        tables.makearrcoldesc(n, 0, shape=(2, 4), valuetype=kinds[n], options=direct) for n in names
    ]
    with editing(ms) as table:
        table.removecols([name for name in names if name in table.colnames()])
        table.addcols(tables.maketabdesc(made), {"TYPE": manager, "NAME": "m", "SPEC": settings})
        for name in names:
            real, imaginary = rng.uniform(1, 2, (2, len(table), 2, 4))
            table.putcol(name, real if "WEIGHT" in name else real + 1j * imaginary)
    return ms


def snapshot(ms):
    with editing(ms) as table:
        filled = {
            name: [row for row in range(len(table)) if table.iscelldefined(name, row)]
            for name in table.colnames()
        }
        return {
            name: {row: np.asarray(table.getcell(name, row)).tobytes() for row in rows}
            for name, rows in filled.items()
        }
