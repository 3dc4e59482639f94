from itertools import islice

import torch

from airi_lightning.solvers.forward_backward import forward_backward, with_random_flips
from airi_lightning.solvers.linear import conjugate_gradient
from airi_lightning.solvers.stopping import SettledMean

DENSITY, DIRTY = torch.tensor([1.0, 0.3, 0.1]), torch.tensor([2.0, -1.0, 0.5])
LASSO = (DIRTY - 0.2).relu() / DENSITY  # Of a diagonal problem, with positivity and weight 0.2.


def test_conjugate_gradients_match_a_dense_solve_and_survive_a_zero_residual():
    factor = torch.randn(6, 6, dtype=torch.float64)
    matrix, wanted = factor @ factor.T + torch.eye(6), torch.randn(6, dtype=torch.float64)
    found, *_ = conjugate_gradient(matrix.mv, lambda r: r / matrix.diag(), wanted, 7)
    torch.testing.assert_close(found, torch.linalg.solve(matrix, wanted))
    assert not conjugate_gradient(matrix.mv, torch.clone, 0 * wanted, 3)[0].any()


def test_forward_backward_reaches_the_closed_form():
    steps = forward_backward(
        lambda x: DENSITY * x - DIRTY, lambda z: (z - 0.3).relu(), 0 * DIRTY, 1.5
    )
    torch.testing.assert_close(next(islice(steps, 200, None)), LASSO)


def test_eight_calls_see_all_eight_symmetries_and_undo_them():
    image, seen = torch.rand(3, 5), set()
    flipped = with_random_flips(lambda z, _: seen.add(str(z)) or z)
    assert all(torch.equal(flipped(image, 1), image) for _ in range(8))
    assert len(seen) == 8


def test_the_stopping_rule_ignores_jitter_but_not_drift():
    jitter = [1 + 3e-4 * torch.randn(400) for _ in range(200)]
    assert any(map(SettledMean(5e-6), jitter))
    assert not any(map(SettledMean(5e-6), (x + 2e-5 * k for k, x in enumerate(jitter))))
