"""`airi predict`, against direct sums over astropy's coordinates, and against WSClean."""

import json
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from builders import C, editing, make_ms
from predicting import FIELDS, assert_holds, cells, direct_sums, linear_at, snapshot, write_model
from support import needs_wsclean, relative_error, two_blobs

from airi_lightning import PhaseCentre
from airi_lightning.prediction import predicting


@pytest.fixture
def ms(rng):
    """Three fields and two windows of unlike shapes, interleaved."""
    rows = [
        {"UVW": rng.normal(0, 25, 3), "FIELD_ID": k % 3, "DATA_DESC_ID": k // 3 % 2}
        for k in range(18)
    ]
    return make_ms(rows, codes=(9, 12, 10, 11), fields=FIELDS)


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


@pytest.mark.parametrize("pixels_east", [0, 30_000])
def test_one_pixel_of_microarcseconds_has_its_w_term(airi, rng, pixels_east):
    uvw, cell = rng.normal(0, 1e9, (5, 3)), 1e-11
    ms = make_ms([{"UVW": row} for row in uvw], fields=FIELDS)
    place = dict(zip(("CRVAL1", "CRVAL2"), np.degrees(FIELDS[0][1:]), strict=True))
    steps = {"CDELT1": -np.degrees(cell), "CDELT2": np.degrees(cell)}
    with fits.open(write_model(CRPIX1=13 + pixels_east, **place, **steps), "update") as units:
        units[0].data[:] = 0
        units[0].data[8, 12] = 1
    assert airi("predict", "model.fits", ms).status == 0
    east = pixels_east * cell
    exact = np.exp(2j * np.pi * np.outer(uvw @ [east, 0, -(east**2) / 2], [5, 6]))
    assert_holds(ms, exact[..., None] * [1, 0, 0, 1])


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
    command = "predict", write_model(planes=np.outer(spectrum, stokes), **axes), ms
    airi(*command).assert_refused("for 1 unflagged channel(s) from 1798.75")
    assert airi(*command, "--missing-channels", "keep").status == 0
    gains = {3: [3, 4, 5], 2: [1, 0]}

    def hands(field):
        linear = linear_at(FIELDS[field][1:], 0.1 + 0.2j)
        return [1 + linear.real, 1 - linear.real, linear.imag + 0.3j, linear.imag - 0.3j]

    rows = zip(direct_sums(ms), cells(ms, "FIELD_ID"), strict=True)
    assert_holds(ms, [np.outer(row * gains[len(row)], hands(field)) for row, field in rows])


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


def test_a_blank_plane_is_refused_unless_its_channels_are_flagged_and_then_they_are_kept(airi):
    rows = [{"DATA_DESC_ID": 1, "MODEL_DATA": np.full((3, 4), 7j)}] * 2
    ms = make_ms(rows, extra=["MODEL_DATA"], fields=FIELDS)
    axis = {"CTYPE3": "FREQ", "CRVAL3": C, "CRPIX3": 1, "CDELT3": C}
    model, before = write_model(planes=np.array([1, np.nan, 0]), **axis), snapshot(ms)
    airi("predict", model, ms).assert_refused("image or flag them")
    assert snapshot(ms) == before
    with editing(ms) as table:
        table.putcell("FLAG_ROW", 0, True)
        table.putcell("FLAG", 1, np.outer([0, 1, 0], [1, 1, 1, 1]) > 0)
    assert airi("predict", model, ms).status == 0
    exact = next(direct_sums(ms))[2]
    assert cells(ms, "MODEL_DATA")[1][:, 0] == pytest.approx([0, 7j, exact], rel=1e-5)


@pytest.mark.parametrize(
    ("pointings", "written"),
    [((), {0, 1, 2, 3}), ((0,), {0, 1}), ((0, 3), {0, 1, 3}), ((4,), {4})],
    ids=["unknown", "one", "two of a mosaic", "the calibrator"],
)
def test_only_the_imaged_fields_are_written(airi, monkeypatch, pointings, written):
    """Dishes of 25 m at 1.5 GHz, under a model that covers every field."""
    north = {"target": 0, "another day": 1e-3, "mosaic": 0.25, "edge": 0.5, "calibrator": -1.2}
    fields = [(name, np.radians(57.4), np.radians(28.6 + deg)) for name, deg in north.items()]
    rows = [{"FIELD_ID": k, "MODEL_DATA": np.full((2, 4), 2.5 + 0j)} for k in range(5)]
    ms = make_ms(rows, extra=["MODEL_DATA"], fields=fields)
    with editing(f"{ms}/ANTENNA") as antennas:
        antennas.putcol("DISH_DIAMETER", [25.0] * 4)
    aims, predict = tuple(PhaseCentre(*fields[k][1:]) for k in pointings), predicting.predict
    monkeypatch.setattr(
        "airi_lightning.cli.commands.predict.predict",
        lambda model, *rest: predict(model._replace(pointings=aims), *rest),
    )
    assert airi("predict", write_model(CDELT1=-0.2, CDELT2=0.2), ms).status == 0
    assert {k for k, cell in enumerate(cells(ms, "MODEL_DATA")) if (cell != 2.5).any()} == written


def test_a_set_of_the_calibrator_alone_is_refused(airi):
    ms = make_ms([{}], fields=[("calibrator", np.radians(57.4), np.radians(28.6 - 1.2))])
    airi("predict", write_model(CDELT1=-0.2, CDELT2=0.2), ms).assert_refused("is 1.2 deg from")


def test_an_interruption_leaves_the_earlier_model(airi, ms, monkeypatch):
    assert airi("predict", write_model(), ms).status == 0
    before, compute, calls = snapshot(ms), predicting._Predictor.__call__, []

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return compute(*arguments)

    monkeypatch.setattr(predicting._Predictor, "__call__", interrupted)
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
        ({}, "--column WEIGHT_SPECTRUM", "would be read as weights"),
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
    airi("predict", write_model(), "model.fits").assert_refused("holds no visibilities")
    airi("predict", "model.fits", ".").assert_refused("is not a Measurement Set")
    airi("predict", "model.fits", ms, "-o", "new.uvfits").assert_refused("leave out -o")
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


def test_a_folder_writes_its_own_pointing_of_a_mosaic_and_not_the_neighbours(airi):
    fits.writeto("sky.fits", two_blobs())
    observed = "--array vla-a --hours 1 --samples-per-hour 3 --dish 1000 --pointings 3"
    assert airi("simulate", "sky.fits", "-o", "a.ms", *observed.split()).status == 0
    for fields, beam in (("1", "auto"), ("0,2", "off")):
        options = f"--field {fields} --primary-beam {beam} --iterations 2 --outliers off"
        assert airi("image", "a.ms", "-o", "out", *options.split()).status == 0
        assert airi("predict", "out", "a.ms", "--column", beam).status == 0
        with editing("a.ms") as table:
            written = table.getcol("FIELD_ID")[table.getcol(beam).any((1, 2))]
        assert ",".join(map(str, np.unique(written))) == fields
