import numpy as np
import pytest
import torch
from point_skies import WIDTH, Source, baselines_m, observed

from airi_lightning import ImagingSettings, Selection, read_visibilities
from airi_lightning.imaging.layout.preparation import prepare
from airi_lightning.imaging.layout.survey import band_of
from airi_lightning.inversion.gridded_data import gridded, resolved
from airi_lightning.inversion.problem import Problem
from airi_lightning.samples.bands import Band, shares
from airi_lightning.samples.records import Observation, Visibilities
from airi_lightning.samples.weighting import natural
from airi_lightning.sky.points import NO_POINTS, Points

pytest.importorskip("casacore.tables")

SHAPE, CELL = (26, 33), WIDTH / 18
PIXELS, FLUXES, INDICES = [(9, 21), (17, 11)], [1.0, 0.4], [-1.2, 0.6]
SOURCES = [
    Source((SHAPE[1] // 2 - column) / 18, (row - SHAPE[0] // 2) / 18, flux, index)
    for (row, column), flux, index in zip(PIXELS, FLUXES, INDICES, strict=True)
]


def joint(count, w_term, depth_m):
    """Three pointings and nine channels without noise, and the image of their true sky."""
    fields, uvw = [(0, 0), (0.4, 0.2), (-0.3, -0.35)], baselines_m(60, depth_m=depth_m)
    path = observed(SOURCES, fields, np.linspace(0.75, 1.25, 9), 1e-9, uvw_m=uvw)
    data = read_visibilities(path, Selection(field="all"))
    settings = ImagingSettings(size=SHAPE, cell_rad=CELL, centre=data.phase_centre)
    data, grid, weights, _, illumination = prepare(data, settings)
    single = gridded(data, grid, weights, False, illumination=illumination)
    measured = resolved(single, band_of(data, weights), count, w_term)
    spectrum, sky = torch.zeros(2, *SHAPE), torch.zeros(SHAPE, dtype=torch.float64)
    for pixel, flux, index in zip(PIXELS, FLUXES, INDICES, strict=True):
        spectrum[0][pixel], sky[pixel] = index, flux
    measured = measured.with_spectrum(spectrum)
    return Problem.of(measured), sky * measured.response.sensitivity


@pytest.mark.parametrize(
    ("count", "w_term", "depth_m", "error"),
    [(3, False, 0, 1e-2), (6, False, 0, 1e-4), (6, True, 3000, 1e-4)],
)
def test_the_true_sky_leaves_nothing_of_a_direct_sum(count, w_term, depth_m, error):
    problem, image = joint(count, w_term, depth_m)
    assert problem.residual(image).abs().max() < error * problem.dirty.max()
    data = problem.measurement.observation.load()
    assert (
        np.abs(problem.measurement.predict(data, image, NO_POINTS) - data.values_jy).max()
        < 3 * error
    )


def test_points_have_the_spectrum_and_beams_of_their_place():
    problem, image = joint(3, True, 3000)
    points = Points(np.array(PIXELS, float), np.array([float(image[pixel]) for pixel in PIXELS]))
    assert problem.measurement.without(points).sums.data < 1e-9 * problem.energy


def test_the_operator_is_symmetric_with_a_unit_diagonal_and_the_stated_norm():
    problem, _ = joint(3, False, 0)
    x, y = torch.randn(2, *SHAPE, dtype=torch.float64)
    assert (x * problem.normal(y)).sum() == pytest.approx(float((y * problem.normal(x)).sum()))
    spike = torch.zeros(SHAPE)
    spike[PIXELS[0]] = 1
    assert float(problem.normal(spike)[PIXELS[0]]) == pytest.approx(1, abs=1e-3)
    for _ in range(60):
        x = problem.normal(x / x.norm())
    assert problem.lipschitz == pytest.approx(float(x.norm()), rel=0.01)


def test_a_bands_nodes_are_gausss_and_their_shares_interpolate():
    t = np.linspace(-1, 1, 4001)
    nodes = Band.of(t).nodes(4)
    np.testing.assert_allclose(nodes, np.polynomial.legendre.leggauss(4)[0], atol=1e-3)
    np.testing.assert_allclose(nodes**3 @ shares(nodes, t), t**3, atol=1e-12)
    few = np.array([-0.3, 0.1, 0.2])
    np.testing.assert_allclose(shares(Band.of(few).nodes(5), few), np.eye(3), atol=1e-14)


def test_the_band_has_every_channel_however_the_samples_are_ordered():
    ratios = np.linspace(0.7, 1.3, 8)
    hertz = np.r_[np.tile(ratios, 19_000), 1.5] * 1e9  # Every eighth sample is of one channel.
    data = Visibilities(np.ones((len(hertz), 3)), hertz + 0j, np.ones(len(hertz)), hertz)
    band = band_of(Observation.from_visibilities(data, 1e9), natural)
    np.testing.assert_allclose(np.exp(band.channels), [*ratios, 1.5])
    np.testing.assert_allclose(band.weights[:8], 1 / 8, atol=0.01)
