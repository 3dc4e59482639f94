import pytest
import torch

from airi_lightning.solvers.pyramid import Pyramid


@pytest.mark.parametrize("shape", [(8, 8), (33, 50), (9, 200)])
def test_levels_are_the_adjoint_and_each_adds_up_to_one(shape):
    pyramid, image = Pyramid(shape), torch.randn(shape).double()
    levels = [torch.randn(size).double() for size in pyramid.sizes]
    there = (pyramid.image(levels) * image).sum()
    torch.testing.assert_close(there, torch.cat(levels) @ torch.cat(pyramid.levels(image)))
    ones = pyramid.image([torch.ones(size) for size in pyramid.sizes])
    torch.testing.assert_close(ones, torch.full(shape, float(len(levels))))
