import numpy as np
import pytest
import pywt
import torch
from scipy import optimize

from airi_lightning.solvers.proximal import SaraProximal
from airi_lightning.solvers.wavelets import SaraDictionary


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("compiled", [True, False])
def test_coefficients_match_pywavelets(rng, compiled):
    image = rng.standard_normal((64, 48))
    bands = 3 * SaraDictionary(image.shape, compiled).analyse(torch.from_numpy(image)).numpy()
    np.testing.assert_allclose(bands[0], image)
    for order in range(1, 9):
        exact, _ = pywt.coeffs_to_array(pywt.wavedec2(image, f"db{order}", "periodization", 4))
        np.testing.assert_allclose(bands[order], exact, atol=1e-10)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("shape", [(8, 9), (50, 37), (64, 64)])
def test_the_frame_is_tight_and_synthesis_is_its_adjoint(compiled, shape):
    dictionary, image = SaraDictionary(shape, compiled), torch.randn(shape)
    bands = dictionary.analyse(image)
    other = torch.randn_like(bands)
    torch.testing.assert_close(dictionary.synthesise(bands), image, atol=1e-5, rtol=0)
    assert float((bands * other).sum()) == pytest.approx(
        float((image * dictionary.synthesise(other)).sum()), abs=1e-3
    )


def test_the_dictionary_stays_on_the_device_of_its_image():
    dictionary = SaraDictionary((20, 30))
    assert dictionary.synthesise(dictionary.analyse(torch.empty(20, 30, device="meta"))).is_meta


def test_the_proximal_operator_matches_a_general_optimiser(rng):
    z, bound = rng.normal(0.3, 1, (8, 8)), 0.1
    dictionary = SaraDictionary(z.shape)
    analysis = np.array([dictionary.analyse(e.view(8, 8)).ravel() for e in torch.eye(64).double()])

    def negated_dual(v):
        x = np.maximum(z.ravel() - analysis @ v, 0)
        return x @ x / 2, -analysis.T @ x

    count = analysis.shape[1]
    dual = optimize.minimize(
        negated_dual, np.zeros(count), jac=True, bounds=[(-bound, bound)] * count, tol=1e-14
    ).x
    image = torch.from_numpy(z)
    actual = SaraProximal(image, 1e-9, 5000)(image, image.new_tensor(bound))
    np.testing.assert_allclose(
        actual.ravel(), np.maximum(z.ravel() - analysis @ dual, 0), atol=5e-4
    )
