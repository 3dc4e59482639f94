import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from support import blob, observe, two_blobs

from airi_lightning import (
    AiriWarning,
    ImagingSettings,
    Usara,
    read_antennas,
    reconstruct,
    simulate,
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

    assert "misfit" in kinds(without_short_baselines(two_blobs()).mapped(spoiled))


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
