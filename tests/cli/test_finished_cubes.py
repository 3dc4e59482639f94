"""`--continuum`, `--frame`, `--beam common` and moment maps."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import EarthLocation, SkyCoord, SpectralCoord
from astropy.io import fits
from astropy.time import Time
from astropy.utils import iers
from astropy.wcs import WCS
from builders import C, change, editing, make_uvfits, table
from support import relative_error

from airi_lightning import PhaseCentre, Solution, read_antennas
from airi_lightning.geometry.doppler import Doppler
from airi_lightning.io.ms.writing import Layout, Rows, write_rows
from airi_lightning.samples.stokes import FEEDS
from airi_lightning.simulation.observing import uvw_tracks

CELL, NOISE = np.radians(0.4 / 3600), 0.01
QUICK = "--cube --size 32x24 --cell 0.4asec --method test_finished_cubes.peak --self-cal off"
ANTENNAS = read_antennas("vla-a")[::3]
UVW = uvw_tracks(ANTENNAS, 4, 50, samples_per_hour=2, frequency_hz=C).reshape(-1, 3) * [1, 1, 0]
ENDS = np.tile(np.triu_indices(len(ANTENNAS), 1), 8)
SECONDS = 58849 * 86400 + 1800.0 * np.arange(8).repeat(len(UVW) // 8)
TARGET = SkyCoord(1, 0.9, unit="rad", frame="fk5")
LINE_HZ, WIDTH_HZ = 1e9, 1e3  # Channels of 0.3 km/s, about what the Earth's spin gives.


def peak(problem, on_step=None):
    """One CLEAN component, which is exact for these skies."""
    return Solution(
        (problem.dirty * (problem.dirty == problem.dirty.max())).float(), 1, "converged"
    )


@pytest.fixture
def cube(airi, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent)
    return lambda words: airi("image", "-o", "out", *QUICK.split(), *words.split())


def point(hertz, east=0):
    return np.exp(2j * np.pi * UVW[:, :1] * hertz / C * east * CELL)


def observe(windows_hz, sky, name="a.ms", seconds=SECONDS, noise=NOISE):
    windows, rng = np.atleast_2d(windows_hz), np.random.default_rng(0)
    blocks = []
    for n, hertz in enumerate(windows):
        draws = rng.standard_normal((len(UVW), len(hertz), 2)).view(complex)[..., 0] / np.sqrt(2)
        blocks += [Rows(UVW, sky(hertz) + noise * draws, noise, 0, n, tuple(ENDS), seconds)]
    layout = Layout(frequencies_hz=windows, centres=[PhaseCentre(1, 0.9)], antennas_m=ANTENNAS)
    write_rows(name, layout, blocks)


def frequencies(path="out/dirty.fits"):
    header = fits.getheader(path)
    return WCS(header).spectral.wcs_pix2world(np.arange(header["NAXIS3"]), 0)[0]


def mismatch(name="a.ms"):
    with editing(name) as ms:
        good = ~ms.getcol("FLAG")
        return relative_error(ms.getcol("MODEL_DATA")[good], ms.getcol("DATA")[good])


def by_astropy(frame, seconds):
    """A frequency in the frame, over that at the array."""
    site = EarthLocation(*ANTENNAS.mean(0), unit="m")
    times, index = np.unique(seconds, return_inverse=True)
    far = SkyCoord(TARGET.icrs.ra, TARGET.icrs.dec, 1 * u.Mpc)
    factors = []
    with iers.conf.set_temp("auto_download", False), warnings.catch_warnings(action="ignore"):
        for moment in Time(times / 86400, format="mjd"):
            seen = SpectralCoord(1 * u.Hz, observer=site.get_itrs(moment), target=far)
            factors += [seen.with_observer_stationary_relative_to(frame).value]
    return np.array(factors)[index]


def line(hertz, factors):
    """A Gaussian of 1.2 channels that stands still in LSRK, two pixels east."""
    return np.exp(-0.5 * ((hertz * factors[:, None] - LINE_HZ) / 1.2e3) ** 2) * point(hertz, 2)


def centroid_and_flux():
    spectrum = fits.getdata("out/dirty.fits")[0, :, 12, 14].astype(float)
    return (frequencies() - LINE_HZ) @ spectrum / spectrum.sum() / WIDTH_HZ, spectrum.sum()


@pytest.mark.parametrize(
    ("ours", "astropys"), [("LSRK", "lsrk"), ("BARYCENT", "icrs"), ("LSRD", "lsrd")]
)
def test_frames_agree_with_astropy_to_a_tenth_of_a_metre_a_second(ours, astropys):
    seconds = SECONDS[0] + 7e6 * np.arange(4)
    found = Doppler(PhaseCentre(1, 0.9), ANTENNAS.mean(0)).factors("TOPOCENT", ours, seconds)
    assert C * np.abs(found - by_astropy(astropys, seconds)).max() < 0.1


def test_days_are_joined_in_lsrk_and_predicted_back(airi, cube):
    """Each day is tuned to follow the line, and the second has two windows that meet on it."""
    for name, days, shape in (("a.ms", 0, (1, 11)), ("b.ms", 100, (2, 5))):
        factors = by_astropy("lsrk", seconds := SECONDS + days * 86400)
        hertz = LINE_HZ / factors.mean() + WIDTH_HZ * (5.2 - np.arange(np.prod(shape)) - days / 130)
        observe(hertz.reshape(shape), lambda f, by=factors: line(f, by), name, seconds, 1e-3)
    done = cube("a.ms b.ms --frame lsrk --noise weights")
    assert done.status == 0, done.err
    assert fits.getheader("out/restored.fits")["SPECSYS"] == "LSRK"
    centroid, flux = centroid_and_flux()
    assert (centroid, flux) == pytest.approx((0, 1.2 * np.sqrt(2 * np.pi)), abs=0.01)
    assert "0 of 11 planes" in cube("a.ms b.ms --frame LSRK --noise weights").out
    cube("a.ms b.ms --frame BARY --noise weights").assert_refused("made with another frame")
    for name in ("a.ms", "b.ms"):
        done = airi("predict", "out", name)
        assert (done.status, done.err) == (0, "")
        assert mismatch(name) < 0.12  # Interpolating twice smooths so narrow a line.


def test_uvfits_is_regridded_into_wider_planes(airi, cube):
    factors = by_astropy("lsrk", SECONDS)
    hertz = LINE_HZ / factors.mean() + WIDTH_HZ / 3 * (np.arange(30) - 14.3)
    days = {"DATE": SECONDS * 0 + 2_458_849.5, "DATE+": SECONDS / 86400 - 58849}
    baselines = {"BASELINE": 256 * ENDS[0] + ENDS[1] + 257}
    parameters = dict(zip(("UU", "VV", "WW"), UVW.T / C, strict=True)) | days | baselines
    axes = {"FREQ": (30, hertz[0], 1, WIDTH_HZ / 3)}
    axes |= {"RA": (1, np.degrees(1), 1, 1), "DEC": (1, np.degrees(0.9), 1, 1)}
    names = {"NOSTA": range(1, len(ANTENNAS) + 1), "ANNAME": list("abcdefghi")}
    path = make_uvfits(parameters, axes, [table("AIPS AN", **names, STABXYZ=ANTENNAS)])
    with fits.open(path) as units:
        start, rows = units[0].fileinfo()["datLoc"], len(UVW)
    cells = np.memmap(path, ">f4", "r+", start, (rows, 6 + 180))[:, 6:].reshape(rows, 30, 2, 3)
    values = line(hertz, factors)[..., None]
    cells[..., 0], cells[..., 1], cells[..., 2] = values.real, values.imag, 1e6
    done = cube(f"{path} --frame LSRK --cube-width 3 --noise weights")
    assert done.status == 0, done.err
    assert np.diff(frequencies()) == pytest.approx(WIDTH_HZ, rel=1e-3)
    assert centroid_and_flux() == pytest.approx((0, 1.2 * np.sqrt(2 * np.pi)), abs=0.01)
    assert airi("predict", "out", path, "-o", "model.uvfits").status == 0
    model = fits.getdata("model.uvfits").data.reshape(rows, 30, 2, 3)
    assert relative_error(model[..., :2], cells[..., :2]) < 0.25  # Planes are flat.


def test_lone_channels_off_each_others_lattice_each_get_a_cube(airi, cube):
    observe([[1e9], [1.0013e9]], point)
    change("a.ms/SPECTRAL_WINDOW", "CHAN_WIDTH", ..., 1e6)
    assert cube("a.ms --frame BARY").status == 0
    found = [frequencies(f"out/cube-{k}/dirty.fits")[0] for k in (0, 1)]
    assert found == pytest.approx(np.array([1e9, 1.0013e9]) * by_astropy("icrs", SECONDS[:1]), 2e-6)
    assert airi("predict", "out", "a.ms").status == 0
    assert mismatch() < 0.02


def with_continuum(hertz):
    """A source whose fringe turns by radians across the band, and a line in the fourth channel."""
    return 5 * (hertz / 1e9) ** -0.7 * point(hertz, -11) + (np.arange(7) == 3) * point(hertz, 2)


def test_an_off_centre_continuum_is_subtracted_and_predicted_with_the_line(airi, cube):
    observe(np.array([[1e9], [0.85e9]]) + 2e7 * np.arange(7), with_continuum)
    change("a.ms", "DATA", np.s_[:40, 0], 1e3)
    change("a.ms", "FLAG", np.s_[:40, 0], True)
    change("a.ms", "FLAG", np.s_[40:50, [0, 1, 5, 6]], True)
    done = cube("a.ms --continuum 0-1,5-6 --channels 2-3")
    assert (done.status, "invalid" in done.err) == (0, False), done.err
    assert "20 in rows with too few line-free channels" in done.out
    dirty = fits.getdata("out/dirty.fits")[0]
    assert dirty[[1, -1], 12, 14] == pytest.approx(1, abs=0.003)
    assert np.abs(dirty[[0, -2]]).max() < 4.5 * NOISE * np.sqrt(1.3 / 2 / len(UVW))
    assert fits.getdata("out/continuum.fits")[0, 0, 12, 27] == pytest.approx(5, rel=0.03)
    assert "continuum" not in cube("a.ms --continuum 0-1,5-6 --channels 2-3").out.split("\n")[0]
    cube("a.ms --channels 2-3").assert_refused("made with another continuum")
    assert airi("predict", "out", "a.ms", "--missing-channels", "keep").status == 0
    with editing("a.ms") as ms:
        assert relative_error(ms.getcol("MODEL_DATA")[:, 2:4], ms.getcol("DATA")[:, 2:4]) < 0.005
    shutil.rmtree("out/planes")
    airi("predict", "out", "a.ms").assert_refused("continuum")


def test_polarised_cubes_have_a_stokes_axis_and_lose_their_continuum_too(airi, cube):
    hertz, rng = 1e9 + 3e7 * np.arange(3), np.random.default_rng(0)
    continuum, emitted = 2 * point(hertz, -11), (np.arange(3) == 1) * point(hertz, 2)
    noise = 1e-3 * rng.standard_normal((4, len(UVW), 3, 2)).view(complex)[..., 0]
    i, q, u_, v = np.multiply.outer([1, 0.1, -0.3, 0], continuum) + noise
    i, q, u_ = i + emitted, q - 0.2 * emitted, u_ + 0.4 * emitted
    rows = Rows(UVW, i, 1.4e-3, 0, 0, tuple(ENDS), SECONDS, np.stack([v, q, u_], -1).reshape(-1, 3))
    where = {"centres": [PhaseCentre(1, 0.9)], "antennas_m": ANTENNAS}
    write_rows(
        "a.ms", Layout(frequencies_hz=hertz, correlations=FEEDS["circular"], **where), [rows]
    )
    done = cube("a.ms --stokes IQU --continuum 0,2 --continuum-order 0")
    assert done.status == 0, done.err
    restored = pytest.importorskip("spectral_cube").StokesSpectralCube.read("out/restored.fits")
    for name, expected in zip("IQU", (1, -0.2, 0.4), strict=True):
        pixels = restored[name].unmasked_data[:].value
        assert pixels[:, 12, 14] == pytest.approx([0, expected, 0], abs=0.003)
        assert np.abs(pixels[[0, 2]]).max() < 0.003
    assert restored.U.beams[0].major > restored.U.beams[2].major
    angle = fits.getdata("out/polarisation_angle.fits")[0, 1, 12, 14]
    assert angle == pytest.approx(np.degrees(np.arctan2(0.4, -0.2)) / 2, abs=0.3)
    assert airi("predict", "out", "a.ms").status == 0
    assert mismatch() < 0.003


def test_each_rows_own_continuum_is_fitted_under_its_weights(cube):
    """No image holds this one. Half of the rows have a line-free channel of no worth."""
    rng = np.random.default_rng(1)
    level, slope = rng.standard_normal((2, len(UVW), 1, 2)).view(complex)[..., 0] * 0.05
    hertz, k = 1e9 + 1e3 * np.arange(8), np.arange(8)
    observe(hertz, lambda f: level + slope * k + np.isin(k, (3, 4)) * point(f, 2))
    tables = pytest.importorskip("casacore.tables")
    with editing("a.ms") as ms:
        values, weights = ms.getcol("DATA"), ms.getcol("WEIGHT")[:, None].repeat(8, 1)
        values[::2, 1] += 3
        weights[::2, 1] *= 1e-6
        ms.addcols(tables.makearrcoldesc("WEIGHT_SPECTRUM", 0.0, ndim=2, valuetype="float"))
        ms.putcol("DATA", values)
        ms.putcol("WEIGHT_SPECTRUM", weights)
    done = cube("a.ms --continuum 0:0~2;5~7 --channels 3-4 --cube-width 2")
    assert done.status == 0, done.err
    (plane,) = json.loads(Path("out/summary.json").read_text())["planes"]
    assert plane["flux_jy"] == pytest.approx(1, abs=0.002)
    expected = NOISE * np.sqrt((1 / 2 + 1 / 5.5) / 2 / len(UVW))
    assert [plane["thermal_rms_jy"], plane["residual_rms_jy"]] == pytest.approx(
        [expected] * 2, 0.15
    )


def test_a_lines_error_has_the_noise_that_its_planes_share(airi, cube):
    """Each of 3 planes has the error of one line-free channel: 3 + 9, where 3·2 would be apart."""
    observe(1e9 + 1e3 * np.arange(4), lambda f: point(f, -11))
    assert cube("a.ms --continuum 0 --channels 1-3 --size 96").status == 0
    Path("a.reg").write_text("image\ncircle(30,30,4)\n")
    (entry,) = json.loads(airi("measure", "out", "--region", "a.reg", "--json").out)
    one = entry["spectrum"][0]["flux_error_jy"]
    assert 3 * entry["flux_error_jy"] / one == pytest.approx(np.sqrt(12 / 2), rel=0.08)


def test_a_common_beam_holds_every_planes_and_moments_measure_the_line(cube):
    radio_beam, spectral_cube = map(pytest.importorskip, ("radio_beam", "spectral_cube"))
    hertz, profile = 1e9 + 3e7 * np.arange(4), np.array([0, 1, 3, 0])
    observe(hertz, lambda f: profile * point(f, 2))
    change("a.ms", "FLAG", np.s_[:60, 2], True)
    assert cube("a.ms --rest-frequency 1GHz").status == 0
    own = spectral_cube.StokesSpectralCube.read("out/restored.fits").I.beams
    assert not Path("out/moment0.fits").exists()
    assert cube("a.ms --rest-frequency 1GHz --beam common --force").status == 0
    common = spectral_cube.StokesSpectralCube.read("out/restored.fits").I.beam
    assert all(common.deconvolve(beam).minor >= 0 for beam in own)
    assert common.sr.value == pytest.approx(own.common_beam().sr.value, rel=0.03)
    maps = [spectral_cube.Projection.from_hdu(fits.open(f"out/moment{n}.fits")) for n in range(3)]
    assert (maps[0].unit, maps[0].beam) == (
        u.Jy / u.beam * u.km / u.s,
        radio_beam.Beam(*[common.major, common.minor, common.pa]),
    )
    step = 0.03 * C / 1e3
    expected = [4 * step, -1.75 * step, np.sqrt(3) / 4 * step]
    assert [each.value[12, 14] for each in maps] == pytest.approx(expected, rel=0.01)
    assert np.isnan(maps[1].value[0, 0])


def test_a_blank_plane_within_a_line_is_bridged(airi, cube):
    observe(1e9 + 1e3 * np.arange(6), lambda f: np.arange(1, 7) * point(f, 2))
    change("a.ms", "FLAG", np.s_[:, 2:4], True)
    assert cube("a.ms --rest-frequency 1GHz --beam common").status == 0
    integral = 21e-9 * C
    assert fits.getdata("out/moment0.fits")[12, 14] == pytest.approx(integral, rel=0.01)
    Path("a.reg").write_text("image\npoint(15,13)\n")
    done = airi("measure", "out", "--region", "a.reg", "--json")
    assert json.loads(done.out)[0]["line_flux_jy_km_s"] == pytest.approx(integral, rel=0.01)
    assert "2 blank plane(s) are interpolated" in done.err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--continuum 90-99", "there is no channel 90-99, and the data have 0-2"),
        ("--continuum 3:0", "in window 3, which is not imaged"),
        ("--continuum 0:1", "names no channel of window 1"),
        ("--continuum 0", "all of those channels are flagged"),
        ("--continuum 1-2 --continuum-order 2", "too few for a fit of order 2"),
        ("--continuum-order 1", "needs --continuum"),
        ("--frame LSRK --channels 0 --continuum 1", "channels to image are flagged"),
    ],
)
def test_what_cannot_work_is_refused(cube, options, cause):
    observe(np.array([[1e9], [0.9e9]]) + 1e3 * np.arange(3), point)
    change("a.ms", "FLAG", np.s_[:, 0], True)
    cube(f"a.ms {options}").assert_refused(cause)
    assert not Path("out").exists()


def test_a_frame_needs_a_cube_and_a_place_on_earth(airi, simulated):
    command = "image", simulated(), "-o", "out"
    airi(*command, "--frame", "LSRK").assert_refused("--frame needs --cube")
    airi(*command, "--beam", "common").assert_refused("--beam common needs --cube")
    airi(*command, "--cube", "--frame", "LSRK").assert_refused("no antenna positions")
    with pytest.raises(SystemExit, match="2"):
        airi(*command, "--cube", "--frame", "LSR")
