from dataclasses import replace

import numpy as np
import pytest
from support import observe, two_blobs

from airi_lightning import ImagingSettings, read_antennas, reconstruct, simulate
from airi_lightning.imaging.setup import set_up

pytestmark = pytest.mark.filterwarnings("ignore:the weights imply")


def misweighted(observation, factor=7.0):
    return observation.mapped(lambda c: replace(c, noise_jy=c.noise_jy * factor))


def noise_jy(problem):
    return problem.measurement.claimed_noise_jy * problem.measurement.noise.thermal


@pytest.mark.parametrize("isnr", [0, 30, 70])
@pytest.mark.parametrize("weighting", ["natural", "uniform", "briggs"])
@pytest.mark.parametrize("antennas", [64, 12])
def test_the_noise_is_found_from_the_data(isnr, weighting, antennas):
    rate = 6 if antennas == 64 else 40
    observation = simulate(
        two_blobs(), read_antennas()[-antennas:], hours=2, samples_per_hour=rate, isnr_db=isnr
    )
    problem = set_up(misweighted(observation), ImagingSettings(weighting=weighting))
    assert noise_jy(problem) == pytest.approx(observation.load().noise_jy[0], rel=0.05)


@pytest.mark.parametrize("isnr", [30, 80])
def test_correct_weights_stand_at_any_dynamic_range(isnr):
    assert (
        set_up(observe(two_blobs(), isnr_db=isnr), ImagingSettings()).measurement.noise.thermal == 1
    )


def test_the_noise_can_be_overridden():
    observation = misweighted(observe(two_blobs()))
    claimed = observation.load().noise_jy[0]
    for noise, used in (("weights", claimed), (0.25, 0.25)):
        problem = set_up(observation, ImagingSettings(noise=noise))
        assert noise_jy(problem) == pytest.approx(used)
        assert problem.measurement.noise.effective == problem.measurement.noise.thermal


def test_samples_stored_twice_do_not_hide_the_noise():
    observation = observe(two_blobs())
    twice = replace(observation, chunks=lambda: (c for _ in "ab" for c in observation.chunks()))
    found = noise_jy(set_up(misweighted(twice), ImagingSettings()))
    assert found == pytest.approx(observation.load().noise_jy[0], rel=0.05)


@pytest.mark.filterwarnings("ignore::airi_lightning.AiriWarning")
def test_noiseless_data_still_give_their_image():
    flat = observe(two_blobs()).mapped(lambda c: replace(c, values_jy=np.full(len(c), 2 + 0j)))
    assert reconstruct(flat).model[24, 32] == pytest.approx(2, rel=1e-3)
