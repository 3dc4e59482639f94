"""`airi image --cube`, on a point that moves and brightens from channel to channel."""

import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from builders import C, change, editing, put
from support import blob, relative_error

from airi_lightning import ImageGrid, ImagingSettings, PhaseCentre, Solution, read_antennas
from airi_lightning.cli.workers import default_jobs
from airi_lightning.io.images.fits import sky_cards
from airi_lightning.io.ms.writing import Layout, Rows, write_rows
from airi_lightning.simulation.observing import uvw_tracks

CELL = np.radians(0.4 / 3600)
QUICK = "--cube --size 32x24 --cell 0.4asec --method test_cubes.dirty_peak --noise weights"
DESCENDING = 1e9 - 5e7 * np.arange(4)


def dirty_peak(problem, on_step=None, fail_above=np.inf):
    """One CLEAN component, which is exact for these skies."""
    peak = problem.dirty.max()
    model = (problem.dirty * (problem.dirty == peak)).float()
    fails = (
        problem.measurement.whole.dirty.max() > fail_above
    )  # Whether or not the first fit took the point.
    return Solution(model, 1, "diverged" if fails else "converged")


@pytest.fixture
def cube(airi, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent)
    monkeypatch.setenv("PYTHONPATH", f"{Path(__file__).parent}:{Path(__file__).parents[1]}")
    return lambda *more: airi("image", "a.ms", "-o", "out", *QUICK.split(), *more)


def observe(windows_hz=DESCENDING, name="a.ms"):
    """Channel k holds k + 1 Jy, k pixels east of the centre."""
    antennas, windows = read_antennas("vla-a")[::2], np.atleast_2d(windows_hz)
    uvw = uvw_tracks(antennas, 4, 50, samples_per_hour=2, frequency_hz=C).reshape(-1, 3) * [1, 1, 0]
    k, rng = np.arange(windows.shape[1]), np.random.default_rng(0)
    noise = 0.01 * rng.standard_normal((len(uvw), len(k), 2)).view(complex)[..., 0] / np.sqrt(2)
    blocks = [
        Rows(uvw, (k + 1) * np.exp(2j * np.pi * uvw[:, :1] * f / C * k * CELL) + noise, 0.01, 0, n)
        for n, f in enumerate(windows)
    ]
    layout = Layout(frequencies_hz=windows, centres=[PhaseCentre(1, 0.9)], antennas_m=antennas)
    write_rows(name, layout, blocks)


def frequencies(path):
    header = fits.getheader(path)
    return WCS(header).spectral.wcs_pix2world(np.arange(header["NAXIS3"]), 0)[0]


def test_each_channel_gets_its_plane_frequency_and_beam(cube):
    observe()
    change("a.ms", "FLAG", np.s_[:, 1], True)
    change("a.ms/SPECTRAL_WINDOW", "MEAS_FREQ_REF", 0, 1)
    done = cube("--rest-frequency", "0.9GHz")
    assert (done.status, "No data in plane(s) 2" in done.out) == (0, True), done.err
    model = fits.getdata("out/model.fits", checksum=True)[0]
    assert frequencies("out/model.fits") == pytest.approx(DESCENDING[::-1])
    assert np.isnan(model[2]).all()
    assert model[[0, 1, 3], 12, [13, 14, 16]] == pytest.approx([4, 3, 1], abs=0.01)

    reader = pytest.importorskip("spectral_cube").StokesSpectralCube
    restored = reader.read("out/restored.fits").I
    assert (restored.unit.to_string(), restored.header["SPECSYS"]) == ("Jy / beam", "LSRK")
    speeds = restored.with_spectral_unit("km/s", velocity_convention="radio").spectral_axis.value
    assert speeds == pytest.approx(C / 1e3 * (1 - DESCENDING[::-1] / 0.9e9), abs=1e-3)
    widths = restored.unmasked_beams.major.value
    assert widths[0] / widths[3] == pytest.approx(1 / 0.85, rel=0.03)


@pytest.mark.slow
def test_only_planes_whose_data_or_settings_changed_are_imaged_again(cube):
    observe(DESCENDING[:2])
    assert "2 of 2 planes" in cube().out
    first = fits.getdata("out/restored.fits", memmap=False)
    assert "0 of 2 planes" in cube().out
    next(Path("out/planes").glob("950*/psf.fits")).unlink()
    assert "1 of 2 planes" in cube().out
    assert np.array_equal(fits.getdata("out/restored.fits"), first)
    change("a.ms", "FLAG", np.s_[:9, 0], True)
    assert "1 of 2 planes" in cube().out
    shutil.copytree("out", "out/cube-1")  # The user's, whatever its name.
    assert "2 of 2 planes" in cube("--beam", "2asec", "--force").out
    assert Path("out/cube-1/model.fits").exists()
    assert fits.getheader("out/restored.fits")["BMAJ"] == pytest.approx(2 / 3600)
    assert len(list(Path("out/planes").iterdir())) == 2


def test_a_finished_cube_gives_way_only_to_more_of_itself(airi, cube, monkeypatch):
    def files():
        return {path: path.read_bytes() for path in Path("out").rglob("*") if path.is_file()}

    observe(DESCENDING[:3])
    assert "2 of 2 planes" in cube("--channels", "0-1").out
    assert "1 of 3 planes" in cube().out
    before = files()
    with monkeypatch.context() as patch:
        patch.setattr("airi_lightning.imaging.cubes.planes.reconstruct", None)
        patch.setattr("airi_lightning.cli.commands.image.reconstruct", None)
        cube("--channels", "0-1").assert_refused("would lose 1 of its 3 planes")
        cube("--weighting", "uniform").assert_refused("made with another weighting")
        airi("image", "a.ms", "-o", "out").assert_refused("holds a cube")
        assert files() == before
        edited = next(Path("out/planes").glob("900*/model.fits"))
        fits.setval(edited, "OBJECT", value="mine")
        cube().assert_refused("changed since")
    assert cube("--channels", 0, "--force").status == 0
    assert sorted(path.name[:4] for path in Path("out/planes").iterdir()) == ["1000", "900."]
    assert edited.with_name("restored.fits").exists()


def test_each_plane_has_its_own_plane_of_a_mask_cube(airi, cube):
    """The mask's axis falls where the cube's rises. Only its first plane holds the source."""
    observe(DESCENDING[:3])
    header = fits.Header(sky_cards(ImageGrid((24, 32), CELL), PhaseCentre(1, 0.9)))
    header.update(CTYPE3="FREQ", CUNIT3="MHz", CRPIX3=1, CRVAL3=1000, CDELT3=-50)
    mask = np.zeros((3, 24, 32), np.float32)
    mask[0, 10:15, 12:19] = mask[1, 2:5, 2:5] = 1
    fits.writeto("mask.fits", mask, header)
    fits.writeto("short.fits", mask[:2], header)
    cube("--mask", "short.fits").assert_refused("the mask has no plane at 900 MHz")
    options = "--cube --size 32x24 --cell 0.4asec --iterations 2 --mask mask.fits"
    done = airi("image", "a.ms", "-o", "out", *options.split())
    assert done.status == 0, done.err
    model, restored = (fits.getdata(f"out/{name}.fits")[0, ::-1] for name in ("model", "restored"))
    assert not model[mask == 0].any()
    assert model[0].sum() == pytest.approx(1, abs=0.02)
    assert restored[2, 12, 14] == pytest.approx(3, rel=0.05)


def test_distant_windows_make_two_cubes_which_predict_their_own_channels(airi, cube):
    observe([[1e9, 1.001e9], [0.8e9, 0.801e9]])
    assert cube().status == 0
    assert frequencies("out/cube-0/dirty.fits") == pytest.approx([0.8e9, 0.801e9])
    assert frequencies("out/cube-1/dirty.fits") == pytest.approx([1e9, 1.001e9])
    assert airi("predict", "out", "a.ms").status == 0
    with editing("a.ms") as table:
        assert relative_error(table.getcol("MODEL_DATA"), table.getcol("DATA")) < 0.01
    shutil.rmtree("out/planes")
    assert airi("predict", "out", "a.ms", "--column", "OF_PIXELS").status == 0
    with editing("a.ms") as table:
        assert relative_error(table.getcol("OF_PIXELS"), table.getcol("DATA")) < 0.01


def test_files_a_little_apart_share_their_planes_unless_their_frames_differ(airi, cube):
    for name, shift in (("a.ms", 0), ("b.ms", 15e3)):
        observe(1e9 + shift + 1e5 * np.arange(3), name)
    command = "image", "a.ms", "b.ms", "-o", "out", *QUICK.split()
    done = airi(*command)
    assert (done.status, "of a step" in done.err) == (0, False)
    assert frequencies("out/model.fits") - 1e9 == pytest.approx([7.5e3, 107.5e3, 207.5e3])
    change("b.ms/SPECTRAL_WINDOW", "MEAS_FREQ_REF", 0, 1)
    airi(*command).assert_refused("different spectral frames (LSRK, TOPOCENT)")


def test_days_between_which_the_earth_moves_a_line_off_its_plane_are_not_joined(airi, cube):
    for name in ("a.ms", "b.ms"):
        observe(1e9 + 1e4 * np.arange(2), name)
    change("b.ms", "TIME", ..., (58849 + 60) * 86400.0)
    measures = pytest.importorskip("casacore.measures").measures()
    quantity = pytest.importorskip("casacore.quanta").quantity
    measures.do_frame(measures.direction("J2000", "1rad", "0.9rad"))
    shifted = []
    for day in (58849, 58849 + 60):
        measures.do_frame(measures.epoch("TDB", quantity(float(day), "d")))
        shifted += [measures.measure(measures.frequency("GEO", "1GHz"), "BARY")["m0"]["value"]]
    command = "image", "a.ms", "b.ms", "-o", "out", *QUICK.split()
    airi(*command).assert_refused(f"moves a line by {np.ptp(shifted) / 1e4:.3g} planes")
    for name in ("a.ms", "b.ms"):
        change(f"{name}/SPECTRAL_WINDOW", "MEAS_FREQ_REF", 0, 1)
    assert airi(*command).status == 0


def test_each_files_cube_has_its_own_lines_rest_frequency(airi, cube):
    tables = pytest.importorskip("casacore.tables")
    for name, hertz in (("a.ms", 1e9), ("b.ms", 0.8e9)):
        observe([hertz], name)
        change(f"{name}/FIELD", "SOURCE_ID", 0, 0)
        layout = tables.complete_ms_desc("SOURCE")
        with tables.default_ms_subtable("SOURCE", f"{name}/SOURCE", layout) as sources:
            put(sources, 0, REST_FREQUENCY=np.array([hertz * 1.001]))
    assert airi("image", "a.ms", "b.ms", "-o", "out", *QUICK.split()).status == 0
    found = [fits.getheader(f"out/cube-{k}/restored.fits")["RESTFRQ"] for k in (0, 1)]
    assert found == pytest.approx([0.8008e9, 1.001e9])


def test_a_partly_flagged_plane_knows_its_own_frequency(cube):
    observe()
    change("a.ms", "FLAG", np.s_[:, 0], True)
    assert "up to 0.25 of a step" in cube("--cube-width", 2).err
    planes = json.loads(Path("out/summary.json").read_text())["planes"]
    assert [plane["reference_hz"] for plane in planes] == pytest.approx([0.875e9, 0.95e9])


def test_a_failed_plane_is_blank_and_named_and_the_others_are_kept(cube):
    observe()
    cube("--bands", 2, "--set", "fail_above=1.9").assert_refused("plane at 875 MHz is left blank")
    assert frequencies("out/model.fits") == pytest.approx([0.875e9, 0.975e9])
    assert np.isnan(fits.getdata("out/model.fits")[0]).all((1, 2)).tolist() == [True, False]
    assert json.loads(Path("out/summary.json").read_text())["status"] == "incomplete"


@pytest.mark.slow
@pytest.mark.parametrize(
    "way", [["--jobs", 2], ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]]
)
def test_several_processes_make_the_same_cube(cube, way):
    observe(DESCENDING[:2])
    assert cube().status == 0
    alone = fits.getdata("out/restored.fits", memmap=False)
    done = cube("--force", *way)
    assert (done.status, "2 of 2 planes" in done.out) == (0, True), done.err
    assert relative_error(fits.getdata("out/restored.fits"), alone) < 1e-6


@pytest.mark.parametrize(
    ("planes", "memory", "jobs"), [(64, 100e9, 6), (24, 100e9, 3), (7, 100e9, 1), (64, 9e9, 4)]
)
def test_planes_take_as_many_cores_as_repay_their_start_and_fit(monkeypatch, planes, memory, jobs):
    monkeypatch.setattr("torch.get_num_threads", lambda: 6)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=memory))
    monkeypatch.setattr("airi_lightning.imaging.resources._cgroup_limits", list)
    assert default_jobs(planes, ImagingSettings(size=(128, 128), device="cpu")) == jobs


@pytest.mark.slow
def test_absorption_beside_emission_is_recovered_or_else_warned_of(airi):
    sky = 0.3 * blob((32, 40), (10, 28), 2.5) - blob((32, 40), (22, 12), 1.5)
    fits.writeto("sky.fits", np.stack([sky, 0 * sky]))
    observed = "--channels 2 --bandwidth 1MHz --array vla-a --dec 50 --samples-per-hour 3 --isnr 10"
    assert airi("simulate", "sky.fits", "-o", "a.h5", *observed.split()).status == 0
    done = airi("image", "a.h5", "-o", "out", "--cube")
    assert "negative in places, in plane(s) 0 " in done.out
    line, empty = fits.getdata("out/model.fits")[0]
    assert relative_error(line, sky) < 0.1
    assert np.abs(empty).max() < 0.01
    done = airi("image", "a.h5", "-o", "off", "--cube", "--absorption", "off", "--channels", 0)
    assert "which a non-negative model can only leave" in done.err
    assert fits.getdata("off/model.fits").min() >= 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--jobs 2", "--jobs needs --cube"),
        ("hydra/launcher=joblib", "needs --cube"),
        ("--cube --cube-width 0", "--cube-width must be"),
        ("--cube --cube-width 2 --bands 2", "either --cube-width or --bands"),
        ("--cube --truth a.ms", "cannot score --cube"),
        ("--cube hydra/launcher=nowhere", "nowhere"),
    ],
)
def test_options_that_cannot_work_are_refused(airi, options, cause):
    observe()
    airi("image", "a.ms", "-o", "out", *options.split()).assert_refused(cause)
    assert not Path("out").exists()
