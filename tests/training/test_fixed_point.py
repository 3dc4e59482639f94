from functools import cache
from pathlib import Path
from unittest.mock import MagicMock

import numpy as np
import pytest
import torch
from support import problem_of, relative_error, two_blobs
from torch import nn

from airi_lightning import AiriError, AiriForwardBackward, load_denoiser
from airi_lightning.metrics import log_snr, snr
from airi_lightning.networks.architectures import build_network
from airi_lightning.networks.gentle import Gentle
from airi_lightning.networks.jacobian import jacobian_norm
from airi_lightning.networks.shelves import as_denoiser, save_denoiser
from airi_lightning.networks.weights import load_network
from airi_lightning.training import fixed_point
from airi_lightning.training.coverage import ObservedPatch
from airi_lightning.training.fixed_point import FixedPointModule, from_zero
from airi_lightning.training.patches import Pair
from airi_lightning.training.solver_data import FixedPointDataModule

DILATED = {"name": "dncnn", "depth": 3, "width": 4, "dilation": 2}
TINY = (
    *("train", "recipe=stable-l1", "model.initial_weights=null", "logger=csv", "data.patch=16"),
    *("network.inner.depth=3", "network.inner.width=4", "data.observed_patch=16"),
    *("model.stretch=2", "model.solves=2", "model.pool=4", "model.visits=4"),
    *("model.power_iterations=2", "data.steps_per_epoch=3", "data.validation_samples=1"),
    *("data.skies.procedural_count=1", "data.batch_size=1", "model.halve_every=100"),
)


class Shrink(nn.Module):
    def __init__(self, share):
        super().__init__()
        self.share = nn.Parameter(torch.tensor(share))

    def forward(self, x):
        return (1 - self.share) * x


def test_training_iterates_what_imaging_does(monkeypatch):
    sky, module = two_blobs((32, 32)), FixedPointModule(Shrink(0.05))
    problem = problem_of(sky)
    planes = (torch.from_numpy(sky), problem.convolution.kernel, problem.dirty)
    clean, kernel, dirty = (plane.float() for plane in planes)
    solves = from_zero(
        ObservedPatch(clean / problem.dirty_noise, kernel, dirty / problem.dirty_noise),
        problem.lipschitz,
    )
    monkeypatch.setattr(fixed_point, "_RELAXATION", 0.6)  # This L is the patch's own.
    with torch.no_grad():
        ours = module._advance(module.network, solves, 300, 0).state[0, 0] * problem.nu
    method = AiriForwardBackward(
        denoiser=module.denoiser(), from_zero=True, iterations=400, tolerance=0
    )
    assert relative_error(ours, method(problem).model.numpy()) < 1e-3


def test_with_full_memory_the_gradient_is_that_of_the_fixed_point(monkeypatch):
    # One stretch alone would give a fraction of it.
    settings = {"pool": 1, "solves": 1, "stretch": 4, "visits": 10_000, "memory": 1.0}
    settings["solver_weight"] = 1.0
    module = FixedPointModule(Shrink(0.02), loss=lambda x, _: 0 * x.sum(), **settings)
    data = FixedPointDataModule({"procedural_count": 1}, observed_patch=16, dense_share=1.0)
    module.trainer = MagicMock(global_step=0, current_epoch=0, datamodule=data)
    monkeypatch.setattr(module, "log", lambda *_, **__: None)
    monkeypatch.setattr(module, "_require_finite", lambda *_: None)
    gradients = []
    for seed in range(60):
        module.zero_grad()
        module.training_step(Pair(*torch.zeros(2, 1, 1, 8, 8), seed), 0).backward()
        gradients.append(module.network.share.grad.item())
    with torch.no_grad():
        ends = (module._advance(Shrink(s), module._pool[0], 200, 0) for s in (0.021, 0.019))
        above, below = map(module._error, ends)
    assert np.mean(gradients[-4:]) == pytest.approx((above - below).item() / 0.002, rel=0.05)


@pytest.mark.slow
def test_a_resumed_run_goes_on_with_its_pool(airi):
    for output, epochs in (("whole", 2), ("parts", 1), ("parts", 2)):
        done = airi(*TINY, f"output={output}", f"trainer.max_epochs={epochs}")
        assert done.status == 0, done.err
    whole, parts = (load_network(name).network.state_dict() for name in ("whole", "parts"))
    assert all(torch.equal(whole[name], parts[name]) for name in whole)


def test_a_network_of_ones_own_is_made_gentle(airi):
    Path("conf/network").mkdir(parents=True)
    Path("conf/network/own.yaml").write_text("{_target_: torch.nn.Conv2d, _args_: [1, 1, 1]}")
    own = ("--config-dir", "conf", "network=gentle", "network@network.inner=own", "callbacks=none")
    short = [each for each in TINY[2:] if not each.startswith("network")]
    groups = ("model=fixed_point", "data=fixed_point", "trainer.max_epochs=1")
    done = airi("train", *own, *groups, *short, "output=run")
    assert done.status == 0, done.err
    assert isinstance(load_network("run").network.inner, nn.Conv2d)


def test_other_data_are_refused(airi):
    done = airi("train", "model=fixed_point", "callbacks=none", "logger=csv", "output=run")
    assert (done.status, "data=fixed_point" in done.err) == (1, True)


@pytest.mark.parametrize("inner", [build_network(DILATED), nn.Conv2d(1, 1, 3, padding=1)])
def test_any_gentle_network_is_stored_and_made_again(inner):
    denoiser, image = as_denoiser(Gentle(inner)), 50 * torch.rand(20, 24)
    save_denoiser("gentle.safetensors", denoiser)
    assert torch.equal(load_denoiser("gentle.safetensors")(image, 1.0), denoiser(image, 1.0))


@pytest.mark.parametrize("source", ["compact", "guided"])
def test_a_gentle_network_starts_from_the_one_that_it_wraps(source):
    architecture = {"name": "gentle", "inner": {"name": "compact"}}
    inner = FixedPointModule(architecture=architecture, initial_weights=source).network.inner
    image = 50 * torch.rand(1, 1, 16, 16)
    assert torch.allclose(inner(image), load_network(source).network(image))


def test_a_gentle_network_needs_another_inside():
    with pytest.raises(AiriError, match="inner"):
        build_network({"name": "gentle", "inner": 3})


def test_gentleness_takes_most_of_the_excess_off_the_jacobians_norm():
    network = load_network("dncnn-l1").network
    noise = torch.randn(1, 1, 32, 32, generator=torch.Generator().manual_seed(0))
    point = 100 * torch.from_numpy(two_blobs((64, 64)))[:32, 32:] + noise
    plain, gentle = (jacobian_norm(n, point) - 1 for n in (network, Gentle(network)))
    assert gentle < plain / 3


@cache
def climb(name):
    """Algorithm 3's status, and its mean SNR and logSNR in each window of its stopping rule."""
    sky, curve = two_blobs(), []
    solution = AiriForwardBackward(denoiser=name, from_zero=True)(
        problem_of(sky), lambda _, x: curve.append([f(x.numpy(), sky) for f in (snr, log_snr)])
    )
    return solution.status, np.reshape(curve, (-1, 50, 2)).mean(1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["stable-l1", "stable-l2"])
def test_the_shipped_dncnns_stop_by_the_rule_of_algorithm_3(name):
    status, scores = climb(name)
    assert status == "converged"
    assert scores[-1].min() > 20


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["stable-l1", "stable-l2"],
)
def test_their_scores_do_not_fall_on_the_way(name):
    scores = climb(name)[1]
    assert (np.maximum.accumulate(scores) - scores).max() < 0.2
