from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from airi_lightning import Case, read_visibilities
from airi_lightning.simulation.flaws import Flaws


@pytest.fixture
def observed(airi):
    """A point of 1 Jy at the centre, whose visibilities are the gains' products."""
    fits.writeto("point.fits", np.pad([[1.0]], (4, 3)))

    def observe(*flags):
        arguments = "--array", "vla-a", "--hours", 8, "--samples-per-hour", 4, *flags
        assert airi("simulate", "point.fits", "-o", "vis.h5", *arguments).status == 0
        return read_visibilities("vis.h5").load()

    return observe


def test_wandering_gains_have_the_rms_asked_for_and_keep_the_noise(observed):
    flags = "--gain-amplitude", 0.1, "--gain-phase-deg", 20
    products = observed(*flags, "--isnr", 200).values_jy
    assert np.log(np.abs(products)).std() == pytest.approx(0.1 * np.sqrt(2), rel=0.1)
    assert np.angle(products, deg=True).std() == pytest.approx(20 * np.sqrt(2), rel=0.1)
    assert observed(*flags).values_jy - products == pytest.approx(
        observed().values_jy - 1, abs=1e-4
    )


def test_gains_wander_on_time_scales_from_minutes_to_hours():
    phases = np.angle(Flaws(gain_phase_deg=10).gains(0, np.arange(0, 4e5, 60), 100))
    minutes = phases.std(0) / np.diff(phases, axis=0).std(0)
    assert np.percentile(minutes, [5, 50, 95]) == pytest.approx([5.9, 24.5, 102], rel=0.35)


def test_spikes_add_300_times_the_noise_to_their_share(observed):
    clean = observed()
    added = observed("--spikes", 0.01).values_jy - clean.values_jy
    spikes = added[added != 0] / clean.noise_jy[0]
    assert np.abs(spikes) == pytest.approx([300] * round(0.01 * len(clean)))
    assert abs(spikes.mean()) < 100


def test_one_antenna_is_weak(observed):
    data = observed("--weak-antenna", 0.3, "--isnr", 200)
    weak = np.bincount(
        np.r_[data.antenna1, data.antenna2], np.tile(data.values_jy.real, 2)
    ).argmin()
    touched = (data.antenna1 == weak) | (data.antenna2 == weak)
    assert data.values_jy == pytest.approx(np.where(touched, 0.3, 1), abs=1e-4)


def test_a_case_keeps_its_noise_and_its_points_take_the_gains():
    clean = Case(sky="offgrid-0", size=32, antennas=6, hours=0.1, isnr_db=200)
    flawed = replace(clean, gain_phase_deg=30)
    assert flawed.noise_seed == clean.noise_seed
    assert flawed.identity() == clean.identity() | {"gain_phase_deg": 30.0}
    ratio = flawed.observation().load().values_jy / clean.observation().load().values_jy
    assert np.abs(ratio) == pytest.approx(1, abs=1e-6)
    assert np.angle(ratio).std() > 0.2


@pytest.mark.parametrize("flag", ["--spikes=2", "--weak-antenna=0", "--gain-amplitude=nan"])
def test_impossible_flaws_are_refused(airi, observed, flag):
    airi("simulate", "point.fits", "-o", "vis.h5", flag).assert_refused(flag[2:6])
