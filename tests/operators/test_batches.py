import pytest
import torch
from scipy.signal import convolve2d

from airi_lightning import AiriError, convolve_with_psf


def test_each_image_is_convolved_with_its_own_psf_without_wrapping():
    images, psfs = torch.rand(3, 2, 5, 8), torch.randn(3, 1, 10, 16)
    for planes, found, psf in zip(images, convolve_with_psf(images, psfs), psfs, strict=True):
        exact = convolve2d(planes[1], psf[0])[5:10, 8:16]
        assert found[1].numpy() == pytest.approx(exact, abs=1e-5)


def test_the_gradients_are_those_of_finite_differences():
    pair = [torch.randn(2, 1, 3 * k, 4 * k).double().requires_grad_() for k in (1, 2)]
    assert torch.autograd.gradcheck(convolve_with_psf, pair)


def test_images_in_half_precision_are_convolved_in_single():
    images, psf = torch.rand(2, 3, 4).bfloat16(), torch.randn(6, 8)
    assert torch.equal(convolve_with_psf(images, psf), convolve_with_psf(images.float(), psf))


def test_a_psf_of_the_images_own_size_is_refused():
    with pytest.raises(AiriError, match="twice their sides"):
        convolve_with_psf(torch.ones(4, 6), torch.ones(4, 6))
