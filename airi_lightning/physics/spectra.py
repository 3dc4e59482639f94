"""Smooth spectra over a band, as polynomials in t = ln(f/f₀) through a few frequencies."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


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

    def nodes(self, count: int | None = None) -> Array:
        """Where to sample a spectrum so that the polynomial through it errs least: Gauss's nodes.

        Few channels are their own nodes. By default there are enough for an error of 1e-6.
        """
        count = count or 3 + math.ceil(6 * np.ptp(self.channels))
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
