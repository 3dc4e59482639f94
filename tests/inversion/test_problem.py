import numpy as np
import pytest
import torch
from support import build_problem, fourier_matrix, relative_error

from airi_lightning import Observation, Visibilities
from airi_lightning.geometry.grids import ImageGrid
from airi_lightning.samples.weighting import imaging_weights


def samples(rng, grid, count=300):
    return rng.uniform(-1, 1, (count, 3)) * grid.max_uv_wavelengths


@pytest.mark.parametrize("scheme", ["natural", "uniform", "briggs"])
def test_the_problem_matches_dense_algebra(rng, scheme):
    grid = ImageGrid((13, 18), 2e-5)
    uvw = samples(rng, grid, 500) * rng.random((500, 1)) * [1, 1, 0]
    data = Visibilities(uvw, rng.normal(size=500) + 1j * rng.normal(size=500), rng.random(500) + 1)
    observation = Observation.from_visibilities(data, 1e9)
    weigh = imaging_weights(observation, grid, scheme)
    problem = build_problem(observation, grid, weigh)

    matrix, w = fourier_matrix(uvw, grid), weigh(data) / weigh(data).sum()
    normal = (matrix.conj().T * w @ matrix).real
    covariance = (matrix.conj().T * (w * data.noise_jy) ** 2 @ matrix).real / 2
    x = torch.from_numpy(rng.random(grid.shape))
    error = data.values_jy - matrix @ x.numpy().ravel()
    norm = np.linalg.norm(normal, 2)

    assert relative_error(problem.normal(x.float()).ravel(), normal @ x.numpy().ravel()) < 1e-5
    assert relative_error(problem.residual(x).ravel(), (matrix.conj().T @ (w * error)).real) < 1e-6
    assert problem.misfit(x) == pytest.approx(np.sqrt(w @ np.abs(error) ** 2))
    assert problem.lipschitz == pytest.approx(norm, rel=1e-3)
    assert problem.nu == pytest.approx(np.sqrt(np.linalg.norm(covariance, 2)) / norm, rel=1e-3)
    assert problem.dirty_noise == pytest.approx(np.sqrt(covariance[0, 0]))
    assert problem.convolution.psf[6, 9] == pytest.approx(1)
