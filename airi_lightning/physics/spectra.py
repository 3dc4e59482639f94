"""Smooth spectra, as polynomials in t = ln(f/f₀)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def log_spectrum(terms: Any, t: Any) -> Any:
    """αt + βt² + …, for `terms` of α, β, … along their first axis."""
    return sum((term * t ** (power + 1) for power, term in enumerate(terms)), 0 * t)


def gauss_nodes(t: Array, weights: Array, count: int) -> Array:
    """Where to sample a spectrum so that the polynomial through it errs least under these weights.

    These are the nodes of Gauss's quadrature. No more than `count` channels are their own nodes.
    """
    if len(t) <= count:
        return t
    basis = [np.sqrt(weights / weights.sum())]
    for _ in range(count - 1):
        vector = t * basis[-1]
        for earlier in basis * 2:
            vector = vector - (earlier @ vector) * earlier
        basis.append(vector / np.linalg.norm(vector))
    return np.linalg.eigvalsh(np.array(basis) * t @ np.transpose(basis))


def shares(nodes: Array, t: Array) -> Array:
    """(nodes, samples): how much of each node's value a sample takes, by Lagrange's formula."""
    result = np.ones((len(nodes), len(t)))
    for k, node in enumerate(nodes):
        for other in np.delete(nodes, k):
            result[k] *= (t - other) / (node - other)
    return result
