"""Weights that name a class, and plans with origins. Never regenerate the archive: add another."""

import json
import sys
import tarfile
from pathlib import Path

import pytest
import torch

from airi_lightning import AiriError, DenoiserModule, load_denoiser, plugins, read_results, snr

RUN = "runs/sigma-0.0001_model.loss-l2"
RAMP = torch.linspace(0, 1e-3, 64).view(8, 8)


@pytest.fixture(autouse=True)
def _unpacked(_in_a_scratch_folder, monkeypatch):
    with tarfile.open(Path(__file__).with_name("version-2.tar.xz")) as archive:
        archive.extractall(filter="data")
    monkeypatch.syspath_prepend(".")
    yield
    sys.modules.pop("stored_plugin", None)


@pytest.mark.parametrize(
    ("name", "total"),
    [
        ("runs/shelf-model.loss-l2", 2.593060e-3),
        (RUN, 2.593125e-3),
        (f"{RUN}/last.ckpt", 2.593125e-3),
    ],
)
def test_weights_denoise_as_they_did_once_their_module_is_allowed(name, total):
    with pytest.raises(AiriError, match="--plugin stored_plugin"):
        load_denoiser(name)
    with plugins.allowing(["stored_plugin"]):
        assert float(load_denoiser(name)(RAMP, 1e-4).sum()) == pytest.approx(total, rel=1e-5)


def test_a_checkpoint_loads_as_its_module():
    with plugins.allowing(["stored_plugin"]), torch.no_grad():
        module = DenoiserModule.load_from_checkpoint(f"{RUN}/last.ckpt")
        assert float(module(RAMP[None, None]).sum()) == pytest.approx(2.593125e-3, rel=1e-5)


def test_a_training_run_resumes(airi):
    settings = "recipe=smoke network=mine model.loss=l2 data.steps_per_epoch=2 logger=csv"
    done = airi("train", "--config-dir", "conf", *settings.split(), f"output={RUN}")
    assert done.status == 0, done.err
    assert json.loads(Path(RUN, "run.json").read_text())["steps_done"] == 4


def test_results_keep_their_skies_metrics_and_images(airi):
    rows = read_results("sweep", {"again": snr})
    assert [row["sky"] for row in rows] == ["A/sky", "B/sky"]
    assert [row["psnr"] for row in rows] == pytest.approx([36.4335, 21.3293], abs=1e-3)
    assert [row["again"] for row in rows] == pytest.approx([15.9536, 10.0670], abs=1e-3)
    assert airi("report", "sweep").status == 0
