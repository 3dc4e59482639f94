"""Smooth spectra over a band, as polynomials in t = ln(f/f₀) through a few frequencies."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airi_lightning.geometry.grids import Array
from airi_lightning.samples.records import Visibilities


def log_frequencies(chunk: Visibilities, reference_hz: float) -> Array:
    if chunk.frequency_hz is None:
        return np.zeros(len(chunk))
    return np.log(chunk.frequency_hz / reference_hz, dtype=np.float64)


def log_spectrum(terms: Any, t: Any) -> Any:
    """αt + βt² + …, for `terms` of α, β, … along their first axis."""
    return sum((term * t ** (power + 1) for power, term in enumerate(terms)), 0 * t)


@dataclass(frozen=True)
class Band:
    """The distinct `channels`, as t, and `weights` that sum to 1."""

    channels: Array
    weights: Array

    @staticmethod
    def of(t: Array, weights: Array | None = None) -> "Band":
        channels, index = np.unique(t, return_inverse=True)
        totals = np.bincount(index, weights)
        return Band(channels, totals / totals.sum())

    @property
    def spread(self) -> float:
        """The standard deviation of t."""
        return math.sqrt(self.weights @ (self.channels - self.weights @ self.channels) ** 2)

    def nodes(self, count: int | None = None, steepness: float = 1.0) -> Array:
        """Where to sample a spectrum so that the polynomial through it errs least: Gauss's nodes.

        Few channels are their own nodes. By default there are enough for an error of 1e-6, in a
        spectrum of this `steepness` beside a source's own.
        """
        count = count or 3 + math.ceil(6 * steepness * np.ptp(self.channels))
        if len(self.channels) <= count:
            return self.channels
        basis = [np.sqrt(self.weights)]
        for _ in range(count - 1):
            vector = self.channels * basis[-1]
            for earlier in basis * 2:  # Twice, against rounding.
                vector = vector - (earlier @ vector) * earlier
            basis.append(vector / np.linalg.norm(vector))
        return np.linalg.eigvalsh(np.array(basis) * self.channels @ np.transpose(basis))


def shares(nodes: Array, t: Array) -> Array:
    """(nodes, samples): how much of each node's value a sample takes, by Lagrange's formula."""
    result = np.ones((len(nodes), len(t)))
    for order in (range(len(nodes)), reversed(range(len(nodes)))):
        product = np.ones(len(t))
        for k in order:
            result[k] *= product
            product *= t - nodes[k]
    return result / (nodes[:, None] - nodes + np.eye(len(nodes))).prod(1, keepdims=True)


def by_node(nodes: Array, t: Array) -> Iterator[tuple[int, slice | NDArray[np.intp], Array]]:
    """Each node's number, the rows that take a share of it, and those shares."""
    for k, share in enumerate(shares(nodes, t)):
        rows = slice(None) if share.all() else np.flatnonzero(share)
        if len(share := share[rows]):
            yield k, rows, share
