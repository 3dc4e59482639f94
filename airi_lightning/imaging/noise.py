"""The noise level, from the differences between neighbouring visibilities.

Two samples at nearly the same place in the uv plane see the same sky, so their difference is
noise. That holds under any weighting, and whether a model fits too little or too much. The first
fit is subtracted anyway, since at a high dynamic range even close neighbours differ.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from airi_lightning.physics.measurement import Measurement, Noise
from airi_lightning.physics.points import Points
from airi_lightning.records import ImageGrid, Visibilities

_SAMPLES = 120_000
_WEDGES = 37  # Samples are thinned by position angle, which leaves each one its neighbours.
_NEAR_CELLS = 0.2  # In units of the inverse of the field's width.
_NEAREST_SHARE = 0.3
_CLIP = 5.0  # Of a squared difference, over its mean. Outliers count as misfit instead.
_LEAST_PAIRS = 10
NO_EXCESS = 1.1  # The first fit comes no closer to the noise than this.


class Scatter(NamedTuple):
    """The noise found over the noise claimed, and the standard error of its logarithm."""

    scale: float
    error: float


def _thinned(chunk: Visibilities, share: float) -> Visibilities:
    if share >= 1:
        return chunk
    u, v = chunk.uvw_wavelengths[:, :2].astype(np.float32).T
    wedge = np.arctan2(v, u) * np.float32(_WEDGES / np.pi)
    return chunk[np.flatnonzero(wedge - np.floor(wedge) < share)]


def _pairs(cells: NDArray[np.float64]) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """(2, count) indices of samples that follow each other along a strip, and their distances."""
    order = np.lexsort((cells[0], np.floor(cells[1] / _NEAR_CELLS)))
    pairs = order[: len(order) // 2 * 2].reshape(-1, 2).T
    return pairs, np.linalg.norm(cells[:, pairs[0]] - cells[:, pairs[1]], axis=0)


def _cells(uvw: NDArray[np.float64], grid: ImageGrid) -> NDArray[np.float64]:
    return grid.frequencies(uvw) * np.array(grid.shape)[:, None] / (2 * np.pi)


class Neighbours:
    """Pairs of samples that lie close together, from a share of the data."""

    def __init__(self, measured: Measurement) -> None:
        gridder, share = measured.gridder, _SAMPLES / measured.sums.samples
        data = Visibilities.concatenate([_thinned(c, share) for c in gridder.observation.chunks()])
        mirrored = data.uvw_wavelengths[:, 0] < 0  # A real sky has the conjugate value at −uv.
        uvw = np.where(mirrored[:, None], -data.uvw_wavelengths, data.uvw_wavelengths)
        values = np.where(mirrored, data.values_jy.conj(), data.values_jy)
        cells = _cells(uvw, gridder.grid)
        if data.pointing is not None:  # Each sees a sky of its own, so it gets strips of its own.
            cells[1] += data.pointing * (2.0 * max(gridder.grid.shape))
        pairs, distances = _pairs(cells)
        reach = np.quantile(distances, _NEAREST_SHARE) if len(distances) else 0
        # Equal values are one sample, stored twice.
        near = (distances <= max(_NEAR_CELLS, reach)) & np.not_equal(*values[pairs])
        pairs, self._distances = pairs[:, near].ravel(), distances[near]
        self._data = replace(data, uvw_wavelengths=uvw, values_jy=values)[pairs]

    def scatter(
        self, measured: Measurement, image: Tensor, points: Points, fitted_share: float
    ) -> Scatter | None:
        """Of what a model leaves, if there are pairs enough."""
        data, count = self._data, len(self._distances)
        if count < _LEAST_PAIRS:
            return None
        left = data.values_jy - measured.predict(data, image, points)
        variances = np.square(data.noise_jy, dtype=np.float64).reshape(2, -1).sum(0)
        squares = np.abs(left[:count] - left[count:]) ** 2 / variances
        mean = np.median(squares) / math.log(2)
        mean = np.minimum(squares, _CLIP * mean).mean() / (1 - math.exp(-_CLIP))
        # Samples that are far apart have each been fitted on their own, and have lost that share.
        lost = fitted_share * float(np.minimum(self._distances, 1).mean())
        return Scatter(math.sqrt(mean / (1 - lost)), math.hypot(0.5 / math.sqrt(count), lost / 4))


def noise_levels(found: Scatter, misfit: float) -> Noise:
    """`misfit` is the first fit's, as a noise level over that claimed.

    The weights stand if the data agree with them, since no estimate is as close as they are.
    """
    agrees = abs(math.log(found.scale)) < min(max(3 * found.error, 0.02), math.log(1.5))
    thermal = 1.0 if agrees else found.scale
    excess = max(misfit**2 - (NO_EXCESS * thermal) ** 2, 0)
    return Noise(thermal, math.sqrt(thermal**2 + excess), found.scale)
