"""Compiled periodic wavelet transforms for the CPU. Every inner loop runs over contiguous memory.

Coefficient i of a level is Σ_k filter[k]·x[(2i + k − taps/2 + 1) mod n], as in PyWavelets.
The loops are written out, since numba vectorises those and not array expressions. They take rows
and unsigned offsets, since a slice costs as much as a short loop, and a signed index a test.
"""

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating]
Place = tuple[int, int]  # A row, and a column to start from.

_compiled = numba.njit(cache=True, nogil=True, fastmath=True)
_inlined = numba.njit(fastmath=True, inline="always")
_index = np.uintp


@_inlined
def _mix(
    target: Array, first: Place, second: Place, source: Array, a: Place, b: Place,
    weights: tuple[float, ...], count: int,
) -> None:  # fmt: skip
    """The target's (first, second) += the 2×2 matrix `weights` applied to the source's (a, b)."""
    w00, w01, w10, w11 = weights
    for j in range(count):
        x, y = source[a[0], _index(a[1] + j)], source[b[0], _index(b[1] + j)]
        target[first[0], _index(first[1] + j)] += w00 * x + w01 * y
        target[second[0], _index(second[1] + j)] += w10 * x + w11 * y


@_inlined
def _clear(target: Array, row: int, count: int) -> None:
    for j in range(count):
        target[row, j] = 0


@_inlined
def _copy(target: Array, to: Place, source: Array, start: Place, count: int) -> None:
    for j in range(count):
        target[to[0], _index(to[1] + j)] = source[start[0], _index(start[1] + j)]


@_compiled
def analyse(image: Array, bank: Array, levels: int, out: Array) -> None:
    """`bank[p]` holds taps 2p and 2p + 1 of the low-pass, and then of the high-pass filter."""
    pairs = bank.shape[0]
    rows, columns = image.shape
    source, lead = image.copy(), pairs - 1
    lines = np.empty((2, columns + 2 * lead), image.dtype)  # With each end's periodic margin.
    phases = np.empty((2, columns // 2 + lead), image.dtype)
    for _ in range(levels):
        half = columns // 2
        for i in range(rows // 2):
            for band in range(2):
                _clear(lines, band, columns + lead)
            for p in range(pairs):
                top, taps = 2 * (i + p) - lead, (bank[p, 0], bank[p, 1], bank[p, 2], bank[p, 3])
                upper, lower = (top % rows, 0), ((top + 1) % rows, 0)
                _mix(lines, (0, lead), (1, lead), source, upper, lower, taps, columns)
            for band in range(2):
                for j in range(lead):
                    lines[band, lead - 1 - j] = lines[band, lead - 1 - j + columns]
                    lines[band, lead + columns + j] = lines[band, lead + j]
                for j in range(half + lead):
                    phases[0, j] = lines[band, _index(2 * j)]
                    phases[1, j] = lines[band, _index(2 * j + 1)]
                row = i + band * (rows // 2)
                _clear(out, row, columns)
                for p in range(pairs):
                    taps = bank[p, 0], bank[p, 1], bank[p, 2], bank[p, 3]
                    _mix(out, (row, 0), (row, half), phases, (0, p), (1, p), taps, half)
        rows, columns = rows // 2, half
        for i in range(rows):
            _copy(source, (i, 0), out, (i, 0), columns)


@_compiled
def synthesise(coefficients: Array, bank: Array, levels: int, out: Array) -> None:
    """The transpose of `analyse`, which is also its inverse."""
    pairs = bank.shape[0]
    source, lead = coefficients.copy(), pairs - 1
    lines = np.empty((2, out.shape[1] + 2 * lead), out.dtype)
    phases = np.empty((2, out.shape[1] // 2 + lead), out.dtype)
    for level in range(levels - 1, -1, -1):
        rows, columns = out.shape[0] >> level, out.shape[1] >> level
        half = columns // 2
        for i in range(rows):
            _clear(out, i, columns)
        for i in range(rows // 2):
            for band in range(2):
                row = i + band * (rows // 2)
                for phase in range(2):
                    _clear(phases, phase, half + lead)
                for p in range(pairs):
                    taps = bank[p, 0], bank[p, 2], bank[p, 1], bank[p, 3]
                    _mix(phases, (0, p), (1, p), source, (row, 0), (row, half), taps, half)
                for j in range(half + lead):
                    lines[band, _index(2 * j)] = phases[0, j]
                    lines[band, _index(2 * j + 1)] = phases[1, j]
                for j in range(lead - 1, -1, -1):
                    lines[band, lead - 1 - j + columns] += lines[band, lead - 1 - j]
                    lines[band, lead + j] += lines[band, lead + columns + j]
            for p in range(pairs):
                top, taps = 2 * (i + p) - lead, (bank[p, 0], bank[p, 2], bank[p, 1], bank[p, 3])
                upper, lower = (top % rows, 0), ((top + 1) % rows, 0)
                _mix(out, upper, lower, lines, (0, lead), (1, lead), taps, columns)
        for i in range(rows if level else 0):
            _copy(source, (i, 0), out, (i, 0), columns)
