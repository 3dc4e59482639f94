"""One kit for every Φ and every A: the direct sum, the adjoint, the norm, batches and gradients."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from support import fourier_matrix, relative_error

from airi_lightning import AiriError, FourierOperator, ImageGrid, Observation, Visibilities
from airi_lightning.geometry.grids import Patch
from airi_lightning.instrument.illumination import Illumination
from airi_lightning.instrument.pointings import Pointing
from airi_lightning.inversion.gridded_data import gridded, resolved
from airi_lightning.inversion.problem import Problem
from airi_lightning.operators.host_fourier import HostFourier
from airi_lightning.operators.planned_fourier import PlannedFourier
from airi_lightning.samples.bands import Band

GRID = ImageGrid((9, 12), 4e-3)  # Odd and oblong, so that a swapped or shifted axis fails.
RATIOS = np.array([0.8, 1.0, 1.3])


class OnTheDevice(FourierOperator):
    def _stays_on_its_device(self, batch):
        return True


@pytest.fixture
def uvw(rng):
    return rng.uniform(-1, 1, (150, 3)) * GRID.max_uv_wavelengths


@pytest.fixture(params=[(FourierOperator, False), (FourierOperator, True), (OnTheDevice, False)])
def phi_and_matrix(request, uvw):
    kind, w_term = request.param
    return kind(uvw, GRID, w_term), fourier_matrix(uvw, GRID, w_term)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
def test_phi_and_its_adjoint_match_the_direct_sum_for_a_batch(phi_and_matrix, dtype):
    phi, matrix = phi_and_matrix
    skies = torch.rand(2, 3, *GRID.shape, dtype=dtype)
    exact = skies.flatten(2).numpy() @ matrix.T
    # torchkbnufft's default table gives 7e-4, and must fail here.
    assert relative_error(values := phi(skies), exact) < 5e-5
    assert relative_error(back := phi.adjoint(values).flatten(2), exact @ matrix.conj()) < 5e-5
    assert values.dtype == back.dtype == dtype.to_complex()


def test_the_misfits_gradient_has_its_closed_form_also_after_inference(phi_and_matrix, rng):
    phi, matrix = phi_and_matrix
    sky, data = rng.random(GRID.shape), rng.normal(size=300).view(complex)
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


@pytest.mark.parametrize("accuracy", [2e-5, 1e-7])
def test_a_planned_phi_matches_the_direct_sum(uvw, rng, accuracy):
    fourier, matrix = PlannedFourier(uvw, GRID, accuracy), fourier_matrix(uvw, GRID)
    values = matrix @ (sky := rng.normal(size=GRID.shape)).ravel()
    assert relative_error(fourier.forward(sky), values) < accuracy
    back = (matrix.conj().T @ values).real
    assert relative_error(fourier.adjoint(values).ravel(), back) < accuracy


@pytest.mark.parametrize("w_term", [False, True])
def test_pixels_may_be_turned_oblong_and_off_centre(uvw, rng, w_term):
    steps = np.array([[3e-3, 4e-3], [1.6e-3, -1.2e-3]])
    patch, sky = Patch((7, 10), np.array([-11.5, 3.25]), steps), rng.random((7, 10))
    east, north = ((np.indices((7, 10)).reshape(2, -1).T - patch.origin) @ steps).T
    depth = (np.sqrt(1 - east**2 - north**2) - 1) * w_term
    matrix = np.exp(2j * np.pi * uvw @ np.array([east, north, depth]))
    fourier, values = HostFourier(uvw, patch, w_term=w_term), matrix @ sky.ravel()
    assert relative_error(fourier.forward(sky), values) < 1e-6
    assert relative_error(fourier.adjoint(values).ravel(), (matrix.conj().T @ values).real) < 1e-6


@pytest.fixture(params=[(1, False), (1, True), (3, False), (3, True)], ids=str)
def problem_and_matrix(request, uvw, rng):
    """Of one band or three with a spectral index, on a flat sky or a curved one."""
    (bands, w_term), ratios = request.param, np.resize(RATIOS, len(uvw))
    data = Visibilities(uvw, rng.normal(size=300).view(complex), np.ones(150), 1e9 * ratios)
    observation = Observation.from_visibilities(data, 1e9)
    pointing = Pointing(observation.phase_centre)
    observation = replace(observation, pointings=(pointing,))
    unlit = Illumination(pointing.centre, 1e9, None, pointing)
    measured = gridded(observation, GRID, w_term=w_term, illumination=unlit)
    matrix = fourier_matrix(uvw, GRID, w_term)
    if bands > 1:
        index = rng.uniform(-1, 1, GRID.shape)
        measured = resolved(measured, Band.of(np.log(RATIOS)), bands, w_term)
        measured = measured.with_spectrum(torch.from_numpy(np.stack([index, 0 * index])).float())
        matrix = matrix * ratios[:, None] ** index.ravel()
        matrix /= np.sqrt(np.mean(np.abs(matrix) ** 2, 0))
    return Problem.of(measured), matrix


def test_a_matches_dense_algebra_for_a_batch_and_its_gradient(problem_and_matrix):
    problem, matrix = problem_and_matrix
    normal = (matrix.conj().T @ matrix).real / len(matrix)
    x = torch.rand(2, *GRID.shape, dtype=torch.float64, requires_grad=True)
    image, probe = problem.normal(x), torch.randn_like(x)
    assert relative_error(image.detach().flatten(1), x.detach().flatten(1).numpy() @ normal) < 1e-4
    (image * probe).sum().backward()
    assert relative_error(x.grad.flatten(1), probe.flatten(1).numpy() @ normal) < 1e-4
    assert problem.normal(x.detach().float()).dtype == torch.float32
    slack = 0.05 if problem.measurement.has_major_cycles else 1e-3  # L is the flat sky's.
    assert problem.lipschitz == pytest.approx(np.linalg.norm(normal, 2), rel=slack)
