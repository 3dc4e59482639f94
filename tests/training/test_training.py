import csv
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from support import ROOT

from airi_lightning import load_denoiser
from airi_lightning.networks.weights import load_network

SMOKE = ("train", "recipe=smoke", "logger=csv", "trainer.enable_progress_bar=false")
COMMAND = (sys.executable, "-m", "airi_lightning")
TWO_RANKS = ("trainer=ddp", "trainer.devices=2", "trainer.accelerator=cpu")
COMPARISON = (
    "callbacks=comparison",
    "callbacks.comparison.cases=[{sky:procedural-0,size:32,hours:0.1},{sky:points-0,size:32,hours:0.1}]",
    "callbacks.comparison.baselines=[usara]",
    "callbacks.comparison.iterations=3",
)
SMALL = {
    "denoiser": ["data.patch=24"],
    "unrolled": ["model.initial_weights=null", "data.observed_patch=24", "model.fast_steps=[3,4]"],
    "fixed point": ["model.initial_weights=null", "data.observed_patch=24", "model.stretch=1"],
    "unet": ["network.width=2", "data.observation.size=32", "data.observation.hours=0.05"],
}


def logged(folder, column):
    rows = [
        row
        for path in sorted(Path(folder).glob("logs/*/metrics.csv"))
        for row in csv.DictReader(path.read_text().splitlines())
    ]
    return [float(row[column]) for row in rows if row.get(column)]


def weights(source):
    return torch.cat([p.flatten() for p in load_network(source).network.parameters()])


@pytest.mark.parametrize(
    "recipe", sorted(p.stem for p in (ROOT / "conf" / "recipe").glob("*.yaml"))
)
def test_every_recipe_trains(airi, recipe):
    kind = (
        "unet"
        if "unet" in recipe
        else "unrolled"
        if recipe in ("compact", "stable", "guided")
        else "fixed point"
        if recipe.startswith("stable-")
        else "denoiser"
    )
    short = ["trainer.max_epochs=1", "data.steps_per_epoch=1", "data.batch_size=1", "sigma=1e-4"]
    short += ["data.validation_samples=1", "callbacks=none", "logger=csv", *SMALL[kind]]
    short += ["~callbacks.comparison"] * recipe.startswith("paper-l")
    short += ["data.workers=0"]
    short += ["model.jacobian_start=0"] * (kind != "unet")
    assert airi("train", f"recipe={recipe}", "output=run", *short).status == 0
    assert weights("run").isfinite().all()


@pytest.mark.parametrize("loss", ["l1", "l2"])
def test_training_learns_to_denoise(airi, loss):
    settings = ("data.steps_per_epoch=40", "data.skies.gain=[0.01,0.1]", "model.learning_rate=1e-2")
    assert airi(*SMOKE, *settings, f"model.loss={loss}", "output=run").status == 0
    flat = torch.full((32, 32), 20.0)
    assert (load_denoiser("run")(flat + torch.randn(32, 32), 1) - flat).std() < 0.5
    assert all(
        len(logged("run", f"val/{name}")) == 2 for name in ("loss", "snr", "log_snr", "jacobian")
    )


@pytest.mark.slow
def test_the_penalty_lowers_the_jacobian_norm(airi):
    start = ("network.width=32", "model.initial_weights=compact", "model.power_iterations=6")
    start += ("model.learning_rate=3e-4", "model.linear_steps=0")
    assert airi(*SMOKE, "-m", *start, "model.kappa=0,1", "output=runs").status == 0
    free, held = (logged(f"runs/model.kappa-{kappa}", "val/jacobian")[-1] for kappa in (0, 1))
    assert held < free - 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stop", "status", "ranks"),
    [(signal.SIGKILL, -9, ()), (signal.SIGTERM, 143, ()), (signal.SIGTERM, 143, TWO_RANKS)],
    ids=["kill", "terminate", "terminate-ddp"],
)
def test_a_stopped_run_resumes_to_the_weights_of_an_uninterrupted_one(airi, stop, status, ranks):
    settings = (
        "trainer.max_epochs=5",
        "model.kappa=0.1",
        "model.jacobian_start=1",
        "model.averaging=0.9",
    )
    command = [*COMMAND, *SMOKE, *settings, *ranks]
    with subprocess.Popen([*command, "output=stopped"], start_new_session=True) as process:
        while process.poll() is None and not Path("stopped/last.ckpt").exists():
            time.sleep(0.02)
        os.killpg(process.pid, stop)
    assert process.returncode == status
    assert not Path("stopped/weights.safetensors").exists()
    for output in ("stopped", "whole"):
        assert airi(*SMOKE, *settings, *ranks, f"output={output}").status == 0
    assert torch.equal(weights("stopped"), weights("whole"))


def test_a_nan_stops_the_run_and_spoils_no_checkpoint(airi, monkeypatch):
    from airi_lightning.training.modules import DenoiserModule

    monkeypatch.setattr(
        DenoiserModule, "penalty", lambda m, _: torch.nan if m.global_step > 10 else 0
    )
    airi(*SMOKE, "output=run").assert_refused("not finite at step 11")
    assert weights("run/last.ckpt").isfinite().all()
    assert not Path("run/weights.safetensors").exists()


def test_a_finished_run_is_kept_extended_or_protected(airi):
    output = "output=é, a=${1} (it's)"
    assert airi(*SMOKE, output).status == 0
    before = weights(output[7:])
    assert "Already trained" in airi(*SMOKE, output).out
    airi(*SMOKE, output, "model.loss=l2").assert_refused("model.loss")
    assert torch.equal(weights(output[7:]), before)
    assert airi(*SMOKE, output, "trainer.max_epochs=3").status == 0
    assert len(logged(output[7:], "val/loss")) == 3


@pytest.mark.slow
def test_the_callback_scores_beside_cached_baselines_and_chooses_the_best(airi):
    score = "imaging/airi-fb/log_snr"
    done = airi(*SMOKE, *COMPARISON, f"keep_best={score}", "logger=wandb", "output=run")
    assert done.status == 0, done.err
    assert len(set(logged("run", score))) == 2
    assert len(set(logged("run", "imaging/usara/snr"))) == 1
    assert len(list(Path("run/baselines/results").glob("*.json"))) == 2
    checkpoint = torch.load("run/best.ckpt", weights_only=True)
    assert logged("run", score)[checkpoint["epoch"]] == max(logged("run", score))
    assert torch.equal(weights("run"), weights("run/best.ckpt"))
    assert list(Path("run").glob("wandb/offline-run-*/files/media/images/imaging/*.png"))
    assert list(Path("run").glob("wandb/offline-run-*/files/media/table/imaging/*.json"))


def test_a_sweep_of_sigma_makes_a_shelf_with_one_wandb_run_a_job(airi):
    assert airi(*SMOKE, "-m", "multiple=0.5,1", "logger=wandb", "output=shelf").status == 0
    assert [level.trained_sigma for level in load_denoiser("shelf").levels] == [5e-5, 1e-4]
    assert len(list(Path("shelf").glob("*/wandb/offline-run-*"))) == 2


@pytest.mark.slow
def test_two_ranks_in_a_multirun():
    Path("probe.py").write_text(PROBE)
    probe = "+callbacks.probe._target_=probe.Probe"
    command = [*COMMAND, *SMOKE, "-m", *TWO_RANKS, *COMPARISON, probe, "model.kappa=0,0.1"]
    done = subprocess.run([*command, "logger=wandb", "output=runs"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Weights:") == 2
    for run in Path("runs").glob("model.kappa-*"):
        first, second = (json.loads((run / f"rank{rank}.json").read_text()) for rank in (0, 1))
        assert not set(first["noise"]) & set(second["noise"])
        assert len(set(first["noise"])) == 16
        assert first["weights"] == second["weights"]
        assert (first["cases"], second["cases"]) == ([0], [1])
        assert len(list(run.glob("logs/*"))) == len(list(run.glob("wandb/offline-run-*"))) == 1


@pytest.mark.slow
def test_the_unet_trains_on_two_ranks_in_mixed_precision(airi):
    short = ("trainer.max_epochs=1", "data.steps_per_epoch=2", "data.validation_samples=2")
    mixed = ("trainer.precision=bf16-mixed", "data.observation.pointings=1", "logger=csv")
    done = airi("train", "recipe=unet", *TWO_RANKS, *SMALL["unet"], *short, *mixed, "output=run")
    assert done.status == 0, done.err
    assert load_network("run").card["trained_on"]["hours"] == [0.05]


PROBE = """
import json, pathlib, pytorch_lightning as pl

class Probe(pl.Callback):
    noise = ()

    def on_train_batch_start(self, trainer, module, batch, index):
        self.noise += (float((batch.degraded - batch.clean).sum()),)

    def on_train_end(self, trainer, module):
        seen = {
            "noise": self.noise,
            "weights": [p.sum().item() for p in module.parameters()],
            "cases": [k for c in trainer.callbacks for k in getattr(c, "_benches", ())],
        }
        path = pathlib.Path(trainer.default_root_dir, f"rank{trainer.global_rank}.json")
        path.write_text(json.dumps(seen))
"""
