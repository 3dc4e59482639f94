"""`airi predict` writes the sky that the files hold now, or refuses."""

import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from point_skies import WIDTH, Source, baselines_m, direct_sum, observed

tables = pytest.importorskip("casacore.tables")

KEPT, DELETED = Source(0.21, -0.13, 1.0, -1.0), Source(-0.3, 0.27, 0.5, 0.5)
BEYOND = Source(1.63, 0.1, 60.0)  # In the first sidelobe.
BAND, PAIR = np.linspace(0.7, 1.3, 4), [(0, 0), (0.4, 0.1)]


def image(airi, *options, sources=(KEPT, DELETED), **observing):
    grid = "--size", 32, "--cell", f"{math.degrees(WIDTH / 20)}deg"
    data = observed(sources, uvw_m=baselines_m(300), **observing)
    done = airi("image", data, "-o", "out", "--field", "all", *grid, *options)
    assert done.status == 0, done.err
    return json.loads(Path("out/summary.json").read_text())


def error(airi, model, sources, fields=((0, 0),), ratios=(1.0,)):
    done = airi("predict", model, "data.ms")
    assert done.status == 0, done.err
    exact = [direct_sum(sources, field, baselines_m(300), np.array(ratios)) for field in fields]
    with tables.table("data.ms", ack=False) as table:
        return np.abs(table.getcol("MODEL_DATA")[..., 0] - np.vstack(exact)).max()


def scale(rows, factor):
    with fits.open("out/model.fits", mode="update") as units:
        units[0].data[..., rows, :] *= factor


@pytest.mark.parametrize("options", [(), ("--cube",)], ids=["band", "cube"])
def test_an_edited_model_is_predicted_as_it_stands(airi, options):
    image(airi, *options, ratios=BAND)
    scale(slice(18, None), 0)
    for model in ("out", "out/model.fits"):
        assert error(airi, model, [KEPT], ratios=BAND) < 0.01
    scale(slice(None), 0.5)
    assert error(airi, "out", [KEPT._replace(flux_jy=0.5)], ratios=BAND) < 0.01
    scale(slice(None), 0)
    assert error(airi, "out", [], ratios=BAND) == 0


@pytest.mark.parametrize(
    ("observing", "lacking"), [({"ratios": BAND}, "spectrum"), ({"fields": PAIR}, "beams")]
)
def test_a_copy_is_predicted_as_its_folder_is_or_refused(airi, observing, lacking):
    image(airi, **observing)
    shutil.copy("out/model.fits", "out/mine.fits")
    assert error(airi, "out/mine.fits", [KEPT, DELETED], **observing) < 0.01
    shutil.copy("out/model.fits", "mine.fits")
    airi("predict", "mine.fits", "data.ms").assert_refused(f"without the {lacking}")
    with fits.open("out/mine.fits", mode="update") as units:
        units[0].header["CRPIX1"] += 2
    airi("predict", "out/mine.fits", "data.ms").assert_refused("on its own grid")


def test_no_other_image_of_the_folder_passes_for_a_model(airi):
    image(airi, "--uncertainty", 1, ratios=BAND)
    others = [path for path in Path("out").glob("*.fits") if path.name != "model.fits"]
    assert len(others) == 19
    for path in others:
        shutil.copy(path, "renamed.fits")
        for given in (path, "renamed.fits"):
            airi("predict", given, "data.ms").assert_refused("not a model")
    with tables.table("data.ms", ack=False) as table:
        assert "MODEL_DATA" not in table.colnames()


def test_a_field_that_was_not_imaged_is_said_to_lack_the_outliers_fluxes(airi):
    image(airi, "--field", 0, sources=[KEPT, DELETED, BEYOND], fields=PAIR)
    assert "not imaged" not in airi("predict", "out", "data.ms").err
    assert "field(s) 1 were not imaged" in airi("predict", "out", "data.ms", "--field", "all").err


def test_a_source_beyond_a_mosaic_is_subtracted_as_each_pointing_sees_it(airi):
    summary = image(airi, sources=[KEPT, DELETED, BEYOND], fields=PAIR)
    assert summary["flux_jy"] == pytest.approx(1.5, rel=0.01)
    assert summary["residual_rms_jy"] < 1.5 * summary["thermal_rms_jy"]
    assert error(airi, "out", [KEPT, DELETED, BEYOND], PAIR) < 0.02
