"""Channels, spectra, beams and pointings, against direct sums in each field's own frame."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from builders import C, editing
from scipy.special import j1
from support import relative_error

from airi_lightning import Case, Selection, read_visibilities
from airi_lightning.geometry.grids import Patch

CELL_DEG, DISH = 0.02, 25
SOURCES = {(5, 26): 1.0, (18, 7): 0.5}
OPTIONS = "--array vla-a --hours 1 --samples-per-hour 7 --dec 50 --isnr 200 --w-term"
OPTIONS += f" --cell {CELL_DEG}deg --frequency 1GHz --bandwidth 600MHz --channels 3"


@pytest.fixture(autouse=True)
def _sky(_in_a_scratch_folder):
    sky = np.zeros((24, 32))
    for where, flux in SOURCES.items():
        sky[where] = flux
    fits.writeto("sky.fits", sky)
    fits.writeto("index.fits", np.where(sky == 1, -2.0, 0.5))
    fits.writeto("cube.fits", np.stack([sky, 0 * sky, -sky]))


def test_a_mosaic_holds_each_source_through_each_fields_beam(airi):
    extra = f"--spectral-index index.fits --dish {DISH} --pointings 7 --spacing 0.3deg"
    assert airi("simulate", "sky.fits", "-o", "a.ms", *f"{OPTIONS} {extra}".split()).status == 0
    with editing("a.ms") as main, editing("a.ms/FIELD") as fields:
        uvw, data, ids = map(main.getcol, ("UVW", "DATA", "FIELD_ID"))
        centres = SkyCoord(*fields.getcol("PHASE_DIR")[:, 0].T, unit="rad")
    assert centres[0].separation(centres[1:]).deg == pytest.approx(0.3, rel=1e-4)
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---SIN", "DEC--SIN"], [0, 50]
    wcs.wcs.crpix, wcs.wcs.cdelt = [17, 13], [-CELL_DEG, CELL_DEG]
    hertz, exact = np.array([0.8e9, 1e9, 1.2e9]), 0
    for ((row, column), flux), index in zip(SOURCES.items(), (-2, 0.5), strict=True):
        source = wcs.pixel_to_world(column, row)
        apart, angle = centres.separation(source).rad[ids], centres.position_angle(source).rad[ids]
        lmn = np.sin(apart) * np.sin(angle), np.sin(apart) * np.cos(angle), np.cos(apart) - 1
        x = np.outer(np.sin(apart), np.pi * DISH * hertz / C)
        fringe = np.exp(2j * np.pi * np.outer((uvw.T * lmn).sum(0), hertz / C))
        exact += flux * (hertz / 1e9) ** index * (2 * j1(x) / x) ** 2 * fringe
    assert set(ids) == set(range(7))
    assert relative_error(data[..., 1], exact) < 1e-5


def test_both_formats_read_back_alike(airi):
    for name in ("a.ms", "a.h5"):
        options = f"{OPTIONS} --dish {DISH} --pointings 3".split()
        assert airi("simulate", "sky.fits", "-o", name, *options).status == 0
    ms, hdf5 = (
        read_visibilities(name, Selection(field="all", channels=(0, 2)))
        for name in ("a.ms", "a.h5")
    )
    assert ms.provenance.channels == hdf5.provenance.channels
    assert [(p.centre, p.dish_m) for p in ms.pointings] == [
        (p.centre, DISH) for p in hdf5.pointings
    ]
    by_field = hdf5.load()[np.argsort(hdf5.load().pointing, kind="stable")]
    for name, values in by_field.columns().items():
        assert relative_error(getattr(ms.load(), name), values) < 1e-6, name


@pytest.mark.parametrize(
    ("axis", "order"),
    [
        ({}, 1),
        ({"CTYPE3": "FREQ", "CRVAL3": 1.2, "CDELT3": -0.2, "CUNIT3": "GHZ"}, -1),
        ({"CTYPE3": "VRAD", "CDELT3": 1e3, "CUNIT3": "M/S"}, -1),
        ({"CTYPE3": "VELO-LSR", "CDELT3": -1.0, "CUNIT3": "km s-1"}, 1),
    ],
)
def test_a_cube_gives_each_channel_its_plane_and_keeps_absorption(airi, axis, order):
    planes = fits.getdata("cube.fits", memmap=False)[::order]
    fits.writeto("cube.fits", planes, fits.Header(axis), overwrite=True)
    assert airi("simulate", "cube.fits", "-o", "a.h5", *OPTIONS.split()).status == 0
    data = read_visibilities("a.h5").load()
    uvw, values = data.uvw_wavelengths.reshape(-1, 3, 3), data.values_jy.reshape(-1, 3)
    offsets = np.radians(CELL_DEG) * np.array([(16 - c, r - 12) for r, c in SOURCES])
    lmn = np.column_stack([offsets, np.sqrt(1 - (offsets**2).sum(1)) - 1])
    exact = np.exp(2j * np.pi * uvw @ lmn.T) @ list(SOURCES.values()) * [1, 0, -1]
    assert relative_error(values, exact) < 1e-5


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("sky.fits --channels 4", "need a bandwidth"),
        ("sky.fits --channels 4 --bandwidth 3GHz", "under twice"),
        ("sky.fits --pointings 7", "need a dish"),
        ("sky.fits --pointings 7 --dish 13 --hours 0.03", "cannot share 3 times"),
        ("sky.fits --spectral-index nan", "spectral_index"),
        ("cube.fits --channels 4 --bandwidth 1MHz", "has 3 planes"),
    ],
)
def test_what_cannot_be_simulated_is_refused(airi, options, cause):
    airi("simulate", "-o", "a.h5", "--hours", 0.1, *options.split()).assert_refused(cause)


def test_a_case_sees_its_points_through_the_spectrum_and_the_beam():
    common = {"sky": "offgrid-0", "size": 32, "antennas": 6, "hours": 0.1, "isnr_db": 200}
    case = Case(**common, channels=2, bandwidth=0.5, spectral_index=-1, dish_m=300)
    observation, points = case.observation(), case._points
    data, lmn = (
        observation.load(),
        Patch.of(observation.grid).directions(points.positions) * [1, 1, 0],
    )
    x = np.outer(data.frequency_hz, np.pi * 300 / C * np.hypot(*lmn.T[:2]))
    seen = (
        points.fluxes_jy * (2 * j1(x) / x) ** 2 * np.exp(2j * np.pi * data.uvw_wavelengths @ lmn.T)
    )
    exact = seen.sum(1) * observation.frequency_hz / data.frequency_hz
    assert relative_error(data.values_jy, exact) < 1e-3  # The beam is interpolated between pixels.
    assert case.truth.sum() < 0.99 * Case(**common).truth.sum()


def test_a_case_that_uses_none_of_this_keeps_its_identity_and_noise():
    case = Case(sky="procedural-0", size=32)
    assert "channels" not in case.identity()
    assert case.noise_seed == 2141112653
