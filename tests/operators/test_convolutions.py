import numpy as np
import pytest
import torch
from support import problem_of, relative_error

from airi_lightning.operators.convolution import largest_eigenvalue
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
