import re
import time
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pytest
from astropy.io import fits
from support import blob, problem_of, two_blobs

from airi_lightning import AiriForwardBackward, read_results
from airi_lightning.evaluation.costs import time_split
from airi_lightning.evaluation.galleries import Gallery, gallery_rows, zoom_windows
from airi_lightning.networks.weights import load_network, weights_bytes

SMALL = ("evaluate", "-m", "output=out", "observation.size=32", "logger=csv")


def linked(page):
    addresses = re.findall(r'href="([^"]*)"', Path(page).read_text(encoding="utf-8"))
    return {(Path(page).parent / unquote(address)).resolve() for address in addresses}


@pytest.mark.slow
def test_one_command_draws_every_figure_and_the_report_links_every_image(airi):
    fits.writeto("a $b#.fits", two_blobs((32, 64)))
    sweep = ("skies='a $b#.fits'", "observation.hours=0.1,0.2", "method.iterations=3")
    assert airi(*SMALL, *sweep).status == 0
    done = airi("figures", "out")
    assert done.status == 0, done.err
    grids = [f"a__b_-{kind}" for kind in ("images", "zoom-bright", "zoom-faint", "residuals")]
    names = ["coverages", "database", "time-split", "curves-hours", *grids]
    drawn = {path.name for path in Path("out/figures").glob("*.p*")}
    assert drawn == {f"{name}.{suffix}" for name in names for suffix in ("png", "pdf")}
    images = {p.resolve() for p in Path("out").glob("*/*") if p.suffix in (".png", ".pdf", ".fits")}
    assert airi("report", "out", "-o", "elsewhere").status == 0
    assert linked("out/report.html") == linked("elsewhere/report.html") == images


def test_a_folder_without_results_is_refused(airi):
    Path("empty").mkdir()
    done = airi("figures", "empty")
    assert (done.status, "holds no results" in done.err) == (1, True)


def test_zooms_find_the_bright_and_the_faint_source():
    windows = zoom_windows(blob((64, 96), (2, 90)) + 3e-3 * blob((64, 96), (40, 20), 4))
    for name, pixel in (("bright", (2, 90)), ("faint", (40, 20))):
        assert all(s.start <= at < s.stop for s, at in zip(windows[name], pixel, strict=True))
        assert [s.stop - s.start for s in windows[name]] == [16, 16]


def test_a_grid_puts_each_case_under_its_own_setting():
    common = {"sky": "s", "variant": "", "pointing": 0, "tau": None, "snr": 1.0, "log_snr": None}
    cases = [("A", 2.0, 4), ("A", 1.0, 8), ("A", 1.0, 4), ("B", 2.0, 4), ("C", None, 4)]
    rows = [
        {**common, "method": method, "multiple": multiple, "hours": hours, "key": key}
        for key, (method, multiple, hours) in enumerate(cases)
    ]
    images = {k: {"truth": np.eye(8), "estimate": np.full((8, 8), k / 8)} for k in range(5)}
    ((along, shown),) = gallery_rows(rows, ["sky", "hours", "pointing"])
    panels = Gallery(shown, along, images).estimates().axes[1:9]
    found = [8 * axes.images[0].get_array().max() if axes.images else None for axes in panels]
    assert found == [2, 0, None, None, 3, None, 4, 4]


def test_the_split_gives_each_part_its_own_time(monkeypatch):
    problem, clock = problem_of(two_blobs((16, 16))), [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])

    def taking(seconds, function):
        def slow(*arguments):
            clock[0] += seconds
            return function(*arguments)

        return slow

    method = AiriForwardBackward(denoiser=taking(5, lambda x, _: x), from_zero=True, iterations=4)
    assert time_split(replace(problem, operator=taking(2, problem.operator)), method) == (2, 5)


def test_a_unet_for_each_length_of_observation_is_one_method(airi):
    stored = load_network("unet")
    Path("own").write_bytes(weights_bytes(stored.network.state_dict(), stored.card | {"seed": 1}))
    sweep = ("method=unet", "observation.hours=1,2", "observation.samples_per_hour=2")
    done = airi(*SMALL, *sweep, "unets.h2=own")
    assert done.status == 0, done.err
    found = {row["hours"]: (row["variant"], row["weights_sha256"]) for row in read_results("out")}
    both = "weights=default|own"
    assert found == {1: (both, stored.sha256), 2: (both, load_network("own").sha256)}
