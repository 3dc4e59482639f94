from unittest.mock import MagicMock

import numpy as np
import pytest
import torch
from torch.utils.data import default_collate

from airi_lightning.operators.convolution import NormalOperator
from airi_lightning.simulation.scenes import SCENES, scene
from airi_lightning.training.coverage import observe, random_tracks
from airi_lightning.training.solver_data import SolverDataModule
from airi_lightning.training.unrolled import UnrolledModule, error_db


@pytest.mark.parametrize("kind", SCENES)
def test_scenes_are_reproducible_and_of_peak_one(kind):
    first, again, other = (scene(kind, 48, np.random.default_rng(seed)) for seed in (0, 0, 1))
    assert (first.min() >= 0, first.max()) == (True, 1)
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("dense", [True, False])
def test_an_observed_patch_is_its_sky_under_its_psf_plus_unit_noise(dense, rng):
    noise = []
    for _ in range(20):
        patch = observe(scene("clumps", 48, rng), random_tracks(48, dense, rng), rng).scaled(100)
        assert NormalOperator(patch.kernel).peak == pytest.approx(1)
        noise.append((patch.dirty - NormalOperator(patch.kernel)(patch.clean)).square().mean())
    assert np.median(noise) == pytest.approx(1, abs=0.25)


def test_the_error_grows_with_the_distance_from_the_sky():
    sky = 100 * torch.rand(8, 8)
    assert error_db(sky, sky, 1) < error_db(sky + 1, sky, 1) < error_db(sky + 10, sky, 1)


def test_a_step_down_the_training_loss_lowers_the_solvers_error(monkeypatch):
    settings = {"architecture": {"name": "guided"}, "initial_weights": "guided", "sigma": 1e-4}
    module = UnrolledModule(solver_weight=1e3, fast_steps=(5, 5), **settings)
    module.trainer = MagicMock(global_step=0, current_epoch=0)
    monkeypatch.setattr(module, "log", lambda *_, **__: None)
    monkeypatch.setattr(module, "_require_finite", lambda *_: None)
    data = SolverDataModule({"procedural_count": 1}, {}, 16, 32, 1)
    batch = default_collate([data.draw("train", np.random.default_rng(seed)) for seed in (0, 1)])
    module.training_step(batch, 0).backward()
    gradients = zip(module.network.schedule(), module.network.log_schedule.grad, strict=True)
    # Four are held, and the sidelobes set the first σ of a bright sky.
    still = {"first_sigma", "last_sigma", "last_step", "first_cap", "last_cap"}
    assert {name for name, gradient in gradients if not gradient} == still
    with torch.no_grad():
        before = module._solver_error(module.network, batch)
        length = torch.cat([p.grad.flatten() for p in module.network.parameters()]).norm()
        for parameter in module.network.parameters():
            parameter -= 2e-3 * parameter.grad / length
        assert module._solver_error(module.network, batch) < before
