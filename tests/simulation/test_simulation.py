import math

import numpy as np
import pytest
import torch
from support import blob, build_problem, observe, shared

from airi_lightning import ARCSEC, procedural_sky, read_antennas, read_sky, simulate
from airi_lightning.geometry.grids import Beam, ImageGrid
from airi_lightning.geometry.restoring_beam import convolve, fit_beam
from airi_lightning.simulation.observing import uvw_tracks


def test_an_east_west_baseline_traces_the_textbook_ellipse():
    antennas = np.array([[6378137.0, -150, 0], [6378137.0, 150, 0]])
    u, v, w = uvw_tracks(antennas, 8, 30, samples_per_hour=1)[:, 0].T
    hour = np.radians(15 * (np.arange(8) - 3.5))
    assert u == pytest.approx(1000 * np.cos(hour))
    assert v == pytest.approx(1000 * np.sin(hour) * 0.5)
    assert w == pytest.approx(-1000 * np.sin(hour) * math.sqrt(0.75))


def test_the_noise_has_the_input_snr():
    sky = blob((32, 32), (10, 20))
    clean, noisy = (observe(sky, isnr_db=isnr).load() for isnr in (200, 30))
    noise = noisy.values_jy - clean.values_jy
    ratio = np.linalg.norm(clean.values_jy) / np.linalg.norm(noise)
    assert 20 * np.log10(ratio) == pytest.approx(30, abs=0.1)
    assert noise.std() == pytest.approx(noisy.noise_jy[0], rel=0.02)


def test_the_reference_problem_has_its_published_figures():
    observation = simulate(read_sky(shared("images/3c353.fits")), read_antennas())
    problem = build_problem(observation, observation.grid)
    assert problem.measurement.sums.samples == 806_400
    assert problem.grid.cell_rad / ARCSEC == pytest.approx(4.019418, abs=1e-6)
    assert problem.nu == pytest.approx(1.68e-4, abs=1e-6)


def test_procedural_skies_are_reproducible_distinct_and_of_peak_one():
    skies = [procedural_sky(64, seed) for seed in range(20)]
    assert all(sky.min() >= 0 and sky.max() == 1 for sky in skies)
    assert len({sky.tobytes() for sky in skies}) == 20
    assert np.array_equal(skies[3], procedural_sky(64, 3))


def test_a_beam_at_positive_angle_leans_to_the_north_east_and_is_fitted_back():
    grid, beam = ImageGrid((40, 51), 1e-6), Beam(9e-6, 4e-6, math.radians(30))
    point = torch.zeros(grid.shape)
    point[20, 25] = 1
    image = convolve(point, beam, grid).numpy()
    assert image[23, 23] > 3 * image[23, 27]  # East is to the left.
    assert image.sum() == pytest.approx(beam.area_pixels(grid), rel=1e-3)
    assert vars(fit_beam(image, grid)) == pytest.approx(vars(beam), rel=1e-3)
