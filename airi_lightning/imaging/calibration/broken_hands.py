"""Antennas of which one hand is dead or turned over. That shows without any model of the sky.

No gain mends it, and one that tries drags the other antennas' gains with it.
"""

import numpy as np

from airi_lightning.geometry.grids import Array
from airi_lightning.imaging.calibration.gain_fit import knows_antennas, squares
from airi_lightning.samples.records import Visibilities
from airi_lightning.samples.weighting import natural

_DEAD = 0.04  # The weaker hand's power, over the other's.
_TURNED = 4.0  # The power of the hands' difference, over that of their sum.
_ALIKE = 0.1  # The same, on the other antennas. Beyond it the sky itself may be so polarised.
_SIGNIFICANT = 10.0  # Standard errors of the noise's power.


def empty_hand(data: Visibilities) -> int | None:
    """The one that lacks what the other sees, on the whole array. The sky may be so polarised."""
    if data.polarised_jy is None:
        return None
    hands = data.values_jy + np.array([[1], [-1]]) * data.polarised_jy[:, 0]
    weights = natural(data)
    powers, shared = squares(hands) @ weights, abs(np.vdot(hands[0], weights * hands[1]))
    is_empty = powers.max() > _TURNED * powers.min() and shared < _ALIKE * powers.max()
    return int(powers.argmin()) if is_empty else None


def broken_hands(data: Visibilities) -> list[int]:
    """The antennas' numbers."""
    if data.polarised_jy is None or not knows_antennas(data):
        return []
    total, apart = data.values_jy, data.polarised_jy[:, 0]
    ends = np.array([data.antenna1, data.antenna2])
    powers = squares(np.array([total, apart, total + apart, total - apart])) * natural(data)

    def by_antenna(values: Array) -> Array:
        return np.bincount(ends.ravel(), np.tile(values, 2)).astype(float)

    noise = np.median(powers[1]) / np.log(2)  # Most samples hold nothing else between the hands.
    powers -= noise * np.array([[1], [1], [2], [2]])
    summed, differing, *hands = map(by_antenna, powers)
    counts = by_antenna(np.ones(len(data)))
    error = _SIGNIFICANT * noise * np.sqrt(counts)
    odd = (np.minimum(*hands) < _DEAD * np.maximum(*hands)) | (differing > _TURNED * summed)
    odd &= differing > np.maximum(error, noise * counts)
    others = powers[:, ~odd[ends].any(0)].sum(1)
    return np.flatnonzero(odd).tolist() if abs(others[1]) < _ALIKE * others[0] else []
