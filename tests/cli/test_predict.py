"""`airi predict`, against direct sums over astropy's coordinates, and against WSClean."""

import json
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from builders import FREQUENCIES, C, editing, make_ms
from scipy.special import j1
from support import needs_wsclean, relative_error, two_blobs

from airi_lightning.imaging import prediction

FIELDS = [("a", 1.0, 0.5), ("b", 1.004, 0.497), ("calibrator", 2.0, 0.1)]
PIXELS = {(3, 20): 1.0, (14, 5): -0.4, (9, 9): 0.2}


@pytest.fixture
def ms(rng):
    """Three fields and two windows of unlike shapes, interleaved."""
    rows = [
        {"UVW": rng.normal(0, 25, 3), "FIELD_ID": k % 3, "DATA_DESC_ID": k // 3 % 2}
        for k in range(18)
    ]
    return make_ms(rows, codes=(9, 12, 10, 11), fields=FIELDS)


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


def direct_sums(ms, dish_m=None):
    """For each row, of Stokes I in each channel."""
    wcs = WCS(fits.getheader("model.fits")).celestial
    sources = wcs.pixel_to_world(*np.transpose(list(PIXELS))[::-1]).fk5
    sources = SkyCoord(sources.transform_to(SkyCoord(0, 0, unit="rad", frame="fk5"), False))
    for uvw, field, described in zip(
        *(cells(ms, name) for name in ("UVW", "FIELD_ID", "DATA_DESC_ID")), strict=True
    ):
        centre = SkyCoord(*FIELDS[field][1:], unit="rad", frame="fk5")
        apart, angle = centre.separation(sources).rad, centre.position_angle(sources).rad
        lmn = np.sin(apart) * np.sin(angle), np.sin(apart) * np.cos(angle), np.cos(apart) - 1
        waves = FREQUENCIES[1 - described] / C
        terms = np.exp(2j * np.pi * np.outer(waves, uvw @ lmn))
        if dish_m:
            x = np.pi * dish_m * np.outer(waves, np.sin(apart))
            terms *= (2 * j1(x) / x) ** 2
        yield terms @ list(PIXELS.values()) * (field != 2)


def assert_holds(ms, expected, column="MODEL_DATA"):
    assert relative_error(np.concatenate(cells(ms, column)), np.concatenate(expected)) < 2e-5


@pytest.mark.parametrize(
    "cards",
    [
        {},
        {"CRPIX1": -30.5, "CRPIX2": 8.25, "CDELT1": 0.03, "BUNIT": "JY/BEAM", "BMAJ": 0.0},
        {"CROTA2": 30.0, "RADESYS": "ICRS"},
        {"LONPOLE": 170.0},
        {"CTYPE1": "GLON-SIN", "CTYPE2": "GLAT-SIN", "CRVAL1": 163.5, "CRVAL2": -19.9},
    ],
    ids=["plain", "cut out and flipped", "turned", "another pole", "galactic"],
)
def test_a_fits_model_reaches_every_row_channel_and_hand_wherever_it_lies(airi, ms, cards):
    done = airi("predict", write_model(**cards), ms)
    assert (done.status, "Left field 2 (calibrator)" in done.out) == (0, True), done.err
    assert_holds(ms, [np.outer(row, [1, 1, 0, 0]) for row in direct_sums(ms)])


def test_a_true_sky_is_seen_through_each_fields_beam(airi, ms):
    with editing(f"{ms}/ANTENNA") as antennas, editing(f"{ms}/OBSERVATION") as observation:
        antennas.putcol("DISH_DIAMETER", [15.0] * 4)
        observation.putcell("TELESCOPE_NAME", 0, "mine")
    assert airi("predict", write_model(), ms, "--primary-beam", "auto").status == 0
    assert_holds(ms, [np.outer(row, [1, 1, 0, 0]) for row in direct_sums(ms, 15)])


def test_a_polarised_velocity_cube_gives_each_channel_its_plane(airi, ms):
    spectrum, stokes = np.arange(1.0, 6), [1, 0.1, 0.2, 0.3]
    axes = {"CTYPE3": "STOKES", "CRVAL3": 1, "CRPIX3": 1, "CDELT3": 1, "RESTFRQ": 5 * C}
    axes |= {"CTYPE4": "VRAD", "CRVAL4": 0, "CRPIX4": 1, "CDELT4": C / 5, "SPECSYS": "LSRK"}
    done = airi("predict", write_model(planes=np.outer(spectrum, stokes), **axes), ms)
    assert "1 of 5 channels lie outside the cube" in done.err
    gains, hands = {3: [3, 4, 5], 2: [1, 0]}, [1.1, 0.9, 0.2 + 0.3j, 0.2 - 0.3j]
    assert_holds(ms, [np.outer(row * gains[len(row)], hands) for row in direct_sums(ms)])


def snapshot(ms):
    with editing(ms) as table:
        filled = {
            name: [row for row in range(len(table)) if table.iscelldefined(name, row)]
            for name in table.colnames()
        }
        return {name: repr([table.getcell(name, r) for r in rows]) for name, rows in filled.items()}


def test_other_columns_and_other_fields_keep_their_values(airi):
    rows = [{"FIELD_ID": k, "MODEL_DATA": np.full((2, 4), 7j)} for k in (0, 2)]
    ms = make_ms(rows, extra=["MODEL_DATA"], fields=FIELDS)
    before = snapshot(ms)
    for _ in range(2):
        assert airi("predict", write_model(), ms).status == 0
    after = snapshot(ms)
    assert after.pop("MODEL_DATA") != before.pop("MODEL_DATA")
    assert after == before
    target, calibrator = cells(ms, "MODEL_DATA")
    assert target[:, 0] == pytest.approx(next(direct_sums(ms)), rel=1e-5)
    assert (calibrator == 7j).all()


def test_a_column_that_shares_its_tiles_is_overwritten_in_place(airi):
    ms, tables = make_ms([{}], fields=FIELDS), pytest.importorskip("casacore.tables")
    pair = [tables.makearrcoldesc(n, 0j, shape=[2, 4], valuetype="complex") for n in ("M", "N")]
    shared = {"TYPE": "TiledColumnStMan", "NAME": "both", "SPEC": {"DEFAULTTILESHAPE": [4, 2, 8]}}
    with editing(ms) as table:
        table.addcols(tables.maketabdesc(pair), shared)
        table.putcol("N", np.ones((1, 2, 4)))
    assert airi("predict", write_model(), ms, "--column", "M").status == 0
    assert_holds(ms, [np.outer(row, [1, 0, 0, 1]) for row in direct_sums(ms)], "M")
    assert (cells(ms, "N")[0] == 1).all()


def test_an_interruption_leaves_the_earlier_model(airi, ms, monkeypatch):
    assert airi("predict", write_model(), ms).status == 0
    before, compute, calls = snapshot(ms), prediction._Predictor.__call__, []

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return compute(*arguments)

    monkeypatch.setattr(prediction._Predictor, "__call__", interrupted)
    assert airi("predict", write_model(planes=2.0), ms).status == 130
    assert snapshot(ms) == before


@pytest.mark.slow
def test_so_does_a_kill_and_the_next_run_clears_up(airi, ms):
    assert airi("predict", write_model(), ms).status == 0
    before = snapshot(ms)
    script = (
        "import os, sys; from airi_lightning import progress; from airi_lightning.cli import main;"
        "progress.advance = lambda _: os.kill(os.getpid(), 9); main.main(sys.argv[1:])"
    )
    command = [sys.executable, "-c", script, "predict", write_model("twice.fits", 2.0), ms]
    assert subprocess.run(command).returncode == -9
    assert snapshot(ms).items() >= before.items()
    assert airi("predict", "model.fits", ms).status == 0
    assert snapshot(ms) == before


@pytest.mark.parametrize(
    ("cards", "options", "cause"),
    [
        ({}, "--column DATA", "never overwritten"),
        ({}, "--column corrected_data", "never overwritten"),
        ({}, "--column FLAG", "holds no visibilities"),
        ({}, "--column a/b", "must be a name"),
        ({}, "--field nowhere", "does not name a field"),
        ({"BUNIT": "Jy/beam", "BMAJ": 0.1}, "", "is in Jy/beam"),
        ({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}, "", "SIN projection"),
        ({"CTYPE1": "", "CTYPE2": ""}, "", "longitude and latitude"),
        ({"CRVAL1": 250.0}, "", "deg from the model"),
    ],
)
def test_a_refusal_changes_nothing(airi, ms, cards, options, cause):
    before = snapshot(ms)
    airi("predict", write_model(**cards), ms, *options.split()).assert_refused(cause)
    assert snapshot(ms) == before


def test_so_does_a_full_disk(airi, ms):
    model, before = write_model(), snapshot(ms)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        done = airi("predict", model, ms)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    done.assert_refused("the disk that holds")
    assert snapshot(ms) == before


def test_the_wrong_kind_of_input_is_named(airi, ms):
    airi("predict", write_model(), "model.fits").assert_refused("is not a Measurement Set")
    airi("predict", ms, ms).assert_refused("not an output of `airi image`")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("observed", "imaged"),
    [("", "--centre 0.05,-40.03"), ("--dish 800 --pointings 3", "--field all")],
    ids=["another centre", "mosaic"],
)
def test_what_is_left_of_the_data_images_as_the_residual(airi, observed, imaged):
    fits.writeto("sky.fits", two_blobs())
    wide = "--array vla-a --hours 1 --samples-per-hour 6 --w-term --frequency 15MHz --cell 0.012deg"
    assert airi("simulate", "sky.fits", "-o", "a.ms", *f"{wide} {observed}".split()).status == 0
    image = "image", "a.ms", "--iterations", 4, "--outliers", "off", *imaged.split(), "-o"
    assert airi(*image, "out").status == airi("predict", "out/model.fits", "a.ms").status == 0
    with editing("a.ms") as table:
        table.putcol("DATA", table.getcol("DATA") - table.getcol("MODEL_DATA"))
    assert airi(*image, "left").status == 0
    error = np.nanmax(np.abs(fits.getdata("left/dirty.fits") - fits.getdata("out/residual.fits")))
    assert error < 1e-4 * np.nanmax(fits.getdata("out/dirty.fits"))


def wsclean(*options):
    exact = "-j 1 -weight natural -no-small-inversion -use-wgridder -wgridder-accuracy 1e-6"
    subprocess.run(["wsclean", *exact.split(), *map(str, options)], check=True, capture_output=True)


@needs_wsclean
@pytest.mark.slow
@pytest.mark.parametrize(
    ("observed", "imaged"),
    [
        ("", ""),
        ("--w-term --frequency 15MHz --cell 0.012deg", ""),
        ("--channels 6 --bandwidth 600MHz --spectral-index -1 --dish 300", "--bands 3"),
        ("--channels 2 --bandwidth 1MHz --spectral-index 20", "--cube"),
    ],
    ids=["narrow", "wide field", "wide band", "cube"],
)
def test_wscleans_image_of_what_is_left_is_our_residual(airi, observed, imaged):
    fits.writeto("sky.fits", two_blobs())
    sparse = "--array vla-a --hours 1 --samples-per-hour 4"
    assert airi("simulate", "sky.fits", "-o", "a.ms", *f"{sparse} {observed}".split()).status == 0
    assert airi("image", "a.ms", "-o", "out", "--iterations", 4, *imaged.split()).status == 0
    assert airi("predict", "out", "a.ms").status == 0
    cell = json.loads(Path("out/summary.json").read_text())["cell_arcsec"]
    planes = ("-channels-out", 2) if "--cube" in imaged else ()
    wsclean("-size", 64, 48, "-scale", f"{cell!r}asec", "-subtract-model", *planes, "a.ms")
    theirs = [fits.getdata(path)[0, 0] for path in sorted(Path().glob("wsclean-[0d]*.fits"))]
    theirs = theirs[::2] if planes else theirs
    error = np.abs(fits.getdata("out/residual.fits")[0] - theirs).max()
    assert error < 1e-3 * fits.getdata("out/dirty.fits").max()


@needs_wsclean
@pytest.mark.slow
def test_wscleans_model_predicts_as_it_does_there(airi, simulated):
    ms = simulated("a.ms")
    wsclean("-size", 64, 48, "-scale", "3asec", "-niter", 50, "-mgain", 0.8, ms)
    assert airi("predict", "wsclean-model.fits", ms, "--column", "OURS").status == 0
    assert relative_error(cells(ms, "OURS"), np.array(cells(ms, "MODEL_DATA"))) < 1e-4
    shutil.copy("wsclean-image.fits", "restored.fits")
    airi("predict", "restored.fits", ms).assert_refused("is in JY/BEAM")
