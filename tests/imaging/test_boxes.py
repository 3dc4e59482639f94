"""Under a sparse array the solver works in a box, which must never hide a source."""

import numpy as np
import pytest
import torch
from gaussian_skies import Gaussian, observation_of, tracks, visibilities, within

from airi_lightning import ARCSEC, Airi, ImageGrid, ImagingSettings, load_denoiser, set_up, solve
from airi_lightning.methods.support import fast
from airi_lightning.operators.host_fourier import HostFourier

UVW, CELL = tracks("vla-a", 0.2, 4, 40), 0.4
SETTINGS = ImagingSettings(size=(300, 340), cell_rad=CELL * ARCSEC)
CORE = Gaussian(2.1, -3.3, 1.0, 2.0)


@pytest.mark.parametrize("w_term", [False, True])
def test_a_part_of_the_image_is_transformed_in_its_place(rng, w_term):
    grid, box = ImageGrid((151, 200), CELL * ARCSEC), (slice(9, 42), slice(150, 190))
    uvw = UVW * [1, 1, 3000 * w_term]
    fourier, image = HostFourier(uvw, grid, 1e-8, w_term), np.zeros(grid.shape)
    image[9, 189], image[41, 150] = 1, 2
    sky = [Gaussian(-89 * CELL, -66 * CELL, 1), Gaussian(-50 * CELL, -34 * CELL, 2)]
    assert fourier.forward(image) == pytest.approx(visibilities(sky, uvw), abs=1e-5)
    values = rng.normal(size=2 * len(uvw)).view(complex)
    assert fourier.adjoint(values, box)[box] == pytest.approx(
        fourier.adjoint(values)[box], abs=1e-4
    )


@torch.no_grad()
def test_a_lone_source_is_imaged_in_a_small_box_with_the_whole_operator(rng):
    problem = set_up(observation_of([CORE], UVW, 1e-3), SETTINGS)
    x = torch.zeros(problem.grid.shape, dtype=torch.float64)
    solver = fast.start(problem, load_denoiser(), None, 1, 0)
    list(fast.falling(solver, 20))
    assert x[box := solver.data.box].numel() < x.numel() / 8
    x[box] = torch.from_numpy(rng.normal(size=x[box].shape))
    part = problem.convolution.within(box)(x[box].contiguous())
    assert torch.allclose(part, problem.convolution(x)[box])
    result = solve(problem, Airi())
    assert result.model.sum() == pytest.approx(1, abs=0.01)
    assert result.residual.std() == pytest.approx(1e-3, rel=0.1)


@pytest.mark.parametrize("far", [Gaussian(-50, 40, 0.012), Gaussian(45, 48, 0.15, 5.0)])
def test_a_faint_source_far_from_the_peak_is_modelled(far):
    result = solve(set_up(observation_of([CORE, far], UVW, 1e-3), SETTINGS), Airi())
    found = result.model[within(result.grid, far, 9)].sum()
    assert found == pytest.approx(far.flux_jy, rel=0.25)
