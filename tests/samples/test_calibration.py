from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from airi_lightning.instrument.gains import Gains
from airi_lightning.io.sample_reading import usable_samples
from airi_lightning.samples.calibration import Calibration

FEEDS = [(0, 0), (1, 1), (0, 1), (1, 0)]
ROWS = [(t, f, a, b) for t in range(3) for f in range(2) for a, b in ((0, 1), (2, 0), (1, -1))]


def samples(hands, weights):
    time, channel, first, second = np.transpose(ROWS)
    labels = {"time_s": 10.0 * time + 4, "frequency_hz": 1e9 + 1e6 * channel}
    labels |= {"antenna1": first, "antenna2": second}
    return usable_samples(np.ones(3), hands, weights, False, False, Counter(), **labels)


def calibration_of(logarithms=None, **others):
    axes = 10.0 * np.arange(3), np.array([1e9, 1.001e9])
    gains = None if logarithms is None else Gains(*axes, logarithms, np.ones((3, 3), bool))
    return Calibration(("a", "b", "c"), ("XX", "YY"), 1e9, gains, **others)


def random(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def products(logarithms):
    def gain(time, channel, hand, antenna):
        own = logarithms[time, channel, min(hand, logarithms.shape[2] - 1)]
        return 1 if antenna < 0 else np.exp(own[antenna])

    return np.array(
        [[gain(t, f, p, a) * np.conj(gain(t, f, q, b)) for p, q in FEEDS] for t, f, a, b in ROWS]
    )


@pytest.mark.parametrize(("hands", "count"), [(1, 1), (1, 2), (1, 4), (2, 2), (2, 4)])
def test_each_correlation_is_divided_by_the_gains_of_its_own_feeds(rng, hands, count):
    logarithms, sky = 0.4 * random(rng, 3, 2, hands, 3), random(rng, len(ROWS), count)
    gained = products(logarithms)[:, :count]
    found = calibration_of(logarithms)(samples(sky * gained, np.full(count, 3.0)))
    for name, column in samples(sky, 3 * np.abs(gained) ** 2).columns().items():
        assert getattr(found, name) == pytest.approx(column, abs=1e-5), name


def test_stokes_i_alone_is_taken_as_unpolarised(rng):
    logarithms = 0.4 * random(rng, 3, 2, 2, 3)
    seen = replace(samples(2 * products(logarithms)[:, :2], np.ones(2)), polarised_jy=None)
    assert calibration_of(logarithms)(seen).values_jy == pytest.approx(2, abs=1e-5)


def test_flagged_samples_go_and_bad_baselines_are_weighted_down(rng):
    seen, factors = samples(random(rng, len(ROWS), 2), np.ones(2)), np.ones((3, 3))
    factors[0, 2] = factors[2, 0] = 5
    found = calibration_of(noise_factors=factors, flagged=seen[3:6])(seen)
    assert found.values_jy.tolist() == np.delete(seen.values_jy, [3, 4, 5]).tolist()
    assert found.noise_jy == pytest.approx([1, 5, 1] * 5)
