import numpy as np
import pytest
import torch
from support import fourier_matrix, relative_error

from airi_lightning import AiriError, Observation, Visibilities
from airi_lightning.physics.nufft import MeasurementOperator
from airi_lightning.physics.problem import build_problem
from airi_lightning.physics.weighting import imaging_weights
from airi_lightning.physics.wide_field import WideFieldOperator
from airi_lightning.records import ImageGrid


def samples(rng, grid, count=300):
    return rng.uniform(-1, 1, (count, 3)) * grid.max_uv_wavelengths


@pytest.mark.parametrize("backend", ["finufft", "torchkbnufft"])
@pytest.mark.parametrize("shape", [(24, 32), (21, 17)])
def test_forward_and_adjoint_match_the_direct_sum(rng, backend, shape):
    grid = ImageGrid(shape, 2e-5)
    uvw, sky = samples(rng, grid), rng.random(shape)
    matrix, operator = fourier_matrix(uvw, grid), MeasurementOperator(uvw, grid, backend=backend)
    values = matrix @ sky.ravel()
    # torchkbnufft's default table gives 7e-4, and must fail here.
    assert relative_error(operator.forward(sky), values) < 5e-5
    assert relative_error(operator.adjoint(values).ravel(), matrix.conj().T @ values) < 5e-5


@pytest.mark.parametrize("shape", [(40, 32), (33, 21)])
def test_the_wide_field_operator_matches_the_direct_sum_with_w(rng, shape):
    grid = ImageGrid(shape, 2e-3)
    uvw, sky = samples(rng, grid), rng.random(shape)
    matrix, operator = fourier_matrix(uvw, grid, w_term=True), WideFieldOperator(uvw, grid)
    values = matrix @ sky.ravel()
    assert relative_error(operator.forward(sky), values) < 1e-6
    assert relative_error(operator.adjoint(values).ravel(), (matrix.conj().T @ values).real) < 1e-6


@pytest.mark.parametrize(("bad", "cause"), [(np.nan, "not finite"), (3e4, "alias")])
def test_coordinates_that_would_fail_silently_are_refused(bad, cause):
    with pytest.raises(AiriError, match=cause):
        MeasurementOperator(np.array([[bad, 0, 0]]), ImageGrid((8, 8), 2e-5))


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
