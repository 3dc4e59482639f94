"""`airi train` with the user's own parts, and the truth of what it records."""

import csv
import fcntl
import json
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import own_parts
import pytest
import torch

from airi_lightning import DenoiserModule, Skies, load_denoiser, plugins
from airi_lightning.cli.hydra.sweeps import plan
from airi_lightning.io.files import fingerprint
from airi_lightning.networks.weights import read_weights
from airi_lightning.training.runs import lasting_settings
from airi_lightning.training.transforms import exponentiate

QUICK = ("train", "recipe=smoke", "logger=csv", "trainer.enable_progress_bar=false")
QUICK += ("data.steps_per_epoch=2", "data.patch=16", "data.skies.procedural_count=1")
TINY = (*QUICK, "network=dncnn", "network.depth=2", "output=run")


def record(folder="run"):
    return json.loads(Path(folder, "run.json").read_text())


def tensors(source):
    return torch.cat([tensor.flatten() for _, tensor in sorted(read_weights(source)[1].items())])


def logged(column):
    lines = Path("run/logs/version_0/metrics.csv").read_text().splitlines()
    return [float(row[column]) for row in csv.DictReader(lines) if row[column]]


def write_configs(**files):
    for name, text in files.items():
        path = Path("my conf", *name.split("__")).with_suffix(".yaml")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return "--config-dir", "my conf"


def write_database(level, floor=1 / 64):
    with h5py.File("db.h5", "w") as file:
        file.attrs.update(format="airi-database", version=1, floor=floor)
        for split in ("train", "validation"):
            file[f"{split}/tiles"] = np.full((1, 32, 32), level, np.float32)


@pytest.mark.parametrize(
    "network",
    [
        "{_target_: own_parts.Secretive, gain: 0.25, act: {_target_: torch.nn.Softplus, beta: 2}}",
        "{_target_: own_parts.make_tiny, size: 2}",
    ],
    ids=["nested", "factory"],
)
def test_own_parts_train_from_an_own_config_folder(airi, network):
    folder = write_configs(
        network__mine=network,
        model__loss__mine="{_target_: own_parts.constant_loss, value: 3.0}",
        model__optimizer__sgd="{_target_: torch.optim.SGD, momentum: 0.5}",
    )
    chosen = ("network=mine", "model/loss=mine", "model/optimizer=sgd", "model/scheduler=cosine")
    done = airi(*QUICK, *folder, *chosen, "trainer.log_every_n_steps=1", "output=run")
    assert done.status == 0, done.err
    assert logged("train/loss") == [3] * 4
    cosine = [1.5e-3 * (1 + np.cos(np.pi * k / 4)) for k in range(4)]
    assert logged("train/learning_rate") == pytest.approx(cosine)
    state = torch.load("run/last.ckpt", weights_only=True)["optimizer_states"][0]
    assert state["param_groups"][0]["momentum"] == 0.5
    airi("export", "run", "-o", "onnx").assert_refused("--plugin own_parts")
    assert airi("export", "run", "-o", "onnx", "--plugin", "own_parts").status == 0
    with plugins.allowing(["own_parts"]):
        inner = load_denoiser("run").network.inner
    assert (
        inner.channels == 2 if "make" in network else (inner.factor, inner.last.beta) == (0.25, 2)
    )


def test_own_data_train(airi):
    pairs = (
        "_target_: airi_lightning.PairDataModule\ndataset: {_target_: own_parts.Pairs, count: 20}"
    )
    common = ("train", "callbacks=none", "logger=csv", "network.width=8", "trainer.max_epochs=1")
    done = airi(*common, *write_configs(data__pairs=pairs), "data=pairs", "output=pairs")
    assert record("pairs")["steps_done"] == 3, done.err  # 18 pairs in eights.
    tiles = "+data.skies.dataset={_target_:own_parts.flat_tiles,count:10}"
    assert airi(*TINY, tiles, "model.loss=own_parts.constant_loss").status == 0
    assert set(logged("val/loss")) == {7}


def test_a_dataset_is_split_and_exponentiated(rng):
    skies = Skies(dataset=own_parts.flat_tiles(10), exponent=100)
    seen = [
        {float(skies.draw(s, 8, rng)[4, 4]) for _ in range(30)} for s in ("train", "validation")
    ]
    assert max(seen[0]) == pytest.approx((100**0.9 - 1) / 100, rel=1e-4)
    assert min(seen[1]) == pytest.approx(0.99, rel=1e-4)


def test_the_exponent_maps_the_databases_own_floor_to_sigma(rng):
    write_database(0.1, floor=0.1)
    assert Skies(1e-3, "db.h5").draw("train", 8, rng) == pytest.approx(1e-3, rel=1e-3)
    assert exponentiate(np.float32(0.1), Skies(1e-3).exponents[0]) > 5e-3


@pytest.mark.parametrize(
    "stop",
    [
        ("+trainer.max_time={milliseconds:1}",),
        ("callbacks=early_stopping", "+callbacks.early_stopping.stopping_threshold=1e9"),
    ],
    ids=["time", "early"],
)
def test_a_run_that_stops_early_records_its_true_count_and_resumes_exactly(airi, stop):
    for epochs in (1, 2):
        assert f"Stopped after {epochs} epochs" in airi(*TINY, "trainer.max_epochs=4", *stop).out
        assert record()["epochs_done"] == epochs
    assert airi(*TINY, "trainer.max_epochs=4").status == 0
    assert airi(*TINY, "trainer.max_epochs=4", "output=whole").status == 0
    assert record()["epochs_done"] == 4
    assert torch.equal(tensors("run"), tensors("whole"))


def test_a_network_with_dropout_resumes_exactly(airi):
    layers = "[{_target_: torch.nn.Dropout}, {_target_: own_parts.Tiny}]"
    folder = write_configs(network__mine=f"_target_: torch.nn.Sequential\n_args_: {layers}")
    command = (*QUICK, *folder, "network=mine", "model.halve_every=9")
    for output, epochs in (("run", 1), ("run", 2), ("whole", 2)):
        done = airi(*command, f"output={output}", f"trainer.max_epochs={epochs}")
        assert done.status == 0, done.err
    assert torch.equal(tensors("run"), tensors("whole"))


def test_a_limit_on_steps_is_recorded_and_can_be_raised(airi):
    for steps, counts in ((3, (1, 3)), (6, (3, 6))):
        command = (*TINY, "trainer.max_epochs=9", f"+trainer.max_steps={steps}")
        assert "Weights" in airi(*command).out
        assert (record()["epochs_done"], record()["steps_done"]) == counts
        assert "Already trained" in airi(*command).out


def test_a_changed_database_an_added_setting_and_damaged_weights_are_noticed(airi):
    write_database(0.5)
    command = (*TINY, "database=db.h5", "data.skies.procedural_share=0")
    assert airi(*command).status == 0
    first, file = tensors("run"), Path("run/weights.safetensors")
    file.write_bytes(file.read_bytes()[:-9])
    assert "damaged" in airi(*command).err
    assert torch.equal(tensors("run"), first)
    airi(*command, "+trainer.accumulate_grad_batches=2").assert_refused("accumulate_grad_batches")
    write_database(0.1)
    airi(*command).assert_refused("the contents of data.skies.database")
    airi(*command, "--force", "model.kappa=-1").assert_refused("kappa")
    assert torch.equal(tensors("run/last.ckpt"), first)
    assert airi(*command, "--force").status == 0
    assert not torch.equal(tensors("run"), first)


def test_the_best_epoch_survives_a_move_of_the_folder(airi):
    falling = ("keep_best=train/learning_rate", "keep_best_mode=max", "model.warmup_steps=0")
    falling += ("model.halve_every=1",)
    assert airi(*TINY, *falling).status == 0
    shutil.copytree("run", "moved")
    assert airi(*TINY, *falling, "output=moved", "trainer.max_epochs=3").status == 0
    assert torch.load("moved/best.ckpt", weights_only=True)["epoch"] == 0
    assert torch.equal(tensors("moved"), tensors("run/best.ckpt"))
    assert record("moved")["scores"]["train/learning_rate"] == pytest.approx(3e-3)


def test_a_runs_checkpoint_loads_and_a_trial_run_writes_nothing(airi):
    assert airi(*TINY, "+trainer.fast_dev_run=true").status == 0
    assert not Path("run").exists()
    assert airi(*TINY).status == 0
    image = 1e-3 * torch.rand(1, 1, 9, 9)
    module = DenoiserModule.load_from_checkpoint("run/last.ckpt")
    torch.testing.assert_close(module(image)[0, 0], load_denoiser("run")(image[0, 0], 1e-4))


def test_the_papers_recipe_runs_without_the_callback_and_says_that_it_has_no_pictures(airi):
    small = ("network.depth=2", "network.width=2", "data.batch_size=1", "+trainer.fast_dev_run=1")
    done = airi("train", "recipe=paper-l1", "callbacks=none", *small)
    assert done.status == 0, done.err
    assert "procedural skies" in done.err


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ("data=null", "data must be one of"),
        ("~data", "data must be a config"),
        ("data.patch=null", "patch must be"),
        ("data.skies.zoom=abc", "zoom must be"),
        ("trainer.max_epochs=0", "trainer.max_epochs"),
        ("keep_best=train/learning_rate", "keep_best_mode"),
        ("model.initial_weights=compact network.width=32 network.blocks=2", "it lacks"),
        ("+metrics=[ssim]", "nothing reads the setting metrics"),
        ("+logger.entitty=x", "logger.entitty"),
        ("+trainer.epochs=1", "epochs"),
        ("+network.depth=1", "depth"),
        ("+model.optimizer={_target_:torch.optim.SGD,moment:1}", "moment"),
        ("+network._target_=nowhere.Net", "cannot import nowhere.Net"),
        ("hydra.job.chdir=true", "nothing reads hydra.job.chdir"),
        ("hydra.searchpath=[file://nowhere]", "nowhere"),
        ("--config-dir nowhere", "no such folder"),
        ("-m sigma=interval(0,1)", "needs a sweeper"),
    ],
)
def test_a_bad_setting_gets_one_line_and_leaves_nothing(airi, overrides, cause):
    airi(*QUICK, "output=run", *overrides.split()).assert_refused(cause)
    assert not list(Path().iterdir())


def test_a_busy_a_damaged_or_a_users_folder_is_refused(airi):
    Path("run").mkdir()
    other = os.open("run", os.O_RDONLY)
    fcntl.flock(other, fcntl.LOCK_EX)
    airi(*TINY).assert_refused("another airi command")
    os.close(other)
    Path("run/last.ckpt").write_text("mine")
    airi(*TINY, "--force").assert_refused("not written by airi")
    assert Path("run/last.ckpt").read_text() == "mine"
    Path("run/run.json").write_text('{"format": "airi-training-run", "version": 1}')
    airi(*TINY).assert_refused("damaged")


def test_a_sweep_of_sigma_and_the_loss_writes_a_shelf_for_each_loss(airi):
    sweep = ("-m", "sigma=1e-4,2e-4", "model.loss=l1,l2", "trainer.max_epochs=1")
    assert airi(*TINY, *sweep).status == 0
    for loss in ("l1", "l2"):
        shelf = Path(f"run/shelf-model.loss-{loss}")
        assert [level.trained_sigma for level in load_denoiser(shelf).levels] == [1e-4, 2e-4]
        listed = json.loads((shelf / "shelf.json").read_text())["levels"]
        assert {read_weights(shelf / name)[0]["loss"] for name in listed} == {loss}


def test_a_default_folder_keeps_the_name_that_the_first_release_gave_it():
    (job,) = plan("train", ["recipe=smoke", "network=dncnn"], False)
    assert fingerprint([lasting_settings(job.config)])[:8] == "65edec80"


def test_tensorboard_gets_scalars_and_pictures(airi):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    assert airi(*TINY, "logger=tensorboard", "trainer.log_every_n_steps=1").status == 0
    events = EventAccumulator("run/tensorboard").Reload()
    assert [event.value for event in events.Scalars("val/snr")] == logged("val/snr")
    assert len(events.Images("val/patches/0")) == 2


@pytest.mark.slow
def test_wandb_gets_the_entity_the_tags_the_rate_and_the_weights(airi):
    named = ("logger=wandb", "+logger.entity=our-group", "logger.tags=[first-tag,2]")
    assert airi(*TINY, *named, "trainer.log_every_n_steps=1").status == 0
    (journal,) = Path("run").glob("wandb/offline-run-*/*.wandb")
    for text in ("our-group", "first-tag", "train/learning_rate", "run-weights"):
        assert text.encode() in journal.read_bytes()
