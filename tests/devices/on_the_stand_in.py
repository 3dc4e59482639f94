"""Commands on the stand-in device. `test_devices.py` runs this file in a process of its own."""

import json
from pathlib import Path

import pytest
import torch
from astropy.io import fits
from stand_in_device import NAME, Resident
from support import ROOT, fourier_matrix, needs_wsclean, observe, relative_error, two_blobs

from airi_lightning import ImagingSettings, set_up
from airi_lightning.methods import METHODS


@pytest.fixture
def on_the_device(airi):
    def run(*arguments):
        before = Resident.operations
        done = airi(*arguments, "--debug")
        assert done.status == 0, done.err
        assert Resident.operations > before + 100

    return run


def test_the_device_is_strict():
    there = torch.ones(3, device=NAME)
    assert (there + torch.tensor(1.0)).cpu().tolist() == [2, 2, 2]
    with pytest.raises(RuntimeError, match="on both"):
        there + torch.ones(3)
    with pytest.raises(RuntimeError, match="generator"):
        torch.rand(3, device=NAME, generator=torch.Generator())
    with pytest.raises((TypeError, RuntimeError), match="numpy"):
        there.numpy()


def test_a_problem_on_the_device_is_that_of_the_direct_fourier_sum(rng):
    observation = observe(two_blobs()[:24, 32:], samples_per_hour=1, hours=1)
    problem, data = set_up(observation, ImagingSettings(device=NAME)), observation.load()
    matrix, x = fourier_matrix(data.uvw_wavelengths, problem.grid), rng.random((24, 32))
    exact = (matrix.conj().T @ (data.values_jy - matrix @ x.ravel())).real / len(data)
    found = problem.residual(torch.from_numpy(x).to(NAME))
    assert found.device.type == NAME
    assert relative_error(found.cpu().numpy().ravel(), exact) < 1e-5


@pytest.mark.parametrize(
    "method", [pytest.param(m, marks=needs_wsclean if m == "wsclean" else ()) for m in METHODS]
)
def test_a_method_gives_the_cpus_image(airi, on_the_device, simulated, method):
    command = ["image", simulated(), "--method", method]
    command += ["--iterations", 6] * (method not in ("unet", "wsclean"))
    assert airi(*command, "-o", "here", "--device", "cpu").status == 0
    on_the_device(*command, "-o", "there", "--device", NAME)
    here, there = (fits.getdata(f"{folder}/model.fits") for folder in ("here", "there"))
    assert relative_error(there, here) < 1e-3


def test_a_check_gives_the_cpus_norms(airi, on_the_device):
    command = ("check", "dncnn-l1", "--patches", 1, "--size", 32, "--iterations", 2, "--from-zero")
    assert airi(*command, "-o", "here", "--device", "cpu").status == 0
    on_the_device(*command, "-o", "there", "--device", NAME)
    here, there = (json.loads(Path(f, "check.json").read_text()) for f in ("here", "there"))
    for key in ("patch_norms", "snr"):
        assert there[key] == pytest.approx(here[key], rel=1e-2)


@pytest.mark.parametrize("recipe", sorted(p.stem for p in ROOT.glob("conf/recipe/*.yaml")))
def test_a_recipe_takes_a_step(on_the_device, recipe):
    small = ["data.batch_size=1", "data.validation_samples=1", "sigma=1e-4", "callbacks=none"]
    small += ["data.workers=0"]
    text = (ROOT / "conf" / "recipe" / f"{recipe}.yaml").read_text()
    if "/model: unet" in text:
        small += ["network.width=2", "data.observation.size=32", "data.observation.hours=0.05"]
    else:
        small += ["data.patch=24", "model.jacobian_start=0", "model.power_iterations=2"]
    if "/model: unrolled" in text:
        small += ["model.initial_weights=compact", "data.observed_patch=24"]
        small += ["model.fast_steps=[2,2]"]
        small += ["model.forward_backward_steps=1"] * ("forward_backward_steps" in text)
    if recipe.startswith("stable-"):
        small += ["model.initial_weights=null", "data.observed_patch=24", "model.stretch=1"]
        small += ["model.solves=1", "model.visits=1"]
    there = ("~trainer.strategy", "+trainer.strategy._target_=stand_in_device.strategy")
    on_the_device("train", f"recipe={recipe}", *small, *there, "+trainer.fast_dev_run=true")
