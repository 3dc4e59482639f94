import csv
import json
import shutil
from pathlib import Path

import pytest
from astropy.io import fits
from support import ROOT, two_blobs

from airi_lightning.cli.hydra.sweeps import plan
from airi_lightning.evaluation.cases import Case
from airi_lightning.evaluation.summary import summarise
from airi_lightning.networks.weights import locate

SMALL = ("evaluate", "output=out", "observation.size=32", "observation.hours=0.2", "logger=csv")
EXPERIMENTS = sorted(path.stem for path in (ROOT / "conf" / "experiment").glob("*.yaml"))


def rows(path="out/results.csv"):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8").splitlines()))


@pytest.mark.slow
@pytest.mark.parametrize("experiment", EXPERIMENTS)
def test_each_smoke_grid_runs_and_the_larger_grids_compose(airi, experiment):
    done = airi("evaluate", f"experiment={experiment}", "grid=smoke", "output=out", "logger=csv")
    assert done.status == 0, done.err
    assert max(float(row["snr"]) for row in rows()) > 10
    assert ("data:image/png" in Path("out/report.html").read_text()) == (
        experiment in ("heuristic", "comparison", "general")
    )
    for grid in ("cpu", "paper"):
        narrowed = ["observation.pointing=0", "observation.hours=4", "multiple=1"]
        narrowed += ["observation.isnr_db=30", "sky=points-0"]
        assert plan("evaluate", [f"experiment={experiment}", f"grid={grid}", *narrowed], False)


@pytest.mark.parametrize(
    "method", sorted(p.stem for p in (ROOT / "conf" / "method").glob("*.yaml"))
)
def test_every_method_config_runs(airi, method):
    if method.startswith("wsclean") and not shutil.which("wsclean"):
        pytest.skip("wsclean is not installed")
    limit = [] if method == "unet" else ["method.iterations=3"]
    assert airi(*SMALL, f"method={method}", *limit).status == 0
    assert len(rows()) == 1


@pytest.mark.slow
def test_a_rerun_does_only_what_is_missing_or_changed(airi):
    shutil.copy(locate("dncnn-l1"), "mine")
    sweep = (*SMALL, "-m", "multiple=0.5,1", "method.denoiser=mine")
    assert "2 of 2" in airi(*sweep).out
    first = rows()
    Path("out/results", f"{first[0]['key']}.json").unlink()
    assert "not run" in airi("report", "out").err
    assert "1 of 2" in airi(*sweep).out
    assert rows()[0]["snr"] == first[0]["snr"]
    assert "0 of 2" in airi(*sweep).out
    shutil.copy(locate("dncnn-l2"), "mine")
    assert "2 of 2" in airi(*sweep).out
    assert len(rows()) == 2
    assert rows()[0]["weights_sha256"] != first[0]["weights_sha256"]


def test_methods_share_one_set_up_and_one_noise(airi, monkeypatch):
    built, original = [], Case.problem
    monkeypatch.setattr(Case, "problem", lambda *a: built.append(a) or original(*a))
    assert airi(*SMALL, "-m", "method=airi,usara", "observation.pointing=0,1").status == 0
    records = [json.loads(path.read_text()) for path in Path("out/results").glob("*.json")]
    assert (len(records), len(built), len({r["noise_seed"] for r in records})) == (4, 2, 2)


def test_a_failed_case_stops_no_other_and_is_named(airi):
    Path("skies").mkdir()
    fits.writeto("skies/=1+1 <b>é, $x$.fits", two_blobs())
    Path("skies/broken.fits").write_text("no")
    done = airi(*SMALL, "skies=skies")
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert done.status == 1
    assert "broken" in done.err
    assert "broken" in page
    assert "&lt;b&gt;" in page
    assert "<b>" not in page
    assert [row["sky"] for row in rows()] == ["'=1+1 <b>é, $x$"]


def test_a_comparison_goes_on_without_wsclean(airi, monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert airi(*SMALL, "-m", "method=wsclean,airi").status == 0
    assert "wsclean is not installed" in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_launchers_run_every_case_with_a_wandb_run_each(airi, launcher):
    sweep = ("-m", "observation.pointing=0,1", "logger=wandb", f"hydra/launcher={launcher}")
    done = airi(*SMALL, *sweep)
    assert done.status == 0, done.err
    assert len(rows()) == len(list(Path("out").glob("wandb/offline-run-*"))) == 2


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("method=clean", "Could not find"),
        ("observation.hour=1", "observation.hour"),
        ("multiple=-1", "positive"),
        ("multiple=1,2", "needs -m"),
        ("skies=nowhere", "no such"),
        ("hydra/launcher=nothing", "Could not find"),
    ],
)
def test_a_bad_setting_gets_one_line(airi, override, cause):
    airi(*SMALL, override).assert_refused(cause)


def test_the_interval_is_students():
    (row,) = summarise([{"method": "a", "snr": value} for value in (1.0, 2.0, 3.0)], ["method"])
    assert (row["snr"], row["snr_95"]) == pytest.approx((2, 4.3027 / 3**0.5), rel=1e-4)
