"""`airi evaluate` with the user's own parts, and the truth of what it keeps."""

import csv
import fcntl
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from astropy.io import fits
from scipy import stats
from support import ROOT, two_blobs

from airi_lightning import Case, psnr, read_results, snr, ssim
from airi_lightning.evaluation.summary import paired

SMALL = ("evaluate", "output=out", "observation.size=32", "observation.hours=0.1", "logger=csv")
SMALL += ("--config-dir", "conf")
OWN = (*SMALL, "method=scaled")


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


@pytest.fixture(autouse=True)
def _configs(_in_a_scratch_folder):
    write("conf/method/scaled.yaml", "_target_: own_parts.Scaled")
    write("conf/method/function.yaml", "_target_: own_parts.scaled\nlabel: Function")


def column(name):
    return [row[name] for row in read_results("out")]


def test_a_sweep_keeps_its_images_and_takes_new_metrics_without_a_rerun(airi, monkeypatch):
    assert airi(*OWN, "-m", "method.gain=1,2").status == 0
    monkeypatch.setattr(Case, "problem", None)
    assert "0 of 2" in airi(*OWN, "-m", "method.gain=1,2", "+metrics=[psnr]").out
    own = ("--metric", "own_parts.peak_error", "--metric", "own_parts.residual_rms")
    assert airi("report", "out", *own).status == 0
    pandas = pytest.importorskip("pandas")
    table, truth = pandas.read_csv("out/results.csv"), Case(sky="procedural-0", size=32).truth
    assert list(table.variant) == ["gain=1", "gain=2"]
    models = [fits.getdata(f"out/{name}").squeeze() for name in table.model_fits]
    assert models[1] == pytest.approx(2 * models[0])
    for row, model in zip(table.itertuples(), models, strict=True):
        residual, header = fits.getdata(f"out/{row.residual_fits}", header=True)
        error = model - truth
        expected = snr(model, truth), -10 * np.log10(np.mean(error**2)), np.abs(error).max()
        assert (row.snr, row.psnr, row.peak_error) == pytest.approx(expected, rel=1e-4)
        assert row.residual_rms == pytest.approx(residual.std(), rel=1e-4)
        assert header["BUNIT"] == "JY/BEAM"
    assert "peak_error" in Path("out/report.html").read_text()


def test_ssim_and_psnr_of_flat_images_have_their_closed_forms():
    one, half = np.ones((16, 16)), np.full((16, 16), 0.5)
    assert ssim(half, one) == pytest.approx((1 + 1e-4) / (1.25 + 1e-4))
    assert psnr(half, one) == pytest.approx(20 * np.log10(2))


def test_a_failing_metric_is_named_and_costs_no_result(airi):
    assert airi(*OWN, "metrics=[snr,{_target_:torchmetrics.MeanSquaredError},psnr]").status == 0
    assert column("MeanSquaredError") == pytest.approx([10 ** (-column("psnr")[0] / 10)], rel=1e-4)
    done = airi(*OWN, "metrics={bad:own_parts.broken,good:{_target_:own_parts.peak_error}}")
    done.assert_refused("metric bad: ZeroDivisionError")
    assert column("good")[0] > 0


def test_edited_code_and_force_rerun_but_an_unrelated_edit_does_not(airi, monkeypatch):
    write("conf/method/edited.yaml", "_target_: edited.Mine")
    monkeypatch.syspath_prepend(".")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def run(gain, more="", *flags):
        write(
            "edited.py",
            f"import own_parts\ndef gain(): return {gain}\nclass Mine:\n"
            f"    def __call__(self, p, on_step): return own_parts.Scaled(gain())(p)\n{more}",
        )
        done = airi(*SMALL, "method=edited", *flags)
        del sys.modules["edited"]
        return done.out[0], *column("flux_ratio")

    ran, flux = run(1)
    assert run(1, "def a_new_metric(): pass") == ("0", flux)
    assert run(1, "", "--force") == (ran, flux) == ("1", flux)
    assert run(2.0) == ("1", pytest.approx(2 * flux))


def test_skies_of_one_name_get_a_row_each_with_their_own_size(airi):
    for folder, shape in (("A", (32, 48)), ("B", (64, 64))):
        Path(folder).mkdir()
        fits.writeto(f"{folder}/sky.fits", two_blobs(shape))
    for skies in ("A,B", "A"):
        assert airi(*OWN, "-m", f"skies={skies}", "observation.size=512").status == 0
        assert sorted(zip(column("sky"), column("size"), strict=True)) == [
            ("A/sky", 48),
            ("B/sky", 64),
        ]
    (summary,) = csv.DictReader(Path("out/summary.csv").read_text().splitlines())
    assert summary["cases"] == "2"
    Path("A").rename("C")
    assert "0 of 1" in airi(*OWN, "skies=C", "observation.size=512").out
    assert sorted(column("sky")) == ["B/sky", "C/sky"]


def test_two_values_of_an_interpolated_denoiser_get_a_row_each(airi):
    sweep = ("-m", "method=airi-fb-l1", "l1.denoiser=dncnn-l1,dncnn-l2", "method.iterations=2")
    assert airi(*SMALL, *sweep).status == 0
    assert column("variant") == [f"denoiser=dncnn-l{k} iterations=2 from_zero=True" for k in (1, 2)]
    assert len(set(column("snr"))) == 2


def test_a_setting_goes_to_the_methods_that_have_it(airi):
    settings = ("method.denoiser=dncnn-l1", "method.published_period=10", "method.iterations=2")
    done = airi(*SMALL, "-m", "method=airi,usara,function", "multiple=0.5", *settings)
    assert done.status == 0, done.err
    records = [json.loads(Path(f"out/results/{key}.json").read_text()) for key in column("key")]
    ours, function, theirs = (record["config"]["method"] for record in records)
    assert (ours["denoiser"], theirs["published_period"]) == ("dncnn-l1", 10)
    assert function == {"name": "scaled", "multiple": 0.5}
    write("conf/method/typo.yaml", "_target_: own_parts.Scaled\niterations: 3")
    airi(*SMALL, "-m", "method=typo,unet,airi").assert_refused("no setting of Scaled")


@pytest.mark.parametrize("damaged", [".png", "-model.fits", ".json"])
def test_a_truncated_file_is_survived_by_the_report_and_redone_by_the_sweep(airi, damaged):
    assert airi(*OWN).status == 0
    path = Path(f"out/results/{column('key')[0]}{damaged}")
    size = path.write_bytes(path.read_bytes()[:200])
    done = airi("report", "out")
    assert done.status == 0
    assert (path.name in done.err) == (damaged != "-model.fits")
    assert "1 of 1 cases to run" in airi(*OWN).out
    assert path.stat().st_size > size


def test_a_paired_interval_shows_the_method_and_not_the_skies():
    skies, gains = [10.0, 30.0, 20.0, 99.0], [1.0, 1.2, 0.9]
    rows = [{"method": "base", "sky": k, "snr": value} for k, value in enumerate(skies)]
    rows += [{"method": "mine", "sky": k, "snr": skies[k] + g} for k, g in enumerate(gains)][::-1]
    _, mine = paired(rows, ["sky"])
    low, high = stats.ttest_rel(np.add(skies[:3], gains), skies[:3]).confidence_interval()
    assert (mine["method"], mine["reference"], mine["cases"]) == ("mine", "base", 3)
    assert (mine["snr"] - mine["snr_95"], mine["snr"] + mine["snr_95"]) == pytest.approx(
        (low, high)
    )


def test_an_own_experiment_sweeps_by_hydras_own_keys_and_is_reported_in_pairs(airi):
    experiment = {"procedural_skies": 2, "multiple": 0.5, "reference": "function"}
    experiment["hydra"] = {
        "sweep": {"dir": "out"},
        "sweeper": {"params": {"method": "scaled,function"}},
    }
    write("more/experiment/mine.yaml", f"# @package _global_\n{yaml.safe_dump(experiment)}")
    done = airi(*SMALL, "output=null", "hydra.searchpath=[file://more]", "experiment=mine")
    assert done.status == 0, done.err
    scores, table = column("snr"), csv.DictReader(Path("out/paired.csv").read_text().splitlines())
    (row,) = (row for row in table if row["method"] == "Scaled")
    assert float(row["snr"]) == pytest.approx((sum(scores[2:]) - sum(scores[:2])) / 2, rel=1e-4)
    assert "Against Function" in Path("out/report.html").read_text()
    assert Path("out/differences.png").exists()


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("observation.isnr_db=abc", "isnr_db"),
        ("observation.hours=null", "hours"),
        ("observation=null", "observation must be one of"),
        ("method.gian=2", "nothing reads method.gian"),
        ("multiple=2", "nothing reads method.multiple"),
        ("l1.denoiser=compact", "nothing reads the setting l1"),
        ("+metric=ssim", "nothing reads the setting metric"),
        ("metrics=[sim]", "unknown metric"),
        ("metrics={hours:psnr}", "rename"),
        ("reference=nobody", "reference must be one of Scaled"),
        ("device=meta", "device"),
    ],
)
def test_a_bad_setting_gets_one_line_and_leaves_nothing(airi, override, cause):
    airi(*OWN, override).assert_refused(cause)
    assert not Path("out").exists()


def test_a_running_sweep_refuses_a_second_but_not_a_report(airi):
    assert airi(*OWN).status == 0
    other = os.open("out/results", os.O_RDONLY)
    fcntl.flock(other, fcntl.LOCK_EX)
    airi(*OWN).assert_refused("another airi command")
    assert airi("report", "out").status == 0
    os.close(other)
    write("mine/results.csv", "mine")
    airi("report", "out", "-o", "mine").assert_refused("not written by airi")
    airi(*OWN, "output=mine").assert_refused("not written by airi")
    assert [path.read_text() for path in Path("mine").iterdir()] == ["mine"]
    write("out/plan.json", '{"format": "airi-plan", "version": 1, "trials": [{}]}')
    airi("report", "out").assert_refused("plan.json: is damaged")


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        OWN,
        ("train", "recipe=smoke", "output=out", "logger=csv", "trainer.enable_progress_bar=false"),
    ],
    ids=["evaluate", "train"],
)
def test_a_full_disk_gets_one_line_and_leaves_no_partial_file(command):
    import resource

    done = subprocess.run(
        [sys.executable, "-B", "-m", "airi_lightning", *command],
        env={**os.environ, "PYTHONPATH": str(ROOT / "tests")},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (6000, 6000)),
        capture_output=True,
        text=True,
    )
    (line,) = (line for line in done.stderr.splitlines() if "airi: warning" not in line)
    assert (done.returncode, "is full" in line) == (1, True), line
    assert not [
        p for p in Path("out").rglob("*") if p.suffix in (".ckpt", ".fits") or "partial" in p.name
    ]


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["basic", "joblib"])
def test_optuna_searches_the_multiple(airi, launcher):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    search = ("hydra/sweeper=optuna", "hydra.sweeper.n_trials=6", "hydra.sweeper.sampler.seed=0")
    search += (f"hydra/launcher={launcher}", "multiple=tag(log,interval(0.1,10))")
    done = airi(*SMALL, "-m", "method=function", "procedural_skies=2", "objective=snr", *search)
    assert done.status == 0, done.err
    means = {
        multiple: np.mean([r["snr"] for r in read_results("out") if r["multiple"] == multiple])
        for multiple in column("multiple")
    }
    found = yaml.safe_load(Path("out/search/optimization_results.yaml").read_text())
    assert (len(means), len(column("snr"))) == (6, 12)
    assert found["best_params"]["multiple"] == max(means, key=means.get)
    assert found["best_value"] == pytest.approx(max(means.values()))


@pytest.mark.slow
def test_optuna_searches_the_training_sigma(airi):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    search = ("hydra/sweeper=optuna", "hydra.sweeper.n_trials=2", "sigma=interval(1e-5,1e-3)")
    done = airi(
        "train", "-m", "recipe=smoke", "trainer.max_epochs=1", "logger=csv", "output=out", *search
    )
    assert done.status == 0, done.err
    runs = [json.loads(path.read_text()) for path in Path("out").glob("sigma-*/run.json")]
    found = yaml.safe_load(Path("out/search/optimization_results.yaml").read_text())
    assert len(runs) == 2
    assert found["best_value"] == max(run["scores"]["val/log_snr"] for run in runs)
