"""The noise level, from the differences between neighbouring visibilities.

Two samples at nearly the same place in the uv plane see the same sky, so their difference is
noise. That holds under any weighting, and whether a model fits too little or too much. The first
fit is subtracted anyway, since at a high dynamic range even close neighbours differ.

Neighbours on different baselines differ by their gains too, so those that follow each other on one
baseline are measured apart. So are runs of channels, whose noise smoothing may have correlated.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from airi_lightning.geometry.grids import ImageGrid
from airi_lightning.inversion.measurement import Measurement, Noise
from airi_lightning.samples.records import Visibilities
from airi_lightning.sky.points import Points

Indices = NDArray[np.intp]

_SAMPLES, _MOST_IN_TIME, _MOST_RUNS = 120_000, 8000, 4000
_WEDGES = 37  # Samples are thinned by position angle, which leaves each one its neighbours.
_NEAR_CELLS = 0.2  # In units of the inverse of the field's width.
_NEAREST_SHARE = 0.3
_CLIP = 5.0  # Of a squared difference, over its mean. Outliers count as misfit instead.
_LEAST_PAIRS = 10
_RUN = 5  # Channels. Hanning smoothing correlates each with the next two.
_LONGEST_RUN = 0.5  # In cells. Over more, the differences of a sky level off too.
_SIGNIFICANT = 4.0  # Standard errors.
NO_EXCESS = 1.1  # The first fit comes no closer to the noise than this.


class Scatter(NamedTuple):
    """The noise found over the noise claimed, and the standard error of its logarithm.

    `correlated` is as in `Noise`.
    """

    scale: float
    error: float
    correlated: float = 1.0

    def is_below(self, other: "Scatter") -> bool:
        return (
            self.scale * math.exp(_SIGNIFICANT * math.hypot(self.error, other.error)) < other.scale
        )


def _thinned(chunk: Visibilities, share: float) -> Visibilities:
    if share >= 1:
        return chunk
    u, v = chunk.uvw_wavelengths[:, :2].astype(np.float32).T
    wedge = np.arctan2(v, u) * np.float32(_WEDGES / np.pi)
    return chunk[np.flatnonzero(wedge - np.floor(wedge) < share)]


def uv_cells(uvw: NDArray[np.float64], grid: ImageGrid) -> NDArray[np.float64]:
    return grid.frequencies(uvw) * np.array(grid.shape)[:, None] / (2 * np.pi)


def _in_pairs(order: Indices) -> Indices:
    return order[: len(order) // 2 * 2].reshape(-1, 2).T


def _at_most(count: int, groups: Indices) -> Indices:
    return groups[:, :: 1 + groups.shape[1] // count]


def _along_strips(cells: NDArray[np.float64]) -> Indices:
    """(2, count) samples that follow each other along a strip of the uv plane, and lie close."""
    pairs = _in_pairs(np.lexsort((cells[0], np.floor(cells[1] / _NEAR_CELLS))))
    distances = np.hypot(*np.diff(cells[:, pairs], axis=1)[:, 0])
    reach = np.quantile(distances, _NEAREST_SHARE) if len(distances) else 0
    return pairs[:, distances <= max(_NEAR_CELLS, reach)]


def _in_time(data: Visibilities, cells: NDArray[np.float64]) -> Indices:
    """(2, count) samples that follow each other on one baseline and channel, within a cell."""
    if data.time_s is None or data.antenna1 is None:
        return np.zeros((2, 0), np.intp)
    labels = [c for c in (data.antenna1, data.antenna2, data.frequency_hz) if c is not None]
    pairs = _in_pairs(np.lexsort((data.time_s, *labels)))
    alike = np.all([np.equal(*label[pairs]) for label in labels], 0)
    near = np.hypot(*np.diff(cells[:, pairs], axis=1)[:, 0]) < 1
    return _at_most(_MOST_IN_TIME, pairs[:, alike & near])


def _runs(data: Visibilities, grid: ImageGrid) -> tuple[Indices, float]:
    """(`_RUN`, count) samples in adjacent channels of one row, and the mean length of a row."""
    if data.frequency_hz is None or len(data) < _RUN:
        return np.zeros((_RUN, 0), np.intp), 1.0
    seconds, steps = data.uvw_wavelengths[:, 0] / data.frequency_hz, np.diff(data.frequency_hz)
    goes_on = np.isclose(seconds[1:], seconds[:-1], 1e-6, 0) & (steps != 0)
    runs = np.arange(_RUN)[:, None] + np.arange(0, len(data) - _RUN + 1, _RUN)
    even = goes_on[runs[:-1]] & np.isclose(steps[runs[:-1]], steps[runs[0]], 1e-2, 0)
    first, last = data.uvw_wavelengths[runs[[0, -1]]]
    kept = even.all(0) & (np.hypot(*uv_cells(last - first, grid)) < _LONGEST_RUN)
    return _at_most(_MOST_RUNS, runs[:, kept]), len(data) / (len(data) - goes_on.sum())


def _mean_square(left: NDArray, variances: NDArray, pairs: Indices) -> float:
    """Of the pairs' differences, over what the weights claim."""
    squares = np.abs(np.subtract(*left[pairs])) ** 2 / variances[pairs].sum(0)
    mean = np.median(squares) / math.log(2)
    return float(np.minimum(squares, _CLIP * mean).mean() / (1 - math.exp(-_CLIP)))


class Neighbours:
    """Groups of samples that lie close together, from a share of the data."""

    def __init__(self, measured: Measurement) -> None:
        share, grid = _SAMPLES / measured.sums.samples, measured.grid
        data = Visibilities.concatenate([_thinned(c, share) for c in measured.observation.chunks()])
        runs, self._row_length = _runs(data, grid)
        mirrored = data.uvw_wavelengths[:, 0] < 0  # A real sky has the conjugate value at −uv.
        uvw = np.where(mirrored[:, None], -data.uvw_wavelengths, data.uvw_wavelengths)
        values = np.where(mirrored, data.values_jy.conj(), data.values_jy)
        cells = uv_cells(uvw, grid)
        if data.pointing is not None:  # Each sees a sky of its own, so it gets strips of its own.
            cells[1] += data.pointing * (2.0 * max(grid.shape))
        # Equal values are one sample, stored twice.
        found = _along_strips(cells), _in_time(data, cells), runs
        groups = [group[:, np.not_equal(*values[group[:2]])] for group in found]
        used = np.unique(np.concatenate([group.ravel() for group in groups]))
        self._strips, self._times, self._runs = (np.searchsorted(used, group) for group in groups)
        self._data = replace(data, uvw_wavelengths=uvw, values_jy=values)[used]
        self._cells, self._variances = cells[:, used], np.square(self._data.noise_jy, dtype=float)

    def _between(self, pairs: Indices, left: NDArray, fitted_share: float) -> Scatter:
        # Samples that are far apart have each been fitted on their own, and have lost that share.
        distances = np.hypot(*np.diff(self._cells[:, pairs], axis=1)[:, 0])
        lost = fitted_share * float(np.minimum(distances, 1).mean())
        scale = math.sqrt(_mean_square(left, self._variances, pairs) / (1 - lost))
        return Scatter(scale, math.hypot(0.5 / math.sqrt(len(distances)), lost / 4))

    def _if_smoothed(self, left: NDArray) -> Scatter | None:
        """Smoothed noise differs more with each channel, and then no more. A sky goes on."""
        if (count := self._runs.shape[1]) < _LEAST_PAIRS:
            return None
        lags = np.arange(1, _RUN)
        squares = np.array(
            [_mean_square(left, self._variances, self._runs[[0, k]]) for k in range(1, _RUN)]
        )
        variance, slack = squares[-2:].mean(), _SIGNIFICANT * math.sqrt(2 / count)
        first, *_, last = np.diff(squares)
        levels_off = abs(last) < min(slack * variance, first)
        if squares[0] >= (1 - slack) * variance or not levels_off:
            return None
        alike = (1 - squares[:-2] / variance).clip(0) * (1 - lags[:-2] / self._row_length)
        return Scatter(math.sqrt(variance), 0.5 / math.sqrt(count), math.sqrt(1 + 2 * alike.sum()))

    def scatter(
        self, measured: Measurement, image: Tensor, points: Points, fitted_share: float
    ) -> Scatter | None:
        """Of what a model leaves, if there are pairs enough."""
        if self._strips.shape[1] < _LEAST_PAIRS:
            return None
        left = self._data.values_jy - measured.predict(self._data, image, points)
        found = self._if_smoothed(left) or self._between(self._strips, left, fitted_share)
        if self._times.shape[1] < _LEAST_PAIRS:
            return found
        in_time = self._between(self._times, left, fitted_share)
        return in_time._replace(correlated=found.correlated) if in_time.is_below(found) else found


def effective_level(thermal: float, misfit: float) -> float:
    return math.sqrt(thermal**2 + max(misfit**2 - (NO_EXCESS * thermal) ** 2, 0))


def noise_levels(found: Scatter, misfit: float) -> Noise:
    """`misfit` is the first fit's, as a noise level over that claimed.

    The weights stand if the data agree with them, since no estimate is as close as they are.
    """
    agrees = abs(math.log(found.scale)) < min(max(3 * found.error, 0.02), math.log(1.5))
    thermal = 1.0 if agrees else found.scale
    return Noise(thermal, effective_level(thermal, misfit), found.scale, found.correlated, misfit)
