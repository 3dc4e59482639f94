"""What can be known of GPUs without one."""

import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from airi_lightning import AiriError, AiriWarning, DenoiserModule, load_denoiser
from airi_lightning.imaging.resources import choose_device, full_precision, require_memory
from airi_lightning.training.patches import Pair
from airi_lightning.training.processes import accelerator_for

without_a_gpu = pytest.mark.skipif(torch.cuda.is_available(), reason="needs a GPU that fails")


@pytest.mark.slow
def test_every_method_and_recipe_runs_on_the_stand_in_device():
    tests = Path(__file__).with_name("on_the_stand_in.py")
    done = subprocess.run([sys.executable, "-m", "pytest", tests], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_tf32_is_off_inside_full_precision_alone():
    assert torch.backends.cudnn.allow_tf32
    with full_precision():
        with full_precision():
            assert not torch.backends.cudnn.allow_tf32
        assert not torch.backends.cudnn.allow_tf32
    assert torch.backends.cudnn.allow_tf32


@without_a_gpu
def test_a_listed_gpu_that_does_not_work_gives_way_to_the_cpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    with pytest.warns(AiriWarning, match="running on the CPU"):
        assert choose_device() == torch.device("cpu")
    with pytest.warns(AiriWarning, match="running on the CPU"):
        assert accelerator_for({}) == "cpu"
    with pytest.raises(AiriError, match="cannot use the device cuda"):
        choose_device("cuda")


@without_a_gpu
def test_training_takes_apples_gpu_only_when_asked(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert accelerator_for({"accelerator": "auto"}) == "cpu"
    assert accelerator_for({"accelerator": "mps"}) == "mps"


def test_an_image_too_large_for_the_gpu_is_refused(monkeypatch):
    card = SimpleNamespace(total_memory=1.1e9)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: card)
    require_memory((256, 256), torch.device("cuda"))
    with pytest.raises(AiriError, match="the GPU has 1.1 GB"):
        require_memory((512, 512), torch.device("cuda"))


def test_a_full_gpu_is_one_line(airi, monkeypatch):
    def fill(*_):
        raise torch.OutOfMemoryError("CUDA out of memory.\nTried to allocate 2 GiB")

    monkeypatch.setattr("airi_lightning.cli.commands.export.export_shelf", fill)
    done = airi("export", "dncnn-l1", "-o", "out")
    done.assert_refused("out of GPU memory")
    assert "--debug" not in done.err


@pytest.mark.parametrize(("sigma", "halved"), [(1e-2, True), (1e-5, False)])
def test_float16_is_used_only_where_it_does_not_overflow(sigma, halved):
    module = DenoiserModule(load_denoiser("dncnn-l1").network, sigma)
    clean = torch.rand(1, 1, 12, 16)
    batch = Pair(clean + sigma * torch.randn(clean.shape), clean, 0)
    exact = module.loss(module.network, batch, True)[1]
    with torch.autocast("cpu", torch.float16):
        loss, estimate = module.loss(module.network, batch, True)
    assert loss.isfinite()
    assert torch.equal(estimate, exact) != halved
