"""Long runs: SLURM's time limit, W&B across restarts, and the paper's settings."""

import os
import re
import signal
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import CSVLogger
from support import ROOT

from airi_lightning.training import fitting

TINY = ("network=dncnn", "network.depth=2", "network.width=2", "data.patch=16")
SHORT = ("data.steps_per_epoch=1", "data.batch_size=1", "+trainer.limit_val_batches=0")
TRAIN = ("train", "recipe=smoke", *TINY, *SHORT, "trainer.enable_progress_bar=false", "output=run")


def watch(monkeypatch, hook):
    """Call `hook(trainer)` before each step of training."""
    monkeypatch.setattr(
        fitting._RunKeeper, "on_train_batch_start", lambda _, trainer, *__: hook(trainer)
    )


def test_slurms_warning_requeues_the_job_which_then_resumes(airi, monkeypatch):
    Path("scontrol").write_text('#!/bin/sh\necho "$@" >asked\n')
    Path("scontrol").chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path.cwd()}:{os.environ['PATH']}")
    job = {"NTASKS": 1, "JOB_ID": 77, "JOB_NAME": "a", "PROCID": 0, "LOCALID": 0, "NODEID": 0}
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    script = (ROOT / "experiments" / "train.sbatch").read_text()
    warning = signal.Signals[re.search(r"#SBATCH --signal=(\w+)@", script)[1]]
    statuses, epochs = [], []
    monkeypatch.setattr(CSVLogger, "finalize", lambda _, status: statuses.append(status))
    watch(monkeypatch, lambda trainer: trainer.current_epoch and signal.raise_signal(warning))
    with pytest.raises(SystemExit, match="143"):
        airi(*TRAIN, "logger=csv")
    assert Path("asked").read_text() == "requeue 77\n"
    assert statuses[0] == "finished"
    assert [path.name for path in Path("run").glob("*.ckpt")] == ["last.ckpt"]
    watch(monkeypatch, lambda trainer: epochs.append(trainer.current_epoch))
    assert airi(*TRAIN, "logger=csv").status == 0
    assert epochs == [1]


def test_an_online_run_keeps_its_id_until_it_is_trained_afresh(airi, monkeypatch):
    ids = []

    def stand_in(_log_weights, **arguments):
        ids.append(arguments["id"])
        return pl.loggers.logger.DummyLogger()

    monkeypatch.setenv("WANDB_MODE", "offline")  # So that it is put back.
    monkeypatch.setattr("airi_lightning.training.loggers._JobWandbLogger", stand_in)
    monkeypatch.setattr(fitting, "log_weights", lambda *_: None)
    for more in (["trainer.max_epochs=1"], [], ["--force"]):
        done = airi(*TRAIN, "logger.mode=online", *more)
        assert done.status == 0, done.err
    assert ids[0] == ids[1] != ids[2]


@pytest.mark.parametrize("recipe", ["paper-l1", "paper-l2", "paper-unet"])
def test_the_papers_recipes_add_nothing_to_plain_adam_in_float32(airi, monkeypatch, recipe):
    seen = []

    def note(trainer):
        (group,), draw = trainer.optimizers[0].param_groups, trainer.datamodule.draw
        seen.append((group["lr"], tuple(group["betas"]), draw.skies.exponents))
        assert not trainer.gradient_clip_val
        assert not torch.backends.cudnn.allow_tf32

    watch(monkeypatch, note)
    observed = ("network.width=2", "data.observation.size=32", "data.observation.hours=0.05")
    small = observed if recipe == "paper-unet" else TINY[1:]
    settings = ("trainer.max_epochs=2", "callbacks=none", "logger=csv", "sigma=2.9e-4")
    done = airi("train", f"recipe={recipe}", *small, *SHORT, *settings)
    assert done.status == 0, done.err
    assert seen == [(1e-4, (0.9, 0.999), (1e3, 1e3))] * 2
    assert torch.backends.cudnn.allow_tf32
