"""Imaging weights: natural, uniform and Briggs, with WSClean's definitions."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from airi_lightning.errors import AiriError
from airi_lightning.records import ImageGrid, Observation, Visibilities

Weights = Callable[[Visibilities], NDArray[np.float64]]
SCHEMES = ("natural", "uniform", "briggs")


def natural(chunk: Visibilities) -> NDArray[np.float64]:
    return 1 / np.square(chunk.noise_jy, dtype=np.float64)


def _cells(chunk: Visibilities, grid: ImageGrid, sign: int = 1) -> NDArray[np.intp]:
    cycles = sign * grid.frequencies(chunk.uvw_wavelengths) / (2 * np.pi)
    indices = np.rint(cycles * np.array(grid.shape)[:, None]).astype(int)
    return np.ravel_multi_index(tuple(indices), grid.shape, mode="wrap")


def imaging_weights(
    observation: Observation, grid: ImageGrid, scheme: str = "natural", robust: float = 0.0
) -> Weights:
    """A function from a chunk to its weights, up to a constant factor."""
    if scheme not in SCHEMES or not abs(robust) <= 5:
        raise AiriError(f"the weighting must be one of {', '.join(SCHEMES)}, and robust within ±5")
    if scheme == "natural":
        return natural
    density = np.zeros(math.prod(grid.shape))
    for chunk in observation.chunks():
        for sign in (1, -1):  # A real sky is measured at −uv as well.
            density += np.bincount(_cells(chunk, grid, sign), natural(chunk), len(density))
    if scheme == "briggs":
        density = 1 + density * (5 * 10.0**-robust) ** 2 * density.sum() / np.square(density).sum()
    return lambda chunk: natural(chunk) / density[_cells(chunk, grid)]
