import json
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from support import shared, two_blobs

from airi_lightning import ARCSEC
from airi_lightning.cli import options

FILES = {f"{name}.fits" for name in ("model", "residual", "dirty", "restored", "psf")}
FILES |= {"preview.png", "summary.json"}


@pytest.fixture
def simulated(airi):
    fits.writeto("sky.fits", two_blobs())

    def simulate(name="vis.h5"):
        assert airi("simulate", "sky.fits", "-o", name, "--samples-per-hour", 3).status == 0
        return name

    return simulate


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
        (["vis.h5", "--size", 100_000], "GB of memory"),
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


def test_check_takes_weights_and_onnx_shelves(airi):
    assert airi("export", "stable", "-o", "shelf").status == 0
    for denoiser in ("stable", "shelf"):
        assert airi("check", denoiser, "--patches", 2, "--size", 32, "--iterations", 5).status == 0
        report = json.loads(Path("outputs/check/check.json").read_text())
        assert len(report["snr"]) == 5
        assert 0.9 < report["patch_norm_95"] < 1.3


def test_quantities_parse():
    assert options.angle("0.25mas") == pytest.approx(0.25e-3 * ARCSEC)
    assert options.angle(options.format_angle(0.4 * ARCSEC)) == pytest.approx(0.4 * ARCSEC)
    assert options.frequency("4.536GHz") == options.frequency("4.536e9")
    assert options.size("640x480") == (480, 640)
    assert options.indices("0,3-5") == (0, 3, 4, 5)


@pytest.mark.parametrize("option", ["--cell=0.4", "--cell=0asec", "--size=big", "--channels=5-2"])
def test_malformed_options_are_refused(airi, option):
    with pytest.raises(SystemExit, match="2"):
        airi("image", "vis", "-o", "out", option)
