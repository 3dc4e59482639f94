"""What is replaced stays whole until its replacement is, and weights say where they came from."""

import hashlib
import json
import resource
import signal
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import safetensors
import torch
from PIL import Image

from airi_lightning import DenoiserModule, Usara

TRAIN = ("train", "recipe=smoke", "logger=csv", "trainer.enable_progress_bar=false", "output=run")
TRAIN += ("network=dncnn", "network.depth=2", "data.steps_per_epoch=1", "data.patch=16")
TRAIN += ("data.skies.procedural_count=1", "+trainer.limit_val_batches=0")
EVALUATE = ("evaluate", "output=out", "observation.size=32", "observation.hours=0.1", "logger=csv")
EVALUATE += ("method=usara", "method.iterations=2")


def contents(folder):
    files = [path for path in Path(folder).rglob("*") if path.is_file()]
    return {str(path): path.read_bytes() for path in files}


def history(file="run/weights.safetensors"):
    return json.loads(safetensors.safe_open(file, "np").metadata()["airi"])["history"]


@contextmanager
def files_limited_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_a_forced_run_leaves_the_old_one_whole_until_it_ends(airi, monkeypatch):
    assert airi(*TRAIN, "keep_best=train/loss").status == 0
    old, forced, epochs = contents("run"), (*TRAIN, "seed=1", "--force"), []

    def interrupt(module, *_):
        epochs.append(module.current_epoch)
        if epochs == [0, 1]:
            signal.raise_signal(signal.SIGINT)

    with files_limited_to(6000):  # Enough for run.json, and not for a checkpoint.
        airi(*forced).assert_refused("is full")
    monkeypatch.setattr(DenoiserModule, "on_train_batch_start", interrupt)
    stopped = airi(*forced)
    assert (stopped.status, stopped.err.strip()) == (130, "airi: error: interrupted")
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert old.items() <= contents("run").items()
    assert "Already trained" in airi(*TRAIN, "keep_best=train/loss").out
    assert airi(*forced).status == 0
    assert epochs == [0, 1, 1]
    assert history()[-1]["seed"] == 1
    left = {path.name for path in Path("run").iterdir()}
    assert left == {"last.ckpt", "logs", "run.json", "weights.safetensors"}
    assert "Already trained" in airi(*TRAIN, "seed=1").out


def test_a_kill_while_the_files_move_is_made_good_by_the_next_command(airi, monkeypatch):
    assert airi(*TRAIN).status == 0
    move = Path.replace

    def killed(path, target):
        if target == Path("run/weights.safetensors").absolute():
            raise KeyboardInterrupt
        return move(path, target)

    with monkeypatch.context() as patched:
        patched.setattr(Path, "replace", killed)
        assert airi(*TRAIN, "seed=1", "--force").status == 130
    assert "Already trained" in airi(*TRAIN, "seed=1").out
    assert history()[-1]["seed"] == 1


def test_a_run_is_still_known_after_a_class_of_ours_has_moved(airi):
    assert airi(*TRAIN).status == 0
    record = Path("run/run.json")
    record.write_text(record.read_text().replace("training.datamodules.", "elsewhere."))
    assert "Already trained" in airi(*TRAIN).out


def test_a_forced_evaluation_that_fails_keeps_the_result(airi, monkeypatch):
    assert airi(*EVALUATE).status == 0
    old = contents("out/results")
    with monkeypatch.context() as patched:
        patched.setattr(Usara, "__call__", lambda *_: 1 / 0)
        airi(*EVALUATE, "--force").assert_refused("ZeroDivisionError")
    assert contents("out/results") == old
    old = contents("out")
    with files_limited_to(5000):
        for command in ((*EVALUATE, "--force"), ("report", "out")):
            airi(*command).assert_refused("is full")
    assert contents("out") == old


@pytest.fixture
def prepare(rng):
    Path("pictures").mkdir()
    for name in "ab":
        Image.fromarray(rng.integers(0, 255, (32, 32), np.uint8)).save(f"pictures/{name}.png")
    return "prepare", "pictures", "-o", "made/db.h5", "--tile", 32, "--floor", 0


def test_a_full_disk_keeps_the_old_database_and_export(airi, prepare):
    assert airi(*prepare).status == airi("export", "dncnn-l1", "-o", "made").status == 0
    old = contents("made")
    with files_limited_to(5000):
        for command in (prepare, ("export", "dncnn-l2", "-o", "made")):
            airi(*command).assert_refused("is full")
    assert contents("made") == old


def test_weights_record_every_run_behind_them(airi, prepare):
    assert airi(*prepare).status == 0
    database = Path("made/db.h5").absolute()
    first = (*TRAIN, f"database={database}", "seed=3")
    assert airi(*first).status == 0
    stored = torch.load("run/last.ckpt")
    stored["airi"]["history"][0]["training_seconds"] = 1000.0
    torch.save(stored, "run/last.ckpt")
    assert airi(*first, "trainer.max_epochs=3").status == 0
    assert airi(*TRAIN, "model.initial_weights=run", "output=next").status == 0
    one, two = history("next/weights.safetensors")
    assert [one] == history()
    assert (one["recipe"], one["seed"], one["epochs"], two["seed"]) == ("smoke", 3, 3, 0)
    assert 0 < two["training_seconds"] < 1000 < one["training_seconds"]
    assert one["database_sha256"] == hashlib.sha256(database.read_bytes()).hexdigest()
    assert two["database_sha256"] is None
    assert str(database.parent) not in json.dumps(one)
