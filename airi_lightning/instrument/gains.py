"""G: each antenna's complex gain. A baseline measures g₁·conj(g₂) times what the sky gives."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airi_lightning.geometry.grids import Array

_FAR_OFF, _FAR_OFF_AT_A_TIME = 4.5, 6.0  # Median deviations: of an antenna's mean, and of one gain.
_CORRELATED = 2.5  # The standard deviations that a smooth gain travels between independent values.


def _deviation(values: Array) -> float:
    return float(np.median(np.abs(values - np.median(values))))


def _are_usual(values: Array, farthest: float) -> NDArray[np.bool_]:
    """Those that are no farther from the median than this, or than half of them are."""
    apart = np.abs(values - np.median(values))
    return apart <= max(farthest, float(np.median(apart)))


def _usual(values: Array, farthest: float) -> float:
    return float(values[_are_usual(values, farthest)].mean()) if len(values) else np.nan


def _wandering(values: Array) -> tuple[float, float]:
    """Their variance, and about how many independent ones they are worth."""
    variance = float(values.var()) + 1e-12
    travelled = np.sqrt(len(values) * np.square(np.diff(values)).sum() / variance)
    return variance, max(float(travelled) / _CORRELATED, 1)


def _common(means: Array, variances: Array) -> float:
    """Of means that each have a steady offset too, of the likeliest size."""
    totals = variances + means.var() * np.geomspace(1e-3, 2, 20)[:, None]
    centres = (means / totals).sum(1) / (1 / totals).sum(1)
    costs = (np.log(totals) + (means - centres[:, None]) ** 2 / totals).sum(1)
    return float(centres[costs.argmin()])


def nearest(marks: Array, values: Any) -> NDArray[np.intp]:
    """The index of each value's nearest mark. The marks ascend."""
    return np.searchsorted((marks[1:] + marks[:-1]) / 2, values)


@dataclass(frozen=True)
class Gains:
    """`logarithms` are (time, frequency, hand, antenna): log amplitude, plus i times the phase.

    A sample takes the gains of the nearest time and frequency. One hand stands for both.
    `measured` is (time, antenna), and false where no sample bears on the gain.
    """

    times_s: Array
    frequencies_hz: Array
    logarithms: NDArray[np.complexfloating]
    measured: NDArray[np.bool_]

    @property
    def mean_log_amplitudes(self) -> Array:
        """Of each antenna, or NaN where it was never measured. Odd times do not count."""
        logs, measured = self.logarithms.real.mean((1, 2)).T, self.measured.T
        farthest = _FAR_OFF_AT_A_TIME * _deviation(logs[measured])
        return np.array([_usual(own[at], farthest) for own, at in zip(logs, measured, strict=True)])

    def centred(self) -> "Gains":
        """With a mean log amplitude of 0, over the antennas that are not far off the others.

        One whose gain wanders fast has averaged it out better, and counts for more.
        """
        used = np.flatnonzero(self.measured.any(0))
        means, logs = self.mean_log_amplitudes[used], self.logarithms.real.mean((1, 2))
        wander, draws = np.transpose([_wandering(logs[self.measured[:, a], a]) for a in used])
        variances = np.median(wander) / draws
        # A few means may agree by chance, far better than their wandering would let another.
        kept = _are_usual(means, _FAR_OFF * max(_deviation(means), np.median(variances) ** 0.5))
        return self.scaled(-_common(means[kept], variances[kept]))

    def scaled(self, log_amplitude: float) -> "Gains":
        return replace(self, logarithms=self.logarithms + log_amplitude)

    def __mul__(self, other: "Gains") -> "Gains":
        """Of the same times, and of the same frequencies or of one."""
        finer = max(self, other, key=lambda gains: len(gains.frequencies_hz))
        return replace(finer, logarithms=self.logarithms + other.logarithms)

    @cached_property
    def _by_hand(self) -> NDArray[np.complex64]:
        """(hand, the rest), with a last antenna of gain 1 for any that a file does not list."""
        padded = np.pad(self.logarithms, [(0, 0)] * 3 + [(0, 1)])
        return np.exp(np.moveaxis(padded, 2, 0)).astype(np.complex64).reshape(padded.shape[2], -1)

    def of(self, time_s: Any, frequency_hz: Any, *antennas: Any) -> list[NDArray[np.complex64]]:
        """(hand, ...) for each of the `antennas`. The arguments broadcast."""
        _, bins, _, count = self.logarithms.shape
        cell = nearest(self.times_s, time_s) * bins + nearest(self.frequencies_hz, frequency_hz)
        places = (cell * (count + 1) + np.mod(antenna, count + 1) for antenna in antennas)
        return [self._by_hand.take(place, 1) for place in places]
