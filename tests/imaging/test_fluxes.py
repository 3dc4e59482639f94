"""Flux means flux: in the restored image, in a sky of both signs, and beside a source beyond."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from astropy.table import Table
from gaussian_skies import Gaussian, observation_of, tracks, within

from airi_lightning import (
    ARCSEC,
    AiriError,
    AiriForwardBackward,
    AiriWarning,
    ImagingSettings,
    Observation,
    Solution,
    Visibilities,
    reconstruct,
    set_up,
    solve,
    write_images,
)
from airi_lightning.geometry.restoring_beam import convolve
from airi_lightning.methods.protocol import Needs

RMS = 1e-4


def nothing(problem, on_step):
    return Solution(problem.zeros(), 1, "completed")


nothing.needs = Needs(plain_data=True)


def restored(sources, array, cell, share=1e-3, **settings):
    """With everything left in the residual, and a `share` of the noise that the weights claim."""
    data = observation_of(
        sources, tracks(array, dec_deg=-50 if array == "meerkat" else 40), RMS, 0, share
    )
    settings |= {"noise": "weights", "outliers": False, "w_term": False}
    return reconstruct(data, nothing, ImagingSettings(size=128, cell_rad=cell * ARCSEC, **settings))


@pytest.mark.filterwarnings("ignore::airi_lightning.AiriWarning")
@pytest.mark.parametrize(
    ("array", "cell", "width", "settings"),
    [
        ("meerkat", 2.5, 40, {}),
        ("meerkat", 2.5, 40, {"beam": 6 * ARCSEC}),
        ("meerkat", 2.5, 20, {"weighting": "briggs"}),
        ("vla-a", 0.4, 4, {}),
    ],
)
def test_what_stays_in_the_residual_has_its_peak_and_its_integral(array, cell, width, settings):
    for source in (Gaussian(0, 0, 5 * RMS), Gaussian(0, 0, 20 * RMS, width)):
        result = restored([source], array, cell, **settings)
        summed = result.restored[within(result.grid, source, 1.4 * width)].sum()
        assert summed / result.beam.area_pixels(result.grid) == pytest.approx(
            source.flux_jy, rel=0.1
        )
        if not source.width:
            assert result.restored[64, 64] == pytest.approx(source.flux_jy, rel=0.03)


@pytest.mark.filterwarnings("ignore::airi_lightning.AiriWarning")
@pytest.mark.parametrize("beam", [2, 0.3])
def test_a_beam_under_a_pixel_keeps_the_integral_of_the_model_and_of_the_residual(beam):
    source = Gaussian(0, 0, 20 * RMS, 40)
    result = restored([source], "meerkat", 2.5, beam=beam * ARCSEC)
    area, near = result.beam.area_pixels(result.grid), within(result.grid, source, 56)
    assert result.restored[near].sum() / area == pytest.approx(source.flux_jy, rel=0.1)
    model = torch.from_numpy(near).float()
    assert convolve(model, result.beam, result.grid).sum() / area == pytest.approx(near.sum(), 1e-3)


@pytest.mark.filterwarnings("ignore::airi_lightning.AiriWarning")
def test_the_summary_gives_the_restored_images_noise():
    result = restored([], "meerkat", 2.5, share=1)
    assert result.residual.std() == pytest.approx(RMS, rel=0.15)
    assert result.restored[13:-13, 13:-13].std() == pytest.approx(
        result.details["restored_rms_jy"], rel=0.1
    )


def test_emission_and_absorption_are_each_modelled_as_if_the_other_were_absent():
    sources = [Gaussian(-90, 0, 1e-3, 30), Gaussian(90, 10, -5e-4)]
    data, grid = (
        observation_of(sources, tracks(times=6), 2e-5),
        {"size": 112, "cell_rad": 2.5 * ARCSEC},
    )
    result = reconstruct(data, None, ImagingSettings(**grid))
    for source in sources:
        found = result.model[within(result.grid, source, 45)].sum()
        assert found == pytest.approx(source.flux_jy, rel=0.12)
    assert result.residual.min() > -5 * 2e-5
    with pytest.warns(AiriWarning, match="negative flux"):
        assert reconstruct(data, None, ImagingSettings(**grid, absorption=False)).model.min() >= 0


@pytest.mark.parametrize(
    ("place", "width"),
    [((-120, 70), 30), ((10, 60), 30), pytest.param((-120, 70), 8, marks=pytest.mark.slow)],
)
def test_a_resolved_source_beyond_the_image_is_subtracted(place, width):
    sources = [Gaussian(0, 0, 0.05), Gaussian(*place, 1, width)]
    data = observation_of(sources, tracks("vla-a", times=30, dec_deg=40), RMS)
    result = reconstruct(data, None, ImagingSettings(size=128, cell_rad=0.4 * ARCSEC))
    assert result.model.sum() == pytest.approx(0.05, rel=0.02)
    (outlier,) = result.details["outliers"]
    assert (outlier["flux_jy"], outlier["major_arcsec"]) == pytest.approx((1, width), rel=0.05)


def test_a_bright_point_beyond_the_image_is_a_point_of_its_flux():
    sources = [Gaussian(10, 5, 0.05), Gaussian(-20, 15, 0.3, 20), Gaussian(-900, 500, 3)]
    settings = ImagingSettings(size=64, cell_rad=2 * ARCSEC)
    (found,) = set_up(observation_of(sources, tracks(), 2 * RMS), settings).measurement.outliers
    assert (found.flux_jy, found.major_rad) == (pytest.approx(3, abs=2e-3), 0)


@pytest.mark.parametrize("weighting", ["natural", "briggs"])
def test_a_problem_pickles(weighting):
    data = observation_of([Gaussian(10.3, 4.1, 1), Gaussian(300, 0, 1)], tracks(times=3), RMS)
    settings = {"size": 32, "cell_rad": 2 * ARCSEC, "w_term": True, "taper": ARCSEC}
    problem, x = set_up(data, ImagingSettings(weighting=weighting, **settings)), torch.rand(32, 32)
    assert len(problem.measurement.points) == len(problem.measurement.outliers) == 1
    assert torch.equal(pickle.loads(pickle.dumps(problem)).residual(x), problem.residual(x))


@pytest.mark.parametrize(
    ("weighting", "brightest", "method"),
    [("briggs", 140, None), ("natural", 3000, None), ("briggs", 140, AiriForwardBackward())],
)
def test_each_point_between_pixels_has_its_flux_and_leaves_noise(weighting, brightest, method, rng):
    places = 55 * (np.indices((3, 3)).reshape(2, -1).T - 1) + rng.uniform(-3, 3, (9, 2))
    sources = list(map(Gaussian, *places.T, RMS * np.geomspace(28, brightest, 9)))
    settings = ImagingSettings(size=96, cell_rad=2 * ARCSEC, weighting=weighting, outliers=False)
    result = reconstruct(observation_of(sources, tracks(), RMS), method, settings)
    noise, fluxes = result.details["thermal_rms_jy"], np.array([each.flux_jy for each in sources])
    found = np.array([result.model[within(result.grid, each, 12)].sum() for each in sources])
    assert np.mean(found / fluxes) == pytest.approx(1, abs=0.03)
    assert found == pytest.approx(fluxes, abs=4 * noise)
    assert np.abs(result.residual).max() < 4.5 * noise


@pytest.mark.filterwarnings("ignore::airi_lightning.AiriWarning")
def test_the_error_map_and_the_catalogue_cover_a_broad_source_that_the_model_missed():
    source = Gaussian(20, -30, 70 * RMS, 20)
    data = observation_of([source], tracks(times=4), RMS, actual_share=0.1)
    settings = ImagingSettings(size=96, cell_rad=2.5 * ARCSEC, noise="weights", outliers=False)
    settings = replace(settings, weighting="uniform")
    result = reconstruct(data, nothing, settings, uncertainty_draws=1)
    assert result.residual.max() < 3.5 * result.details["thermal_rms_jy"]
    assert 0.5 < result.uncertainty[within(result.grid, source, 20)].sum() / source.flux_jy < 3
    write_images("out", result, data)
    (row,) = Table.read("out/sources.ecsv")
    assert row["flux_jy"] == pytest.approx(source.flux_jy, rel=0.15)


def test_a_negative_source_beyond_the_image_is_subtracted():
    sky = [Gaussian(0, 0, 500 * RMS), Gaussian(400, 250, -5000 * RMS)]
    settings = ImagingSettings(size=48, cell_rad=2.5 * ARCSEC)
    result = reconstruct(observation_of(sky, tracks(times=6), RMS), settings=settings)
    assert result.model.sum() == pytest.approx(500 * RMS, rel=0.02)
    assert result.residual.std() < 1.2 * RMS


@pytest.mark.filterwarnings("ignore::airi_lightning.AiriWarning")
def test_faint_absorption_far_from_a_bright_source_is_modelled():
    sky = [Gaussian(20.7, 31.3, 1e4 * RMS), hole := Gaussian(-60, -60, -50 * RMS)]
    settings = ImagingSettings(size=72, cell_rad=2.5 * ARCSEC)
    result = reconstruct(observation_of(sky, tracks(times=6), RMS), settings=settings)
    assert result.model[within(result.grid, hole, 12)].sum() == pytest.approx(-50 * RMS, rel=0.1)


@pytest.mark.filterwarnings("ignore::airi_lightning.AiriWarning")
def test_the_error_map_covers_a_point_that_the_model_missed():
    source = Gaussian(20, -30, 5 * RMS)
    data = observation_of([source], tracks(times=4), RMS, actual_share=0.1)
    settings = ImagingSettings(size=64, cell_rad=2.5 * ARCSEC, noise="weights", outliers=False)
    result = reconstruct(data, nothing, settings, uncertainty_draws=1)
    assert result.uncertainty[within(result.grid, source, 1)] == pytest.approx([5 * RMS], rel=0.1)
    assert not result.uncertainty[~within(result.grid, source, 15)].any()


@pytest.mark.parametrize("weighting", ["natural", "briggs"])
def test_a_faint_halo_keeps_its_wings(weighting):
    halo = Gaussian(30, -20, 0.01, 240)
    settings = ImagingSettings(size=256, cell_rad=3.5 * ARCSEC, weighting=weighting)
    result = reconstruct(observation_of([halo], tracks(), RMS / 10), settings=settings)
    near = within(result.grid, halo, 360)
    assert result.model[near].sum() == pytest.approx(halo.flux_jy, rel=0.1)
    summed = result.restored[near].sum() / result.beam.area_pixels(result.grid)
    assert summed == pytest.approx(halo.flux_jy, rel=0.1)


@pytest.mark.slow
def test_a_broad_source_has_its_own_spectrum_and_so_its_flux():
    halo, point, parts = Gaussian(-60, 40, 0.03, 200), Gaussian(260, -280, 0.05), []
    for k, ratio in enumerate(np.linspace(0.7, 1.3, 6)):
        sky = [s._replace(flux_jy=s.flux_jy * ratio**a) for s, a in ((halo, -1.5), (point, -0.5))]
        data = observation_of(sky, ratio * tracks(times=6), RMS / 4, k).load()
        parts.append(replace(data, frequency_hz=np.full(len(data), 1.4e9 * ratio)))
    observation = Observation.from_visibilities(Visibilities.concatenate(parts), 1.4e9)
    result = reconstruct(observation, settings=ImagingSettings(size=256, cell_rad=3 * ARCSEC))
    near = within(result.grid, halo, 290)
    assert result.model[near].sum() == pytest.approx(halo.flux_jy, rel=0.03)
    index = np.average(result.spectrum[0][near], weights=result.model[near])
    assert index == pytest.approx(-1.5, abs=0.15)


def test_set_up_hands_on_its_beam_and_refuses_what_it_cannot():
    data, settings = observation_of([Gaussian(0, 0, 1)], tracks(times=2), RMS), {"size": 32}
    result = solve(set_up(data, ImagingSettings(beam=30 * ARCSEC, **settings)), nothing)
    assert result.beam.minor_rad == pytest.approx(30 * ARCSEC)
    with pytest.raises(AiriError, match="use reconstruct for IQU"):
        set_up(data, ImagingSettings(stokes="IQU", **settings))
