"""The restored image has the noise that its summary states, and one unit out to its edges."""

import numpy as np
import pytest
import torch
from gaussian_skies import Gaussian, observation_of, tracks, visibilities, within
from scipy.ndimage import map_coordinates

from airi_lightning import (
    ARCSEC,
    AiriForwardBackward,
    ImagingSettings,
    Solution,
    UsaraForwardBackward,
    read_antennas,
    reconstruct,
    set_up,
    solve,
)
from airi_lightning.evaluation.cases import array_positions
from airi_lightning.geometry.grids import Beam
from airi_lightning.imaging.products.restoring import Shaping
from airi_lightning.simulation.observing import nyquist_cell, uvw_tracks

ARRAYS = {
    "six": (read_antennas("vla-a")[::5], 4, 40, 0, 5),
    "vlba": (array_positions("vlba-like"), 8, 40, 0, 2),
    "meerkat": (read_antennas("meerkat"), 4, -50, 0, 0.5),
}


class Imager:
    """Shapes dirty images that are direct sums. A taper or a beam is in pixels."""

    def __init__(self, array, oversampling, weighting="natural", taper=None, beam=None):
        self.uvw = uvw_tracks(*ARRAYS[array], 1.4e9).reshape(-1, 3) * [1, 1, 0]
        self.cell = cell = nyquist_cell(self.uvw) / oversampling
        data = observation_of([], self.uvw, 1.0)
        chosen = {"weighting": weighting, "taper": taper and taper * cell, "noise": "weights"}
        settings = ImagingSettings(size=(64, 72), cell_rad=cell, outliers=False, **chosen)
        problem, beam = set_up(data, settings), beam and Beam(beam * cell, beam * cell, 0)
        self.result = solve(problem, lambda p, _: Solution(p.zeros(), 1, "completed"), beam=beam)
        self._shaping = Shaping(problem.convolution.kernel, self.result.beam, problem.grid)
        (self.samples,) = data.chunks()
        self._weights = problem.measurement.gridder.weights(self.samples)
        north, west = ((np.arange(n) - n // 2) * cell for n in problem.grid.shape)
        self._down = np.exp(-2j * np.pi * np.outer(north, self.uvw[:, 1]))
        self._across = np.exp(2j * np.pi * np.outer(self.uvw[:, 0], west))

    def __call__(self, values):
        dirty = (self._down * (self._weights * values) @ self._across).real
        return self._shaping(torch.from_numpy(dirty.copy())).numpy()


@pytest.mark.parametrize(
    ("array", "oversampling", "choices"),
    [
        ("six", 1, {}),
        ("vlba", 1, {}),
        ("vlba", 1.5, {"weighting": "uniform"}),
        ("vlba", 1.5, {"beam": 2.5}),
        ("meerkat", 1, {"weighting": "briggs", "taper": 3}),
        ("meerkat", 1, {"beam": 8}),
    ],
)
def test_the_stated_noise_is_that_of_the_whole_image(array, oversampling, choices, rng):
    imager = Imager(array, oversampling, **choices)
    samples, stated = imager.samples, imager.result.details["restored_rms_jy"]
    assert imager(samples.values_jy) == pytest.approx(imager.result.restored, abs=0.01 * stated)
    draws = rng.standard_normal((16, 2 * len(samples))).view(complex) * samples.noise_jy / 2**0.5
    variance = np.mean([imager(draw) ** 2 for draw in draws], 0)
    assert variance.mean() ** 0.5 == pytest.approx(stated, rel=0.1)
    rim = np.pad(np.zeros(np.subtract(variance.shape, 16), bool), 8, constant_values=True)
    assert variance[rim].mean() ** 0.5 == pytest.approx(stated, rel=0.15)


@pytest.mark.parametrize("array", ARRAYS)
def test_a_point_has_its_peak_at_the_centre_at_an_edge_and_in_a_corner(array):
    imager = Imager(array, 1)
    rows, columns = imager.result.grid.shape
    for row, column in (rows // 2, columns // 2), (3, 30), (rows - 5, columns - 5):
        place = np.array([columns // 2 - column, row - rows // 2]) * imager.cell / ARCSEC
        image = imager(visibilities([Gaussian(*place, 1.0)], imager.uvw))
        assert image[row, column] == pytest.approx(1, abs=0.08)


def test_extended_emission_at_an_edge_has_its_integral():
    imager = Imager("meerkat", 1)
    grid, pixel = imager.result.grid, imager.cell / ARCSEC
    source = Gaussian(0, (10 - grid.shape[0] // 2) * pixel, 1.0, 7 * pixel)
    image = imager(visibilities([source], imager.uvw))[:21, grid.shape[1] // 2 - 10 :][:, :21]
    assert image.sum() / imager.result.beam.area_pixels(grid) == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize(
    ("method", "weighting"),
    [
        (AiriForwardBackward(iterations=50), "uniform"),
        (UsaraForwardBackward(iterations=40), "briggs"),
    ],
    ids=["airi-fb", "usara-fb"],
)
@pytest.mark.filterwarnings("ignore::airi_lightning.AiriWarning")
def test_points_have_their_flux_though_the_published_iterations_broaden_them(method, weighting):
    """Their models make up a peak with too much flux, which the shaped residual takes back."""
    places = [(-24.8, 23.1), (25.3, 25.9), (-23.4, -24.7), (24.1, -25.2)]
    sources = [Gaussian(*at, flux) for at, flux in zip(places, [15, 25, 40, 70], strict=True)]
    data = observation_of(sources, tracks(times=4), 1.0, actual_share=0.1)
    chosen = {"weighting": weighting, "noise": "weights", "outliers": False}
    result = reconstruct(data, method, ImagingSettings(size=48, cell_rad=2 * ARCSEC, **chosen))
    for source in sources:
        summed = result.restored[within(result.grid, source, 13)].sum()
        at = [[24 + source.north / 2], [24 - source.east / 2]]
        found = summed / result.beam.area_pixels(result.grid), *map_coordinates(result.restored, at)
        assert found == pytest.approx([source.flux_jy] * 2, rel=0.1)
