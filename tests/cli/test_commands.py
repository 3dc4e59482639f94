import json
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from scipy.io import savemat
from support import needs_wsclean, shared, two_blobs

from airi_lightning.methods import METHODS

FILES = {f"{name}.fits" for name in ("model", "residual", "dirty", "restored", "psf")}
FILES |= {"sources.ecsv", "sources.reg", "kernels.npz"}
FILES |= {"preview.png", "summary.json", ".airi-manifest.json"}


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize("name", ["é, a=1.h5", "é, a=1.ms"])
def test_simulate_then_image(airi, simulated, name):
    done = airi("image", simulated(name), "-o", "my out", "--truth", "sky.fits")
    summary = json.loads(Path("my out/summary.json").read_text())
    assert (done.status, done.err) == (0, "")
    assert {path.name for path in Path("my out").iterdir()} == FILES
    assert summary["snr"] > 25
    model, header = fits.getdata("my out/model.fits", header=True)
    assert header["BUNIT"] == "JY/PIXEL"
    assert model.sum() == pytest.approx(two_blobs().sum(), rel=0.01)
    # The source lies 13 pixels west of the centre and 12 south.
    ra, dec = WCS(header).celestial.wcs_pix2world([[45, 12]], 0)[0]
    cell = summary["cell_arcsec"] / 3600
    assert (ra - 360) * np.cos(np.radians(40)) == pytest.approx(-13 * cell, rel=1e-3)
    assert dec + 40 == pytest.approx(-12 * cell, rel=1e-3)


def test_bad_input_gets_one_line_and_earlier_output_stays(airi, simulated):
    assert airi("image", simulated(), "-o", "out", "--iterations", 2).status == 0
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    Path("cut.h5").write_bytes(Path("vis.h5").read_bytes()[:20000])
    Path("text.uvfits").write_text("hello")
    Path("empty.ms").touch()
    for part in Path(simulated("cut.ms")).glob("table.f*"):
        part.write_bytes(part.read_bytes()[: part.stat().st_size // 2])
    for arguments, cause in [
        (["missing.ms"], "no such file"),
        (["cut.h5"], "truncated"),
        (["cut.ms"], "truncated"),
        (["empty.ms"], "empty"),
        (["text.uvfits"], "is not a Measurement Set"),
        (["sky.fits"], "no visibilities"),
        (["out"], "not a Measurement Set"),
        (["vis.h5", "--size", 60_000], "GB of memory"),
        (["vis.h5", "--size", 32, "--truth", "sky.fits"], "unlike --size"),
        (["vis.h5", "--iterations", 0], "positive"),
        (["vis.h5", "--cell", "5deg"], "too large"),
        (["vis.h5", "--method", "sara", "--denoiser", "stable"], "does not apply"),
        (["vis.h5", "--field", "a"], "no choice of field"),
        (["vis.h5", "--device", "abacus"], "device"),
    ]:
        airi("image", *arguments, "-o", "out").assert_refused(cause)
    airi("image", "vis.h5", "-o", "sky.fits").assert_refused("is a file")
    airi("simulate", "sky.fits", "-o", "out").assert_refused("is a folder")
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == before


def test_a_truncated_uvfits_file_is_refused(airi):
    Path("cut").write_bytes(shared("visibilities/vla_3c273.uvfits").read_bytes()[:200_000])
    airi("image", "cut", "-o", "out").assert_refused("truncated")


def test_inspect_counts_and_plots(airi, simulated):
    done = airi("inspect", simulated(), "-o", "uv.png")
    assert "24,192 visibilities" in done.out
    assert "--size 64x48" in done.out
    assert Path("uv.png").read_bytes().startswith(b"\x89PNG")


def test_demo(airi):
    assert "logSNR" in airi("demo", "--size", 128).out
    assert json.loads(Path("outputs/demo/summary.json").read_text())["snr"] > 25


@pytest.mark.slow
def test_check_takes_weights_and_onnx_shelves(airi):
    assert airi("export", "stable", "-o", "shelf").status == 0
    for denoiser in ("stable", "shelf"):
        assert airi("check", denoiser, "--patches", 2, "--size", 32, "--iterations", 5).status == 0
        report = json.loads(Path("outputs/check/check.json").read_text())
        assert len(report["snr"]) == 5
        assert 0.9 < report["patch_norm_95"] < 1.3


@pytest.mark.parametrize(
    "method",
    [pytest.param(name, marks=[needs_wsclean] * (name == "wsclean")) for name in METHODS],
)
def test_every_method_makes_an_image_through_the_command(airi, simulated, method):
    brief = ["--iterations", 20] * (method in ("airi-fb", "usara", "sara"))
    done = airi("image", simulated(), "-o", "out", "--method", method, *brief)
    assert done.status == 0, done.err
    assert {path.name for path in Path("out").iterdir()} == FILES
    model = fits.getdata("out/model.fits")[0, 0]
    assert np.unravel_index(model.argmax(), model.shape) == (12, 45)


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("--tolerance=nan --method=usara", "tolerance"),
        ("--iterations=1000000000000", "iterations"),
        ("--multiple=inf", "multiple"),
        ("--device=meta", "device meta"),
        ("--noise=nan", "noise"),
        ("--noise=loud", "noise"),
        ("--weighting=briggs --robust=nan", "robust"),
        ("--uncertainty=-1", "uncertainty"),
        ("--uncertainty=1000000", "uncertainty"),
        ("--size=4", "size"),
        ("--method=wsclean --time-limit=1e300", "time_limit"),
        ("--method=wsclean --preset=paper --weighting=natural", "--weighting natural"),
    ],
)
def test_a_bad_setting_is_named_before_any_file_is_read(airi, option, cause):
    airi("image", "absent.h5", "-o", "out", *option.split()).assert_refused(cause)


@pytest.mark.parametrize(
    "option", ["--seed=-1", "--tile=0", "--tile=10000000", "--floor=nan", "--validation=1"]
)
def test_prepare_names_a_bad_setting(airi, option):
    airi("prepare", ".", "-o", "db.h5", option).assert_refused(option[2:].split("=")[0])


@pytest.mark.parametrize(
    "option",
    ["--cell=0.4", "--cell=0asec", "--size=big", "--channels=5-2", "--uv-range=5:2", "--beam=1"],
)
def test_a_malformed_option_gets_one_line(airi, capfd, option):
    with pytest.raises(SystemExit, match="2"):
        airi("image", "vis", "-o", "out", option)
    (line,) = capfd.readouterr().err.splitlines()
    assert option.split("=")[0] in line


def test_only_debug_shows_a_traceback(airi, monkeypatch):
    assert "Traceback" in airi("--debug", "inspect", "absent.ms").err
    monkeypatch.setattr("airi_lightning.cli.options.read_input", lambda _: 1 / 0)
    assert "Traceback" in airi("inspect", "absent.ms", "--debug").err
    airi("inspect", "absent.ms").assert_refused("ZeroDivisionError")


def test_a_matlab_file_without_a_frequency_asks_for_one(airi, rng):
    u, v = rng.normal(0, 100, (2, 300))
    savemat("old.mat", {"y": 1 + rng.normal(0, 0.01, 300) + 0j, "u": u, "v": v})
    command = "image", "old.mat", "-o", "out", "--size", 32
    airi(*command).assert_refused("--frequency")
    assert airi(*command, "--frequency", "1.4GHz").status == 0
    assert fits.getheader("out/model.fits")["CRVAL3"] == 1.4e9
