import numpy as np
import pytest
import torch
from support import blob, problem_of, relative_error

from airi_lightning import AiriError
from airi_lightning.solvers.data_step import DataStep
from airi_lightning.solvers.metric_admm import MetricAdmm, PriorInput, Scales, uniform_prior
from airi_lightning.solvers.schedule import Schedule

SHAPE = (9, 12)


@pytest.fixture(scope="module")
def problem():
    return problem_of(blob(SHAPE, (3, 8), 1.2), isnr_db=10)


@pytest.fixture(scope="module")
def dense(problem):
    return torch.stack([problem.normal(e.view(SHAPE)).flatten() for e in torch.eye(108).double()])


def dense_step(dense, dirty, v, gamma, metric, free=slice(None)):
    stiffness = 1 / (gamma * metric.double().flatten())
    matrix, wanted = dense + stiffness.diag(), dirty.flatten() + stiffness * v.flatten()
    w = torch.zeros_like(wanted)
    w[free] = torch.linalg.solve(matrix[free][:, free], wanted[free])
    return w.view(SHAPE)


@pytest.mark.parametrize("masked", [False, True])
def test_the_data_step_matches_a_dense_solve_and_tracks_its_residual(problem, dense, masked):
    v, metric, mask = torch.rand(SHAPE), 1 + 30 * torch.rand(SHAPE), torch.rand(SHAPE) < 0.7
    step = DataStep(problem.operator, problem.dirty, mask if masked else None)
    exact = dense_step(dense, problem.dirty, v, 0.5, metric, mask.flatten() | (not masked))
    assert relative_error(step(v, 0.5, 80, metric), exact.numpy()) < 1e-3
    assert relative_error(step.residual_at(v), problem.residual(v).numpy()) < 1e-4


def test_the_data_step_has_the_gradient_of_the_dense_solve(problem, dense):
    v, metric = torch.rand(SHAPE, requires_grad=True), (1 + torch.rand(SHAPE)).requires_grad_()
    probe = torch.randn(SHAPE)
    ours = DataStep(problem.operator, problem.dirty)(v, 0.5, 80, metric)
    exact = dense_step(dense, problem.dirty, v, 0.5, metric)
    gradients = (torch.autograd.grad((w * probe).sum(), [v, metric]) for w in (ours, exact))
    for a, b in zip(*gradients, strict=True):
        assert relative_error(a, b.numpy()) < 1e-2


def test_with_a_flat_metric_the_solver_reaches_the_optimum_of_its_prior(problem):
    """A threshold t at a step γ minimises f(x) + (t/γ)·Σx over x ≥ 0."""
    schedule = Schedule(last_sigma=1, last_step=2, last_cap=1e-9, memory=1, cg_error=1e-4)
    prior = uniform_prior(lambda z, sigma: (z - sigma).relu())
    data = DataStep(problem.operator, problem.dirty)
    solver = MetricAdmm(data, prior, schedule, Scales(0.05, 1.0, 0.0))
    x = [solver.advance(1) for _ in range(400)][-1]
    residual = problem.residual(x)
    assert residual[x > 0].numpy() == pytest.approx(0.025, rel=0.02)
    assert residual.max() < 0.0255


def test_a_plain_denoiser_sees_noise_of_the_sigma_that_it_is_told():
    level, seen = torch.linspace(1, 5, 200).expand(200, 200), []
    noise, zero = level * torch.randn(200, 200), torch.zeros(200, 200)
    prior = uniform_prior(lambda z, sigma: seen.append(z.std() / sigma) or z)
    x, _ = prior(torch.stack(PriorInput(noise, zero, zero, level.log(), zero)), 0.01)
    assert seen[0] == pytest.approx(1, rel=0.02)
    torch.testing.assert_close(x, noise)


def test_the_schedule_falls_from_first_to_last_and_is_longer_for_a_brighter_sky():
    schedule = Schedule(first_sigma=20, last_sigma=2, sidelobes=0.1, stages_per_decade=10)
    assert [schedule.length(peak) for peak in (1, 2e3, 2e5)] == [10, 20, 40]
    sigmas = [schedule.stage(progress, 2e3).sigma for progress in (0, 0.5, 1)]
    assert sigmas == pytest.approx([200, 20, 2])


@pytest.mark.parametrize("changes", [{"knee": 0}, {"knee": np.nan}, {"cg_steps": 1.5}, {"kne": 1}])
def test_a_bad_schedule_is_refused(changes):
    with pytest.raises(AiriError, match=next(iter(changes))):
        Schedule().changed(changes)
