from dataclasses import replace

import numpy as np
import pytest
from support import observe, relative_error, shared, two_blobs

from airi_lightning import (
    ARCSEC,
    Airi,
    AiriError,
    AiriWarning,
    ImagingSettings,
    Observation,
    Visibilities,
    log_snr,
    procedural_sky,
    read_antennas,
    read_sky,
    reconstruct,
    simulate,
    snr,
)
from airi_lightning.evaluation.cases import Case
from airi_lightning.evaluation.scoring import Bench
from airi_lightning.imaging.setup import set_up
from airi_lightning.physics.simulation import uvw_tracks


def scaled(observation, values=1.0, noise=1.0):
    return observation.mapped(
        lambda c: replace(c, values_jy=c.values_jy * values, noise_jy=c.noise_jy * noise)
    )


def test_the_reference_problem():
    sky = read_sky(shared("images/3c353.fits"))
    result = reconstruct(simulate(sky, read_antennas()))
    assert snr(result.model, sky) >= 30
    assert log_snr(result.model, sky) >= 27
    assert result.iterations <= 100


@pytest.mark.parametrize("antennas", [64, 10])
@pytest.mark.parametrize(("values", "noise"), [(1, 1e-2), (1e-3, 1)])
def test_the_scales_of_weights_and_data_do_not_change_the_image(antennas, values, noise):
    observation = simulate(two_blobs(), read_antennas()[-antennas:], samples_per_hour=5)
    with pytest.warns(AiriWarning, match="weights imply"):
        changed = reconstruct(scaled(observation, values, noise))
    assert relative_error(changed.model / values, reconstruct(observation).model) < 1e-2


@pytest.mark.parametrize("isnr", [0, 30, 70])
@pytest.mark.parametrize("weighting", ["natural", "briggs"])
def test_the_noise_is_found_from_the_data(isnr, weighting):
    observation = observe(two_blobs(), isnr_db=isnr)
    found = set_up(observation, ImagingSettings(weighting=weighting)).details["noise_from_data_jy"]
    assert found == pytest.approx(observation.load().noise_jy[0], rel=0.15)


@pytest.mark.filterwarnings("ignore:the weights imply")
def test_the_noise_can_be_overridden():
    observation = scaled(observe(two_blobs()), noise=10)
    claimed = observation.load().noise_jy[0]
    for noise, used in (("weights", claimed), (0.25, 0.25)):
        problem = set_up(observation, ImagingSettings(noise=noise))
        assert problem.details["noise_jy"] == pytest.approx(used)


@pytest.mark.parametrize("weighting", ["uniform", "briggs"])
def test_other_weightings_sharpen_the_beam_and_keep_the_image(weighting):
    sky, observation = two_blobs(), observe(two_blobs())
    result = reconstruct(observation, settings=ImagingSettings(weighting=weighting))
    assert result.beam.major_rad < 0.8 * reconstruct(observation).beam.major_rad
    assert snr(result.model, sky) > 22


def test_a_source_near_the_corner_of_a_two_degree_field_keeps_its_flux(rng):
    size, cell = 160, np.radians(2) / 160
    uvw = uvw_tracks(read_antennas(), 4, -60, 2, samples_per_hour=3).reshape(-1, 3)
    uvw = uvw[np.hypot(uvw[:, 0], uvw[:, 1]) < 0.5 / cell]
    east, north = 70 * cell, 72 * cell
    values = np.exp(2j * np.pi * uvw @ [east, north, np.sqrt(1 - east**2 - north**2) - 1])
    values += 0.02 * rng.standard_normal(2 * len(uvw)).view(complex)
    data = Visibilities(uvw, values, np.full(len(uvw), 0.02 * np.sqrt(2)))
    observation, settings = (
        Observation.from_visibilities(data, 1e9),
        ImagingSettings(size=size, cell_rad=cell),
    )
    result = reconstruct(observation, settings=settings)
    assert result.details["w_term"]
    assert result.model[149:156, 7:14].sum() == pytest.approx(1, abs=0.01)
    with pytest.warns(AiriWarning, match="the data scatter"):
        assert set_up(observation, replace(settings, w_term=False)).dirty.max() < 0.9


def test_chunks_do_not_change_the_problem():
    whole = observe(two_blobs())
    data = whole.load()
    split = replace(whole, chunks=lambda: (data[k::3] for k in range(3)))
    a, b = (set_up(o, ImagingSettings(weighting="briggs")) for o in (whole, split))
    assert relative_error(b.dirty, a.dirty.numpy()) < 1e-7
    assert b.nu == pytest.approx(a.nu, rel=1e-3)


def test_the_default_grid_samples_the_longest_baseline():
    observation = replace(observe(two_blobs()), grid=None)
    longest = np.hypot(*observation.load().uvw_wavelengths[:, :2].T).max()
    assert set_up(observation, ImagingSettings(size=64)).grid.cell_rad == pytest.approx(
        1 / 3 / longest
    )


def test_baselines_beyond_a_coarse_cell_are_dropped_with_a_warning():
    with pytest.warns(AiriWarning, match="cell is too large"):
        problem = set_up(observe(two_blobs()), ImagingSettings(cell_rad=8 * ARCSEC))
    assert problem.sums.samples < len(observe(two_blobs()).load())


def test_a_request_beyond_memory_is_refused_with_the_estimate():
    with pytest.raises(AiriError, match="needs about .* GB"):
        ImagingSettings(size=200_000)


def test_error_bars_cover_about_two_thirds_of_the_source():
    sky = procedural_sky(128, 7)
    result = reconstruct(observe(sky, samples_per_hour=25), uncertainty_draws=4)
    covered = np.abs(result.model - sky) <= result.uncertainty
    assert 0.55 < covered[sky > 1e-3].mean() < 0.85


def test_a_sparse_array_at_high_dynamic_range_gains_no_false_flux():
    case = Case(sky="procedural-0", size=256, array="vla-a", hours=2, isnr_db=70, noise="estimate")
    with pytest.warns(AiriWarning, match="scatter"):
        scores = Bench(case).evaluate(Airi()).scores
    assert scores["flux_ratio"] == pytest.approx(1, abs=0.03)
    assert scores["snr"] > 35
