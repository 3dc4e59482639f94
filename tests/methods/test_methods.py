import numpy as np
import pytest
import torch
from support import (
    blob,
    needs_wsclean,
    observe,
    problem_of,
    relative_error,
    two_blobs,
)

from airi_lightning import (
    Airi,
    AiriError,
    AiriForwardBackward,
    AiriWarning,
    ConstrainedAiri,
    ImagingSettings,
    Sara,
    UNet,
    Usara,
    WSClean,
    reconstruct,
    snr,
)
from airi_lightning.solvers.proximal import SaraProximal, log_prior_weights


@pytest.mark.filterwarnings("ignore:these data differ")
@pytest.mark.parametrize(
    ("method", "least_snr"),
    [
        (Airi(), 25),
        (Airi(denoiser="dncnn-l1"), 20),
        (AiriForwardBackward(iterations=50), 22),
        (AiriForwardBackward(iterations=200, from_zero=True), 12),
        (ConstrainedAiri(), 22),
        (Usara(), 22),
        (Sara(), 22),
        (UNet(), 5),
        pytest.param(WSClean(), 5, marks=needs_wsclean),
    ],
    ids=lambda value: type(value).__name__,
)
def test_every_method_finds_an_off_centre_source_in_an_odd_oblong_image(method, least_snr):
    sky = two_blobs((47, 64))
    result = reconstruct(observe(sky), method)
    assert np.unravel_index(result.estimate.argmax(), sky.shape) == (12, 45)
    assert snr(result.estimate, sky) > least_snr


@pytest.mark.parametrize("accelerated", [True, False])
def test_usara_meets_its_optimality_condition(accelerated):
    problem = problem_of(blob((16, 16), (5, 9)), isnr_db=-5)
    method = Usara(
        multiple=1, reweightings=0, accelerated=accelerated, tolerance=1e-6, iterations=1000
    )
    x = method(problem).model
    z = x + 1.98 / problem.lipschitz * problem.residual(x).float()
    fixed = SaraProximal(z, 1e-8, 1000)(z, z.new_tensor(problem.nu))
    assert (fixed - x).norm() < 0.02 * (z - x).norm()


@pytest.mark.parametrize("method", [Sara(), ConstrainedAiri()], ids=type)
def test_constrained_methods_end_on_the_bound(method):
    observation = observe(two_blobs(), seed=1)
    data, result = observation.load(), reconstruct(observation, method)
    predicted = observe(result.model, isnr_db=200).load().values_jy
    epsilon = np.sqrt((2 * len(data) + 4 * np.sqrt(len(data))) / 2) * data.noise_jy[0]
    assert result.status == "converged"
    assert np.linalg.norm(predicted - data.values_jy) == pytest.approx(epsilon, rel=1e-3)


def test_forward_backward_stops_by_itself_despite_the_flips():
    solution = AiriForwardBackward()(problem_of(two_blobs((40, 48))[:32, 16:]))
    assert solution.status == "converged"


@pytest.mark.parametrize("spoil", [lambda z: 3 * z + 1, lambda z: z * torch.nan])
def test_a_diverging_solver_stops_and_keeps_its_last_good_image(spoil):
    calls = iter(range(1000))

    def denoise(z, sigma):
        return z.relu() if next(calls) < 30 else spoil(z)

    method = AiriForwardBackward(denoiser=denoise, from_zero=True)
    result = reconstruct(observe(two_blobs()), method)
    assert result.status == "diverged"
    assert 30 < result.iterations < 50
    assert 0 < result.model.max() <= 2 * result.dirty.max()


def test_the_unet_warns_about_unlike_data():
    with pytest.warns(AiriWarning, match="image size, noise level"):
        UNet()(problem_of(two_blobs(), isnr_db=0))


def test_an_absent_wsclean_says_how_to_install_it():
    with pytest.raises(AiriError, match="apt-get install wsclean"):
        WSClean(executable="no-such-program")(problem_of(two_blobs()))


@needs_wsclean
def test_wsclean_is_held_to_its_time_limit():
    with pytest.raises(AiriError, match="time limit"):
        WSClean(time_limit_s=0.001)(problem_of(two_blobs()))


def test_sara_weighs_each_coefficient_by_the_slope_of_the_log_prior():
    bands = torch.tensor([0.0, -0.1, 0.9], requires_grad=True)
    (0.1 * (0.1 + bands.abs()).log()).sum().backward()
    weights = log_prior_weights(bands.detach(), 0.1)
    assert weights.tolist() == pytest.approx([1, *bands.grad[1:].abs().tolist()])


def test_reweighting_frees_a_bright_source_from_the_prior():
    """The plain ℓ1 norm leaves a residual on a source. The log prior's slope there is far less."""
    problem = problem_of(two_blobs())
    plain, reweighted = (Usara(multiple=2, reweightings=n)(problem).model for n in (0, 3))
    assert problem.residual(reweighted)[12, 45] < 0.5 * problem.residual(plain)[12, 45]


@pytest.mark.parametrize(
    "method",
    [
        Airi(),
        ConstrainedAiri(iterations=40),
        AiriForwardBackward(iterations=5),
        Usara(iterations=30),
    ],
    ids=type,
)
@pytest.mark.filterwarnings("ignore::airi_lightning.AiriWarning")
def test_no_method_puts_flux_outside_the_mask(method):
    mask = blob((48, 64), (12, 45), 3) > 0.1
    model = reconstruct(observe(two_blobs()), method, ImagingSettings(mask=mask)).model
    assert model[~mask].max() == 0
    assert model[12, 45] > 0.5


def test_inertia_and_the_plain_iteration_end_at_one_image():
    problem, images, counts = (
        problem_of(blob((32, 32), (9, 20), 1.5) + 0.05 * blob((32, 32), (20, 12), 4)),
        [],
        [],
    )
    for inertia in (0.95, 0):
        method = AiriForwardBackward(denoiser="stable-l1", from_zero=True, inertia=inertia)
        solution = method(problem)
        assert solution.status == "converged"
        images, counts = [*images, solution.model.numpy()], [*counts, solution.iterations]
    assert relative_error(*images) < 0.02
    assert counts[0] < counts[1] / 3
