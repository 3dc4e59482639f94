"""Which samples and baselines misfit far more than their like, and so deserve less weight."""

import math
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from airi_lightning.geometry.grids import Array
from airi_lightning.imaging.calibration.gain_fit import knows_antennas
from airi_lightning.imaging.layout.survey import projected_lengths
from airi_lightning.samples.records import Visibilities

# Squared residuals over the usual one. Noise passes the second once in 10¹¹ samples.
_SUSPECT, _SPIKE = 9.0, 25.0
_BAD_BASELINE, _SIGNIFICANT = 3.0, 4.0  # A ratio of variances, and standard errors beyond it.
_LOG_SCATTER = math.pi / math.sqrt(6)  # Of the logarithm of squared complex noise.
_LEAST_AT_A_TIME = 10
_RINGS, _PER_OCTAVE, _ALIKE = 256, 4, 7


class Groups:
    """Samples by time, and by baseline and ring of the uv plane, as a model's errors differ."""

    def __init__(self, data: Visibilities, antennas: int) -> None:
        self.lengths, self.antennas = projected_lengths(data.uvw_wavelengths), max(antennas, 1)
        self.rings = (_PER_OCTAVE * np.log2(1 + self.lengths)).astype(np.intp).clip(0, _RINGS - 1)
        self.baselines = np.zeros(len(data), np.intp)
        if antennas and knows_antennas(data):
            ends: Any = data.antenna1, data.antenna2
            self.baselines = np.minimum(*ends).astype(np.intp) * antennas + np.maximum(*ends)
        times = np.zeros(len(data)) if data.time_s is None else data.time_s
        self.times, self.slots = np.unique(times, return_inverse=True)


class Misfits:
    """The usual size of squared residuals, which are in units of the claimed noise.

    It is found from their logarithms, on which spikes have little say. `level` is the typical
    baseline's.
    """

    def __init__(self, groups: Groups, squares: Array) -> None:
        logs = np.log(squares + 1e-6 * squares.mean() + 1e-30) + np.euler_gamma
        self._counts = np.bincount(groups.baselines, minlength=groups.antennas**2)
        sums = np.bincount(groups.baselines, logs, len(self._counts))
        self._baselines = sums / self._counts.clip(1)
        in_ring = np.bincount(groups.rings, minlength=_RINGS)
        seen = np.flatnonzero(in_ring)
        means = np.bincount(groups.rings, logs)[seen] / in_ring[seen]
        self._rings, self._groups = np.interp(np.arange(_RINGS), seen, means), groups
        self.level = math.exp(
            np.median(self._baselines[groups.baselines[:: 1 + len(logs) // 9999]])
        )
        counts = np.bincount(groups.slots)
        over = np.bincount(groups.slots, logs - np.log(self.usual(groups))) / counts
        least = math.log(_SUSPECT) + _SIGNIFICANT * _LOG_SCATTER / np.sqrt(counts)
        self._bad_times = groups.times[(over > least) & (counts >= _LEAST_AT_A_TIME)]

    def _at_bad_times(self, groups: Groups) -> NDArray[np.bool_]:
        """As when the array was off the source."""
        return np.isin(groups.times, self._bad_times)[groups.slots]

    def spikes(self, groups: Groups, squares: Array) -> NDArray[np.bool_]:
        return (squares > _SPIKE * self.usual(groups)) | self._at_bad_times(groups)

    def usual(self, groups: Groups) -> Array:
        own = np.where(self._counts, self._baselines, -np.inf)[groups.baselines]
        return np.maximum(np.exp(np.maximum(own, self._rings[groups.rings])), self.level)

    def trust(self, groups: Groups, squares: Array) -> Array:
        """A factor on each sample's weight, which falls fast as it stands out."""
        excess = squares / (_SUSPECT * self.usual(groups))
        return np.maximum(excess, np.where(self._at_bad_times(groups), _SUSPECT, 1)) ** -2.0

    def excess(self) -> Array:
        """The variance of each bad baseline over that of its like, and 1 for the others.

        The shortest and the longest may see sky that the model lacks, so they are compared with
        each other, unless most of an antenna's baselines are bad.
        """
        groups, used = self._groups, np.flatnonzero(self._counts)
        lengths = np.bincount(groups.baselines, groups.lengths)[used] / self._counts[used]
        used = used[np.argsort(lengths)]
        own, level = self._baselines[used], math.log(self.level)
        padded = np.pad(np.pad(own, (_ALIKE // 2, 0), "edge"), (0, _ALIKE // 2), "reflect")
        like = np.median(sliding_window_view(padded, _ALIKE), 1).clip(level)
        least = math.log(_BAD_BASELINE) + _SIGNIFICANT * _LOG_SCATTER / np.sqrt(self._counts[used])
        # An outer antenna has all of the longest, so for it the shorter ones count too.
        bad = own - np.minimum.accumulate(like) > least
        ends = np.array(np.divmod(used, groups.antennas))
        share = np.bincount(ends.ravel(), np.tile(bad, 2)) / np.bincount(ends.ravel()).clip(1)
        over = np.where(own - like > least, own - like, 0)
        over = np.where((share[ends] > 0.5).any(0), own - level, over)
        excess = np.ones(len(self._counts))
        excess[used] = np.exp(over.clip(0))
        return excess
