from dataclasses import replace

import numpy as np
import pytest
import torch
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
from airi_lightning.simulation.observing import uvw_tracks


def scaled(observation, values=1.0, noise=1.0):
    return observation.mapped(
        lambda c: replace(c, values_jy=c.values_jy * values, noise_jy=c.noise_jy * noise)
    )


def test_the_reference_problem():
    sky = read_sky(shared("images/3c353.fits"))
    result = reconstruct(simulate(sky, read_antennas()))
    assert snr(result.model, sky) >= 31
    assert log_snr(result.model, sky) >= 27
    assert result.iterations <= 100


@pytest.mark.parametrize("antennas", [64, 10])
@pytest.mark.parametrize(("values", "noise"), [(1, 1e-2), (1e-3, 1)])
def test_the_scales_of_weights_and_data_do_not_change_the_image(antennas, values, noise):
    observation = simulate(two_blobs(), read_antennas()[-antennas:], samples_per_hour=5)
    with pytest.warns(AiriWarning, match="weights imply"):
        changed = reconstruct(scaled(observation, values, noise))
    assert relative_error(changed.model / values, reconstruct(observation).model) < 1e-2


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
    assert problem.measurement.sums.samples < len(observe(two_blobs()).load())


def test_a_request_beyond_memory_is_refused_with_the_estimate():
    with pytest.raises(AiriError, match="needs about .* GB"):
        ImagingSettings(size=60_000)


def test_error_bars_cover_about_two_thirds_of_the_source():
    sky = procedural_sky(128, 7)
    result = reconstruct(observe(sky, samples_per_hour=25), uncertainty_draws=4)
    covered = np.abs(result.model - sky) <= result.uncertainty
    assert 0.55 < covered[sky > 1e-3].mean() < 0.85


@pytest.mark.slow
def test_a_sparse_array_at_high_dynamic_range_gains_no_false_flux():
    case = Case(sky="procedural-0", size=256, array="vla-a", hours=2, isnr_db=70, noise="estimate")
    scores = Bench(case).evaluate(Airi()).scores
    assert scores["flux_ratio"] == pytest.approx(1, abs=0.03)
    assert scores["snr"] > 35


def sparse_jet(**changes):
    settings = {"hours": 8, "samples_per_hour": 10, "oversampling": 1.5, "size": 96, **changes}
    return Case(sky="jet-0", array="vlba-like", **settings)


def test_a_jet_seen_by_ten_antennas_keeps_its_flux_and_shape():
    scores = Bench(sparse_jet()).evaluate(Airi()).scores
    assert scores["flux_ratio"] == pytest.approx(1, abs=0.03)
    assert scores["snr"] > 18


@pytest.mark.slow
def test_the_flux_does_not_jump_with_the_size_or_the_cell():
    case = sparse_jet()
    observation, cell = case.observation(), case.observation().grid.cell_rad
    for size, finer in ((104, 1), (160, 1), (104, 1.07), (192, 2)):
        result = reconstruct(
            observation, settings=ImagingSettings(size=size, cell_rad=cell / finer)
        )
        assert result.model.sum() == pytest.approx(case.truth.sum(), rel=0.04)


def test_sparse_sets_the_penalty_on_flux():
    observation = observe(procedural_sky(64, 7), isnr_db=-5)
    on, off = (reconstruct(observation, settings=ImagingSettings(sparse=s)) for s in (True, False))
    assert (on.details["sparse"], off.details["sparse"]) == (True, False)
    assert on.model.sum() < off.model.sum()


def test_the_solver_goes_on_for_a_brighter_sky_unless_the_count_is_fixed():
    faint, bright = (observe(two_blobs(), isnr_db=isnr) for isnr in (0, 60))
    results = [reconstruct(observation) for observation in (faint, bright)]
    assert results[0].iterations + 15 < results[1].iterations
    for result in results:
        assert result.status == "converged"
        assert result.residual.std() < 1.5 * result.details["thermal_rms_jy"]
    for count in (1, 2, 17):
        fixed = reconstruct(bright, Airi(iterations=count))
        assert (fixed.iterations, fixed.status) == (count, "completed")


def test_a_function_of_image_and_sigma_serves_as_the_denoiser_and_keeps_no_gradients():
    scale, tracked = torch.ones((), requires_grad=True), []

    def threshold(image, sigma):
        assert image.shape in ((48, 64), (64, 48))
        tracked.append((scale * image).requires_grad)
        return (image - scale * sigma).relu()

    assert snr(reconstruct(observe(two_blobs()), Airi(denoiser=threshold)).model, two_blobs()) > 15
    assert not any(tracked)
