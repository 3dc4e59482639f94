"""Negative sky beside far brighter emission, under an array that could hide a pedestal."""

from dataclasses import replace

import numpy as np
import pytest
from gaussian_skies import Gaussian, observation_of, tracks, within

from airi_lightning import ARCSEC, AiriWarning, ImagingSettings, reconstruct

TIMES, RMS_JY = 20, 1e-4
SKY = [
    Gaussian(3.1, -2.3, 0.3),
    Gaussian(9, -2, -0.05),
    Gaussian(-14, 12, 0.1, 6),
    Gaussian(-14, -10, -0.05, 5),
]


def observed(gain_rms):
    observation = observation_of(SKY, tracks("vla-a", 4, TIMES, 40), RMS_JY)
    slot, baseline = np.indices((TIMES, 351)).reshape(2, -1)
    first, second = np.array(np.triu_indices(27, 1))[:, baseline]
    logs = gain_rms * np.random.default_rng(1).normal(size=(TIMES, 27, 2)) @ [1, 2j]
    gains, data = np.exp(logs - logs.mean()), observation.load()
    values = data.values_jy * gains[slot, first] * gains[slot, second].conj()
    labels = {"time_s": 5e9 + 720.0 * slot, "antenna1": first, "antenna2": second}
    return observation.holding(replace(data, values_jy=values, **labels))


@pytest.mark.slow
@pytest.mark.parametrize("gain_rms", [0, 0.03])
def test_each_source_has_its_flux_and_only_real_gains_are_applied(gain_rms):
    settings = ImagingSettings(size=128, cell_rad=0.45 * ARCSEC)
    result = reconstruct(observed(gain_rms), settings=settings)
    assert (result.calibration is not None) == bool(gain_rms)
    for source in SKY:
        found = result.model[within(result.grid, source, 2.5 + 1.2 * source.width)].sum()
        assert found == pytest.approx(source.flux_jy, rel=0.05)
    assert result.model.sum() == pytest.approx(0.3, rel=0.03)
    assert not result.details["warnings"]


def test_a_doubt_about_the_emission_outlasts_the_negative_image():
    sky = [Gaussian(13, 0, 0.3, 2), Gaussian(-5, 3, -0.05)]
    observation = observation_of(sky, tracks("vla-a", 4, 8, 40), 3e-4)
    with pytest.warns(AiriWarning, match="reaches the edge"):
        result = reconstruct(observation, settings=ImagingSettings(size=64, cell_rad=0.45 * ARCSEC))
    assert result.details["absorbed_jy"] == pytest.approx(0.05, rel=0.2)
