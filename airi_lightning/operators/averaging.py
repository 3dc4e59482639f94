"""Fewer samples with nearly the same A: those that share a small cell of uvw become one.

Averaging the data would smear every source away from the centre. Averaging the operator only
lowers the PSF's farthest sidelobes by a few per cent.
"""

import math
from collections.abc import Iterable

import numpy as np

from airi_lightning.geometry.grids import Array, ImageGrid, corner_depth

_CELL_TURNS = 0.18  # The most that a fringe's phase changes in a cell, from edge to edge.
_BITS = 21  # Of each coordinate in a cell's key.


def _merged(uvw: Array, weights: Array, grid: ImageGrid) -> tuple[Array, Array]:
    width = max(grid.shape) * grid.cell_rad
    cells = (uvw * (np.array([width, width, 2 * corner_depth(grid)]) / _CELL_TURNS)).round()
    keys = cells.astype(np.int64) @ [1 << 2 * _BITS, 1 << _BITS, 1]
    order = np.argsort(keys)
    starts = np.flatnonzero(np.diff(keys[order], prepend=keys[order[0]] - 1))
    weights = weights[order]
    totals = np.add.reduceat(weights, starts)
    moments = np.add.reduceat(uvw.take(order, 0) * weights[:, None], starts)
    return moments / np.maximum(totals, math.ulp(0))[:, None], totals


def averaged(
    parts: Iterable[tuple[Array, Array]], grid: ImageGrid, most: float
) -> tuple[Array, Array] | None:
    """Each cell's centroid and total weight, from (uvw, weights), if they are at most `most`."""
    kept: list[tuple[Array, Array]] = []

    def joined() -> tuple[Array, Array]:
        uvw, weights = map(np.concatenate, zip(*kept, strict=True))
        return _merged(uvw, weights, grid)

    for uvw, weights in parts:
        kept.append(_merged(uvw, weights, grid))
        if sum(len(totals) for _, totals in kept) > 1.5 * most:
            kept = [joined()]
            if len(kept[0][1]) > most:
                return None
    return joined()
