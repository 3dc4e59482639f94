"""Spectral lines, which stand out of the model but are neither interference nor gains."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airi_lightning.geometry.grids import Array
from airi_lightning.operators.gridding import Complex
from airi_lightning.samples.records import Visibilities

_LEAST_SHARE, _LEAST_SAMPLES = 0.2, 10  # Of a channel, that must stand out.
# An image's peak over the mean amplitude, and in units of its rms.
_COHERENT, _BY_CHANCE = 0.4, 4.0
_MOST_TRIED = 16
_LINE_FREE = 0.2  # The share of the samples that is taken to have no line.
_STANDS_OUT, _SIGNIFICANT = 1.05, 4.0  # A ratio of variances, and standard errors beyond it.

Rows = NDArray[np.bool_]


def _runs(labels: Any, spiked: Rows) -> Iterator[Any]:
    """Neighbouring values of the labels, at which many samples stand out."""
    values, numbers = np.unique(labels, return_inverse=True)
    counts = np.bincount(numbers, spiked)
    many = np.flatnonzero(counts >= np.maximum(_LEAST_SHARE * np.bincount(numbers), _LEAST_SAMPLES))
    runs = np.split(many, 1 + np.flatnonzero(np.diff(many) > 1)) if len(many) else []
    return (values[run] for run in sorted(runs, key=lambda run: -counts[run].sum())[:_MOST_TRIED])


def _within(spans: list[tuple[float, float]], samples: Visibilities) -> Rows:
    found = np.zeros(len(samples), bool)
    hertz: Any = samples.frequency_hz
    for low, high in spans:
        found |= (low <= hertz) & (hertz <= high)
    return found


def lines(
    samples: Visibilities, spiked: Rows, left: Complex, peak_of: Callable[[Complex], float]
) -> Callable[[Visibilities], Rows]:
    """Which samples lie in the channels whose spikes make a source in the image.

    `left` is the weighted residual, and `peak_of` gives the extreme of such values' dirty image.
    """
    spans = []
    for run in () if samples.frequency_hz is None else _runs(samples.frequency_hz, spiked):
        own = left * (spiked & _within([span := (run[0], run[-1])], samples))
        least = max(_COHERENT * np.abs(own).sum(), _BY_CHANCE * float(np.linalg.norm(own)))
        spans += [span] * bool(peak_of(own) > least)
    return partial(_within, spans)


def line_excess(channels: NDArray[np.intp], squares: Array) -> Array:
    """How much more each sample's channel misfits than those without a line, in variance."""
    counts = np.bincount(channels)
    means = np.bincount(channels, squares) / counts
    allowed = np.quantile(means[channels], _LINE_FREE) * (_STANDS_OUT + _SIGNIFICANT / counts**0.5)
    return (means / allowed).clip(1)[channels]
