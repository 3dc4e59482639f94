import numpy as np
import pytest
import torch
from scipy.signal import fftconvolve
from support import problem_of, relative_error

from airi_lightning.operators.convolution import NormalOperator, largest_eigenvalue
from airi_lightning.operators.filters import Filter


@pytest.mark.parametrize("tracked", [False, True])
@pytest.mark.parametrize(("shape", "padded"), [((9, 301), (18, 602)), ((11, 13), (11, 13))])
def test_filtering_matches_numpy(rng, shape, padded, tracked):
    x, gains = rng.random(shape), np.fft.rfft2(rng.random(padded)).real
    exact = np.fft.irfft2(np.fft.rfft2(x, padded) * gains, padded, norm="forward")
    image = torch.tensor(x, requires_grad=tracked)
    actual = Filter(torch.from_numpy(gains.copy()), padded[1])(image)
    assert relative_error(actual.detach(), exact[: shape[0], : shape[1]]) < 1e-12
    assert (image.detach().numpy() == x).all()


def test_the_norm_on_wider_pixels_is_that_of_the_whole_operator():
    convolution = problem_of(np.ones((256, 264))).convolution
    whole = largest_eigenvalue(convolution, convolution)
    assert convolution.norm == convolution._halved().norm
    assert convolution.norm == pytest.approx(whole, rel=1e-3)


@pytest.mark.parametrize(
    "box", [np.s_[97:164, 113:188], np.s_[96:164, 75:226], np.s_[65:197, 112:190], np.s_[:9, 290:]]
)
def test_an_image_with_empty_margins_is_convolved_exactly(rng, box):
    kernel, x = np.zeros((522, 602)), np.zeros((261, 301))
    kernel[1:, 1:] = (half := rng.normal(size=(521, 601))) + half[::-1, ::-1]
    x[box] = rng.normal(size=x[box].shape)
    found = NormalOperator(torch.from_numpy(kernel))(torch.from_numpy(x))
    assert found.numpy() == pytest.approx(fftconvolve(x, kernel[1:, 1:], "same"), abs=1e-9)
