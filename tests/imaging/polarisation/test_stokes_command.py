import json
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
from astropy.io import fits
from scipy.ndimage import center_of_mass
from support import blob, fourier_matrix, needs_wsclean, relative_error

from airi_lightning.geometry.grids import ARCSEC, Beam, ImageGrid
from airi_lightning.geometry.restoring_beam import convolve
from airi_lightning.io.h5parm import read_calibration

tables = pytest.importorskip("casacore.tables")

SHAPE, WEST, EAST = (32, 48), (9, 34), (21, 14)
GRID = ImageGrid(SHAPE, 3 * ARCSEC)
OBSERVE = "--hours", 2, "--samples-per-hour", 2, "--cell", "3asec", "--isnr", 25


def polarised_sky(shape=SHAPE):
    """The west is polarised by 20% at +30°, and the east by 10% at −60° and circularly."""
    west, east = blob(shape, WEST, 1.5), 0.3 * blob(shape, EAST, 2.5)
    linear = 0.2 * west * np.exp(2j * np.radians(30)) + 0.1 * east * np.exp(2j * np.radians(-60))
    return np.stack([west + east, linear.real, linear.imag, -0.05 * east])


def write_sky(planes):
    header = fits.Header({"CTYPE3": "STOKES", "CRVAL3": 1, "CDELT3": 1, "CRPIX3": 1})
    fits.writeto("sky.fits", planes, header, overwrite=True)


def column(name):
    with tables.table("vis.ms", ack=False) as table:
        return table.getcol(name)


def planes(name):
    return fits.getdata(f"out/{name}.fits").squeeze().astype(float)


def summary():
    return json.loads(Path("out/summary.json").read_text())


@pytest.fixture
def run(airi):
    def succeeding(*arguments):
        finished = airi(*arguments)
        assert finished.status == 0, finished.err
        return finished

    return succeeding


@pytest.mark.parametrize("feeds", ["linear", "circular"])
def test_simulated_correlations_follow_the_iau(run, feeds):
    write_sky(sky := polarised_sky())
    run("simulate", "sky.fits", "-o", "vis.ms", *OBSERVE, "--isnr", 120, "--feeds", feeds)
    i, q, u, v = sky.reshape(4, -1) @ fourier_matrix(column("UVW")[:300] / 0.3, GRID).T
    exact = {
        "linear": [i + q, u + 1j * v, u - 1j * v, i - q],
        "circular": [i + v, q + 1j * u, q - 1j * u, i - v],
    }
    np.testing.assert_allclose(column("DATA")[:300, 0].T, exact[feeds], atol=1e-3)


@needs_wsclean
@pytest.mark.parametrize("feeds", ["linear", "circular"])
def test_dirty_images_are_wscleans(run, feeds):
    write_sky(polarised_sky())
    run("simulate", "sky.fits", "-o", "vis.ms", *OBSERVE, "--feeds", feeds, "--w-term")
    run("image", "vis.ms", "-o", "out", "--stokes", "IQUV", "--w-term", "on")
    options = "-size 48 32 -scale 3asec -weight natural -pol IQUV -use-wgridder -j 1 -name peer"
    options += " -no-small-inversion -wgridder-accuracy 1e-6"
    subprocess.run(["wsclean", *options.split(), "vis.ms"], check=True, capture_output=True)
    for name, ours in zip("IQUV", planes("dirty"), strict=True):
        theirs = fits.getdata(f"peer-{name}-dirty.fits").squeeze()
        assert np.abs(ours - theirs).max() < 1e-4 * np.abs(theirs).max()


def test_a_polarised_sky_gives_its_fractions_and_angles(run):
    write_sky(sky := polarised_sky())
    run("simulate", "sky.fits", "-o", "vis.h5", *OBSERVE, "--feeds", "circular")
    run("image", "vis.h5", "-o", "out", "--stokes", "iquv")
    header, model = fits.getheader("out/restored.fits"), planes("model")
    assert (header["CTYPE4"], header["NAXIS4"], header["CRVAL4"]) == ("STOKES", 4, 1)
    np.testing.assert_allclose(model.sum((1, 2)), sky.sum((1, 2)), rtol=0.02)
    beam = Beam(*np.radians([header["BMAJ"], header["BMIN"], header["BPA"]]))
    others = summary()["polarisation"].values()
    for true, restored, own in zip(sky[1:], planes("restored")[1:], others, strict=True):
        error = restored - convolve(torch.from_numpy(true), beam, GRID).numpy()
        assert np.abs(error).max() < 5 * own["restored_rms_jy"] < 0.2 * np.abs(restored).max()
    assert (np.linalg.norm(model[1:], axis=0) <= model[0]).all()
    fraction, angle = planes("polarised_fraction"), planes("polarisation_angle")
    assert (fraction[WEST], fraction[EAST]) == pytest.approx((0.2, 0.1), rel=0.02)
    assert (angle[WEST], angle[EAST]) == pytest.approx((30, -60), abs=0.5)
    assert np.isnan([angle[-1, -1], fraction[-1, -1]]).all()
    for own, residual in zip(
        summary()["polarisation"].values(), planes("residual")[1:], strict=True
    ):
        assert residual.std() == pytest.approx(summary()["thermal_rms_jy"], rel=0.3)
        assert own["residual_rms_jy"] == pytest.approx(residual.std(), rel=0.2)

    run("image", "vis.h5", "-o", "out")
    np.testing.assert_array_equal(planes("model"), model[0])
    assert not [*Path("out").glob("polaris*")]


def test_an_unpolarised_sky_stays_so(run):
    write_sky(polarised_sky()[:1])
    run("simulate", "sky.fits", "-o", "vis.h5", *OBSERVE, "--stokes", "IQU")
    run("image", "vis.h5", "-o", "out", "--stokes", "IQU")
    assert planes("model").shape == (3, *SHAPE)
    assert not planes("model")[1:].any()
    assert np.isfinite(planes("polarisation_angle")).mean() < 0.02


def test_the_model_is_never_more_than_fully_polarised(run):
    write_sky(polarised_sky() * np.array([1, 8, 8, 8])[:, None, None])
    run("simulate", "sky.fits", "-o", "vis.h5", *OBSERVE, "--feeds", "circular", "--isnr", 10)
    run("image", "vis.h5", "-o", "out", "--stokes", "IQUV", "--self-cal", "off")
    model = planes("model")
    assert (np.linalg.norm(model[1:], axis=0) <= model[0]).all()
    assert np.linalg.norm(model[1:, *WEST]) == pytest.approx(model[0][WEST], rel=1e-3)


def test_flagged_cross_hands_are_left_out_of_polarisation_alone(airi, run):
    write_sky(sky := polarised_sky())
    run("simulate", "sky.fits", "-o", "vis.ms", *OBSERVE)
    data, flags = column("DATA"), column("FLAG")
    flags[::2, :, 1], data[::2, :, 1] = True, 1e6
    with tables.table("vis.ms", readonly=False, ack=False) as table:
        table.putcol("FLAG", flags)
        table.putcol("DATA", data)
    run("image", "vis.ms", "-o", "out", "--stokes", "IQU")
    assert summary()["visibilities"] == len(data)
    np.testing.assert_allclose(planes("model").sum((1, 2)), sky[:3].sum((1, 2)), rtol=0.03)
    matrix = fourier_matrix(column("UVW")[1::2] / 0.3, GRID)
    exact = (data[1::2, 0, 1:3].mean(1) @ matrix.conj()).real / len(matrix)
    assert relative_error(planes("dirty")[2].ravel(), exact) < 1e-3

    with tables.table("vis.ms", readonly=False, ack=False) as table:
        table.putcol("FLAG", flags | [False, False, True, False])
    airi("image", "vis.ms", "-o", "new", "--stokes", "IQU").assert_refused("every cross hand")


@pytest.mark.parametrize("name", ["vis.ms", "vis.h5"])
def test_a_file_without_cross_hands_is_refused(airi, simulated, name):
    airi("image", simulated(name), "-o", "out", "--stokes", "IQU").assert_refused(
        "four correlations"
    )
    assert not Path("out").exists()


WIDE = "--channels", 3, "--bandwidth", "300MHz", "--spectral-index", -0.7
MOSAIC = "--dish", 600, "--pointings", 3, "--dec", -89.5, "--hours", 3, "--w-term"


@pytest.mark.parametrize(
    ("observed", "imaged"),
    [
        ((*WIDE, "--feeds", "circular"), ("--bands", 2)),
        (MOSAIC, ("--field", "all")),
        ((), ("--size", "28x20", "--cell", "3asec", "--outliers", "on")),
    ],
    ids=["bands", "mosaic", "outlier"],
)
def test_the_predicted_model_leaves_noise_in_every_correlation(run, observed, imaged):
    sky = polarised_sky()
    sky[:, 16, 3] += [6, -0.9, 0.6, 0.3]
    if "--outliers" in imaged:
        sky -= blob(SHAPE, WEST, 1.5) * (sky / sky[0].clip(1e-30))[:, *WEST, None, None]
        sky[:, :, 4:] = np.roll(sky[:, :, 4:], (-4, 8), (1, 2))
    write_sky(sky)
    run("simulate", "sky.fits", "-o", "vis.ms", *OBSERVE, *observed)
    run("image", "vis.ms", "-o", "out", "--stokes", "IQUV", *imaged)
    run("predict", "out", "vis.ms")
    left = (column("DATA") - column("MODEL_DATA")) / column("SIGMA")[:, None]
    np.testing.assert_allclose(left.std((0, 1)), np.sqrt(2), rtol=0.03)
    if "--outliers" in imaged:
        fluxes = [own["outliers"][0]["flux_jy"] for own in summary()["polarisation"].values()]
        assert fluxes == pytest.approx([-0.9, 0.6, 0.3], rel=0.05)
    else:
        assert planes("polarisation_angle")[EAST] == pytest.approx(-60, abs=1)


def test_the_gains_of_the_two_hands_do_not_take_the_skys_q(run):
    write_sky(sky := polarised_sky())
    flawed = "--array", "vla-a", "--dec", 40, "--cell", "0.4asec", "--gain-phase-deg", 5
    run("simulate", "sky.fits", "-o", "vis.h5", *OBSERVE, *flawed, "--isnr", 40)
    run("image", "vis.h5", "-o", "out", "--stokes", "IQU")
    assert read_calibration("out/gains.h5").gains.logarithms.shape[2] == 1
    assert planes("model")[1].sum() == pytest.approx(sky[1].sum(), rel=0.02)


def test_self_calibration_puts_a_polarised_sky_in_one_place_with_either_feeds(run):
    """Its Q is in the parallel hands of linear feeds, where it pulls on the gains."""
    sky = blob(SHAPE, (16, 24), 3.0) + 2 * blob(SHAPE, (14, 28), 1.0)
    linear = 0.3 * sky * np.exp(0.5j * np.indices(SHAPE)[1])
    write_sky(np.stack([sky, linear.real, linear.imag]))
    flawed = "--array", "vla-a", "--dec", 40, "--cell", "0.4asec", "--gain-phase-deg", 5
    centres = []
    for feeds in ("linear", "circular"):
        run(
            "simulate",
            "sky.fits",
            "-o",
            "vis.h5",
            *OBSERVE,
            *flawed,
            "--isnr",
            40,
            "--feeds",
            feeds,
        )
        assert "Self-calibrated" in run("image", "vis.h5", "-o", "out").out
        centres.append(center_of_mass(planes("model")))
    assert centres[0] == pytest.approx(centres[1], abs=0.01)
