from dataclasses import replace

import numpy as np
import pytest
import torch
from gaussian_skies import Gaussian, observation_of, tracks
from support import blob, fourier_matrix, observe

from airi_lightning import (
    ARCSEC,
    ImagingSettings,
    Observation,
    Usara,
    Visibilities,
    read_antennas,
    reconstruct,
    set_up,
)
from airi_lightning.geometry.grids import ImageGrid, Patch
from airi_lightning.imaging.refinements import lone_points
from airi_lightning.imaging.refinements.last_points import with_last_points
from airi_lightning.operators.direct_sums import direct_sum
from airi_lightning.simulation.observing import nyquist_cell, uvw_tracks
from airi_lightning.sky.points import REACH, Points

SHAPE = (64, 80)
POSITIONS, FLUXES = np.array([[20.3, 51.4], [40.5, 17.8], [47.1, 60.5]]), np.array([1, 0.1, 0.01])


def observed(dynamic_range, pixels_per_fringe, rng, extended=0.0):
    """Three points by their closed form, and a blob by the dense Fourier matrix."""
    uvw = uvw_tracks(read_antennas()[::2], 4, -40, samples_per_hour=4).reshape(-1, 3) * [1, 1, 0]
    grid = ImageGrid(SHAPE, 2 * nyquist_cell(uvw) / pixels_per_fringe)
    north, west = ((POSITIONS - np.array(SHAPE) // 2) * grid.cell_rad).T
    values = np.exp(2j * np.pi * (np.outer(uvw[:, 1], north) - np.outer(uvw[:, 0], west))) @ FLUXES
    if extended:
        values += fourier_matrix(uvw, grid) @ (extended * blob(SHAPE, (22, 48), 4).ravel())
    tau = np.sqrt(2 * len(uvw)) / dynamic_range
    values += tau / np.sqrt(2) * rng.standard_normal(2 * len(uvw)).view(complex)
    observation = Observation.from_visibilities(
        Visibilities(uvw, values, np.full(len(uvw), tau)), 1e9
    )
    return observation, ImagingSettings(size=SHAPE, cell_rad=grid.cell_rad)


@pytest.mark.parametrize(
    ("dynamic_range", "pixels_per_fringe"), [(3e4, 3), (1e6, 2), (1e6, 3), (1e6, 5), (1e6, 7)]
)
def test_points_between_pixels_leave_noise_and_no_ringing(dynamic_range, pixels_per_fringe, rng):
    observation, settings = observed(dynamic_range, pixels_per_fringe, rng)
    result = reconstruct(observation, settings=settings)
    assert result.residual.std() < 1.5 / dynamic_range
    assert result.details["warnings"] == []
    assert result.model.min() == 0
    for (row, column), flux in zip(POSITIONS.astype(int), FLUXES, strict=True):
        assert result.model[row - 1 : row + 3, column - 1 : column + 3].sum() == pytest.approx(
            flux, rel=0.01
        )
    brightest = max(result.details["points"], key=lambda point: point["flux_jy"])
    assert [brightest["row"], brightest["column"]] == pytest.approx(POSITIONS[0], abs=0.01)


@pytest.mark.parametrize("method", [None, Usara()], ids=["airi", "usara"])
def test_a_point_on_extended_emission_is_parted_from_it(method, rng):
    observation, settings = observed(1e5, 3, rng, extended=2e-3)
    result = reconstruct(observation, method, settings)
    assert result.residual.std() < 1.5e-5
    assert result.model.sum() == pytest.approx(1.11 + 2e-3 * 32 * np.pi, rel=0.01)


def test_a_point_that_a_method_left_in_the_pixels_beside_a_knot_leaves_no_hole(rng):
    observation, settings = observed(1e4, 3, rng)
    (data,), grid = observation.chunks(), ImageGrid(SHAPE, settings.cell_rad)
    around = 1e-3 * blob(SHAPE, (40, 19), 9) + 1e-2 * blob(SHAPE, (42, 23), 1.5)
    values = data.values_jy + fourier_matrix(data.uvw_wavelengths, grid) @ around.ravel()
    problem = set_up(observation.holding(replace(data, values_jy=values)), settings)
    problem = problem.on(problem.measurement.whole)
    shared = torch.from_numpy(around + Points(POSITIONS, FLUXES).image(SHAPE))
    left, energy = problem.measurement.residual(shared)
    assert left[0].abs().max() > 100e-4
    problem, image, left, _ = with_last_points(problem, shared, left, energy)
    assert left[0].abs().max() < 5e-4
    assert image[40:45, 21:26].sum() == pytest.approx(around[40:45, 21:26].sum(), rel=0.02)


def test_a_core_at_the_foot_of_a_brighter_jet_leaves_no_hole():
    knots = [(3.63, 0.44, 3.3), (9.08, 0.29, 5.6), (13.7, 0.17, 10.5), (21.4, 0.25, 15.8)]
    sky = [Gaussian(0.89, -0.62, 0.29), *(Gaussian(0.8, *knot) for knot in knots)]
    uvw = np.vstack([ratio * tracks(times=4) * [1, 1, 0] for ratio in (0.7, 0.9, 1.1, 1.3)])
    settings = ImagingSettings(size=96, cell_rad=2 * ARCSEC)
    result = reconstruct(observation_of(sky, uvw, 1e-4), settings=settings)
    assert np.abs(result.residual).max() < 5e-4
    assert result.details["noise_jy"] == pytest.approx(1e-4 * (2 * len(uvw)) ** 0.5, rel=0.03)


@pytest.mark.parametrize("width", [0.7, 2])
def test_a_resolved_source_stays_in_the_pixels(width):
    result = reconstruct(observe(blob(SHAPE, (20.3, 51.4), width), isnr_db=50))
    assert result.details["points"] == []


def test_both_images_of_a_point_keep_its_flux_and_place(rng):
    points, grid = Points(POSITIONS[:1], FLUXES[:1]), ImageGrid(SHAPE, 1e-3)
    assert (points.image(SHAPE) * np.indices(SHAPE)).sum((1, 2)) == pytest.approx(POSITIONS[0])
    uvw = rng.uniform(-0.6, 0.6, (50, 3)) * grid.max_uv_wavelengths
    exact = fourier_matrix(uvw, grid, w_term=True) @ points.ringing_image(SHAPE).ravel()
    assert direct_sum(
        uvw, Patch.of(grid).directions(points.positions), points.fluxes_jy
    ) == pytest.approx(exact, abs=1e-3)


@pytest.mark.filterwarnings("ignore::airi_lightning.AiriWarning")
def test_a_point_at_the_edge_of_the_mask_stays_inside_it(rng):
    observation, settings = observed(1e5, 3, rng)
    mask = np.ones(SHAPE, bool)
    mask[:30, 52:] = False
    model = reconstruct(observation, settings=replace(settings, mask=mask)).model
    assert model[~mask].max() == 0
    assert model[19:23, 50:52].sum() == pytest.approx(1, rel=0.01)


def test_lone_points_are_refined_together_and_one_far_from_its_source_is_left_alone():
    width = 2 * REACH + 1
    uvw = uvw_tracks(read_antennas()[::4], 4, -40, samples_per_hour=4).reshape(-1, 3)
    grid = ImageGrid((width, width), 2 * nyquist_cell(uvw) / 3)
    matrix = fourier_matrix(uvw, grid)

    def seen(offsets, fluxes):
        north, west = (offsets * grid.cell_rad).T
        phases = np.outer(north, uvw[:, 1]) - np.outer(west, uvw[:, 0])
        return fluxes[:, None] * np.exp(2j * np.pi * phases)

    true = np.array([[0.3, -0.4], [-0.1, 0.2], [0.45, 0.0]]), np.array([1, 1e-3, 0.1])
    start = true[0] + [[0.05, -0.08], [-0.1, 0.02], [-0.8, 0]], true[1] * [0.9, 1.2, 1]
    residuals = ((seen(*true) - seen(*start)) @ matrix.conj()).real / len(uvw)
    gram = (matrix.conj().T @ matrix).real / len(uvw)
    offsets, fluxes, left, sound = lone_points.refined(gram, residuals, *start)
    assert sound.tolist() == [True, True, False]
    assert offsets[:2] == pytest.approx(true[0][:2], abs=1e-3)
    assert fluxes[:2] == pytest.approx(true[1][:2], rel=1e-3)
    assert (np.abs(left[:2]).max(1) < 1e-3 * true[1][:2]).all()
    assert offsets[2].tolist() == start[0][2].tolist()
