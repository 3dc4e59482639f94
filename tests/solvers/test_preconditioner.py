import numpy as np
import pytest
import torch
from support import blob, build_problem, fourier_matrix, observe, problem_of, relative_error

from airi_lightning.solvers.data_step import DataStep
from airi_lightning.solvers.preconditioner import one_filter, preconditioner

SHAPE = (10, 15)


def test_the_gram_matrix_of_the_broad_modes_matches_the_direct_sum():
    observation = observe(blob(SHAPE, (3, 8), 1.2))
    problem, uvw = build_problem(observation, observation.grid), observation.load().uvw_wavelengths
    modes = problem.convolution.broad_modes
    basis = np.kron(modes.down.numpy(), modes.across.numpy())
    seen = fourier_matrix(uvw, problem.grid) @ basis.T
    assert basis @ basis.T == pytest.approx(np.eye(10 * 12), abs=1e-6)
    assert relative_error(modes.gram, (seen.conj().T @ seen).real / len(uvw)) < 1e-5


@pytest.mark.parametrize("make", [preconditioner, one_filter])
@pytest.mark.parametrize("masked", [False, True])
def test_the_preconditioner_is_symmetric_and_positive(make, masked):
    problem, free = problem_of(blob(SHAPE, (3, 8), 1.2)), torch.rand(SHAPE) < (0.7 if masked else 1)
    metric = 1 + 300 * torch.rand(SHAPE).double() ** 8
    apply = make(problem.convolution, 2.0, metric, free if masked else None, metric)
    matrix = torch.stack([apply(e.view(SHAPE))[free] for e in torch.eye(150).double()])
    assert not matrix[~free.flatten()].any()
    matrix = matrix[free.flatten()]
    assert relative_error(matrix.T, matrix.numpy()) < 1e-10
    assert torch.linalg.eigvalsh(matrix).min() > 0


def test_ten_steps_under_a_steep_metric_come_near_the_answer_and_its_flux():
    shape = (96, 128)
    problem = problem_of(blob(shape, (30, 80), 1.5))
    metric = 1 + 300 * torch.from_numpy(blob(shape, (30, 80), 3))
    gamma, start = 100 / problem.convolution.local_norm, problem.zeros()
    exact = DataStep(problem.operator, problem.dirty, dtype=torch.float64, precondition=one_filter)
    answer = exact(start, gamma, 400, metric).numpy()
    w = DataStep(problem.operator, problem.dirty)(start, gamma, 10, metric)
    assert relative_error(w, answer) < 0.04
    assert w.sum() == pytest.approx(answer.sum(), rel=1e-3)
