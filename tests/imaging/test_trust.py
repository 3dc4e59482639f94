import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from gaussian_skies import Gaussian, observation_of, tracks, visibilities
from support import blob, build_problem, observe, two_blobs

from airi_lightning import (
    ARCSEC,
    Airi,
    AiriWarning,
    ImagingSettings,
    Observation,
    Usara,
    Visibilities,
    read_antennas,
    reconstruct,
    simulate,
    solve,
)
from airi_lightning.io.hdf5 import write_hdf5
from airi_lightning.methods.protocol import Solution


def kinds(observation, method=None, **settings):
    with pytest.warns(AiriWarning):
        result = reconstruct(observation, method, ImagingSettings(**settings))
    return {warning["kind"] for warning in result.details["warnings"]}


def answering(image):
    return lambda problem, on_step: Solution(torch.from_numpy(image), 1, "completed")


def without_short_baselines(sky):
    return simulate(sky, read_antennas()[-12:], samples_per_hour=10)


@pytest.mark.filterwarnings("error::airi_lightning.AiriWarning")
@pytest.mark.parametrize("method", [None, Usara()], ids=["airi", "usara"])
@pytest.mark.parametrize("isnr", [-10, 30])
def test_a_sound_image_raises_no_doubt(method, isnr):
    assert reconstruct(observe(two_blobs(), isnr_db=isnr), method).details["warnings"] == []


@pytest.mark.parametrize("method", ["airi", "usara"])
def test_a_source_left_outside_the_image_is_named_on_the_terminal_and_in_the_summary(airi, method):
    write_hdf5("vis.h5", observe(blob((96, 96), (48, 48)) + blob((96, 96), (8, 85), 1)))
    options = "--size", 48, "--outliers", "off", "--method", method, "--iterations", 40
    done = airi("image", "vis.h5", "-o", "out", *options)
    listed = {
        w["kind"]: w["message"]
        for w in json.loads(Path("out/summary.json").read_text())["warnings"]
    }
    assert done.status == 0
    assert "--size" in listed["misfit"]
    assert f"airi: warning: {listed['misfit']}" in done.err


def test_slow_gain_errors_are_a_misfit_and_not_noise():
    def spoiled(chunk):
        return replace(
            chunk, values_jy=chunk.values_jy * np.exp(0.3j * np.sin(np.arange(len(chunk)) % 66))
        )

    assert "misfit" in kinds(without_short_baselines(two_blobs()).mapped(spoiled), self_cal="off")


def test_a_pedestal_that_no_baseline_sees_is_doubted():
    sky = blob((128, 128), (60, 70), 1)
    pedestal = 0.005 * np.outer(np.hanning(128), np.hanning(128)).astype(np.float32)
    assert "flux" in kinds(without_short_baselines(sky), answering(sky + pedestal))


@pytest.mark.filterwarnings("error::airi_lightning.AiriWarning")
def test_many_separate_sources_may_add_up_to_more_than_any_baseline_shows(rng):
    sky = sum(blob((128, 128), centre, 0.8) for centre in rng.uniform(15, 113, (30, 2)))
    assert reconstruct(without_short_baselines(sky), answering(sky)).details["warnings"] == []


def test_an_empty_model_beside_a_detection_is_doubted():
    sky = two_blobs()
    assert "empty" in kinds(observe(sky, isnr_db=-20), answering(0 * sky))


def test_emission_at_the_edge_is_doubted():
    assert kinds(observe(two_blobs() + blob((48, 64), (30, 0), 3))) == {"edge"}


def spoiled_by(change):
    """The message of the misfit, which must not have passed for noise."""
    observation = simulate(
        two_blobs(), read_antennas()[::4], hours=2, samples_per_hour=60, isnr_db=45
    )
    data = observation.load()
    spoiled = replace(data, values_jy=change(data))
    with pytest.warns(AiriWarning):
        result = reconstruct(
            replace(observation, chunks=lambda: iter([spoiled])),
            Airi(iterations=20),
            ImagingSettings(outliers=False, self_cal="off"),
        )
    listed = {warning["kind"]: warning["message"] for warning in result.details["warnings"]}
    assert "weights" not in listed
    assert result.model.min() >= 0
    assert result.details["noise_jy"] == pytest.approx(data.noise_jy[0], rel=0.1)
    return listed["misfit"]


def test_drifting_gains_are_named_and_do_not_pass_for_noise(rng):
    def drifted(data):
        hours, phases = (data.time_s - data.time_s.min()) / 3600, rng.uniform(0, 7, (2, 16))
        amplitude, phase = np.sqrt(2) * np.sin(1.5 * hours[:, None] + phases[:, None])
        gains, rows = np.exp(0.03 * amplitude + 1j * np.radians(3) * phase), np.arange(len(data))
        return data.values_jy * gains[rows, data.antenna1] * gains[rows, data.antenna2].conj()

    message = spoiled_by(drifted)
    assert "as wrong gains would" in message
    assert "--size" not in message


def test_interference_is_named(rng):
    message = spoiled_by(
        lambda data: data.values_jy + 60 * data.noise_jy * (rng.random(len(data)) < 0.005)
    )
    assert "interference" in message


@pytest.mark.filterwarnings("error::airi_lightning.AiriWarning")
def test_smoothed_noise_raises_no_doubt_and_has_its_true_rms(rng):
    uvw, ratios = tracks(times=2), 1 + 1e-5 * np.arange(16)
    white = rng.standard_normal((len(uvw), 18, 2)) @ [1, 1j] / np.sqrt(2)
    smoothed = (white[:, :-2] + 2 * white[:, 1:-1] + white[:, 2:]).ravel() / np.sqrt(6)
    uvw = (uvw[:, None] * ratios[:, None]).reshape(-1, 3)
    values = visibilities([Gaussian(10, 5, 1, 20)], uvw) + smoothed
    data = Visibilities(uvw, values, np.ones(len(uvw)), np.resize(1.4e9 * ratios, len(uvw)))
    settings = ImagingSettings(size=96, cell_rad=3 * ARCSEC)
    result = reconstruct(Observation.from_visibilities(data, 1.4e9), None, settings)
    variance = 1 + 2 * (2 / 3 * 15 / 16 + 1 / 6 * 14 / 16)  # Of a row's sum, over its length.
    assert result.details["thermal_rms_jy"] == pytest.approx(
        np.sqrt(variance / 2 / len(uvw)), rel=0.05
    )
    assert result.residual.std() == pytest.approx(result.details["thermal_rms_jy"], rel=0.15)


@pytest.mark.filterwarnings("error::airi_lightning.AiriWarning")
def test_an_extended_sky_may_hold_more_than_a_dense_arrays_shortest_baselines_show():
    sky = blob((512, 512), (256, 256), 75) + blob((512, 512), (200, 300), 3)
    observation = observe(sky, samples_per_hour=2)
    assert sky.sum() > 1.3 * np.abs(observation.load().values_jy).max()
    problem = build_problem(observation, observation.grid)
    assert solve(problem, answering(sky)).details["warnings"] == []


def test_a_w_term_that_was_switched_off_is_named():
    data = observation_of([Gaussian(300, -250, 1, 30)], tracks(times=4) * [0.2, 0.2, 20], 1e-4)
    settings = ImagingSettings(
        size=64,
        cell_rad=12 * ARCSEC,
        w_term=False,
        outliers=False,
        absorption=False,
        noise="weights",
    )
    with pytest.warns(AiriWarning, match="--w-term on"):
        reconstruct(data, Airi(iterations=20), settings)
