import numpy as np
import pytest
import torch
from support import fourier_matrix, relative_error

from airi_lightning import AiriError, FourierOperator, ImageGrid

GRID = ImageGrid((9, 12), 2e-5)  # Odd and oblong, so that a swapped or shifted axis fails.


@pytest.fixture
def uvw(rng):
    return rng.uniform(-1, 1, (40, 3)) * GRID.max_uv_wavelengths


def test_both_directions_match_the_direct_sum_for_a_batch(uvw, rng):
    phi, matrix = FourierOperator(uvw, GRID), fourier_matrix(uvw, GRID)
    skies = rng.random((2, 3, *GRID.shape))
    exact = skies.reshape(2, 3, -1) @ matrix.T
    assert relative_error(phi(torch.from_numpy(skies)), exact) < 5e-5
    back = phi.adjoint(torch.from_numpy(exact)).flatten(2)
    assert relative_error(back, exact @ matrix.conj()) < 5e-5
    assert phi(torch.zeros(GRID.shape)).dtype == torch.complex64


def test_the_gradient_of_the_misfit_has_its_closed_form_also_after_inference(uvw, rng):
    phi, matrix = FourierOperator(uvw, GRID), fourier_matrix(uvw, GRID)
    sky, data = rng.random(GRID.shape), rng.normal(size=40) + 1j * rng.normal(size=40)
    with torch.inference_mode():
        phi(torch.zeros(GRID.shape))
    x = torch.tensor(sky, requires_grad=True)
    ((phi(x) - torch.from_numpy(data)).abs().square().sum() / 2).backward()
    exact = (matrix.conj().T @ (matrix @ sky.ravel() - data)).real
    assert relative_error(x.grad.flatten(), exact) < 5e-5
    y = torch.tensor(data, requires_grad=True)
    assert torch.autograd.gradcheck(phi.adjoint, y, fast_mode=True)


def test_what_would_alias_or_misfit_is_refused(uvw):
    for bad, cause in ((3 * uvw, "alias"), (uvw * np.nan, "finite"), (uvw.T, "shape")):
        with pytest.raises(AiriError, match=cause):
            FourierOperator(bad, GRID)
    with pytest.raises(AiriError, match="shape"):
        FourierOperator(uvw, GRID)(torch.zeros(12, 9))
