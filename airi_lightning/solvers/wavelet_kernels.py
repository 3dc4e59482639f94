"""Compiled periodic wavelet transforms for the CPU. Every inner loop runs over contiguous memory.

Coefficient i of a level is Σ_k filter[k]·x[(2i + k − taps/2 + 1) mod n], as in PyWavelets.
The loops are written out, since numba vectorises those and not array expressions.
"""

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating]

_compiled = numba.njit(cache=True, nogil=True, fastmath=True)


@_compiled
def _mix(first: Array, second: Array, a: Array, b: Array, weights: Array, count: int) -> None:
    """(first, second) += the 2×2 matrix `weights` applied to (a, b)."""
    w00, w01, w10, w11 = weights[0, 0], weights[0, 1], weights[1, 0], weights[1, 1]
    for j in range(count):
        first[j] += w00 * a[j] + w01 * b[j]
        second[j] += w10 * a[j] + w11 * b[j]


@_compiled
def analyse(image: Array, bank: Array, levels: int, out: Array) -> None:
    """`bank[p]` holds taps 2p and 2p + 1 of the low-pass (row 0) and high-pass filters."""
    pairs = bank.shape[0]
    rows, columns = image.shape
    source = image.copy()
    lines = np.empty((2, columns), image.dtype)
    phases = np.empty((2, columns // 2 + pairs), image.dtype)
    even, odd = phases[0], phases[1]
    for _ in range(levels):
        half = columns // 2
        for i in range(rows // 2):
            lines[:] = 0
            for p in range(pairs):
                top = 2 * (i + p) - pairs + 1
                upper, lower = source[top % rows], source[(top + 1) % rows]
                _mix(lines[0], lines[1], upper, lower, bank[p], columns)
            for band in range(2):
                line, target = lines[band], out[i + band * (rows // 2)]
                at = (1 - pairs) % columns
                for j in range(half + pairs - 1):
                    even[j] = line[at]
                    at = at + 1 if at + 1 < columns else 0
                    odd[j] = line[at]
                    at = at + 1 if at + 1 < columns else 0
                target[:columns] = 0
                for p in range(pairs):
                    _mix(target, target[half:], even[p:], odd[p:], bank[p], half)
        rows, columns = rows // 2, half
        for i in range(rows):
            for j in range(columns):
                source[i, j] = out[i, j]


@_compiled
def synthesise(coefficients: Array, bank: Array, levels: int, out: Array) -> None:
    """The transpose of `analyse`, which is also its inverse."""
    pairs = bank.shape[0]
    coarse = np.empty((out.shape[0] // 2, out.shape[1] // 2), out.dtype)
    lines = np.empty((2, out.shape[1]), out.dtype)
    phases = np.empty((2, out.shape[1] // 2 + pairs), out.dtype)
    even, odd = phases[0], phases[1]
    for level in range(levels - 1, -1, -1):
        rows, columns = out.shape[0] >> level, out.shape[1] >> level
        half = columns // 2
        previous = coefficients if level == levels - 1 else out
        for i in range(rows // 2):
            for j in range(half):
                coarse[i, j] = previous[i, j]
        for i in range(rows):
            out[i, :columns] = 0
        for i in range(rows // 2):
            lines[:] = 0
            for band in range(2):
                line, row = lines[band], coefficients[i + band * (rows // 2)]
                low = row if band else coarse[i]
                phases[:] = 0
                for p in range(pairs):
                    _mix(even[p:], odd[p:], low, row[half:], bank[p].T, half)
                at = (1 - pairs) % columns
                for j in range(half + pairs - 1):
                    line[at] += even[j]
                    at = at + 1 if at + 1 < columns else 0
                    line[at] += odd[j]
                    at = at + 1 if at + 1 < columns else 0
            for p in range(pairs):
                top = 2 * (i + p) - pairs + 1
                upper, lower = out[top % rows], out[(top + 1) % rows]
                _mix(upper, lower, lines[0], lines[1], bank[p].T, columns)
