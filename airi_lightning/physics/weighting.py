"""Imaging weights: natural, uniform and Briggs, and the Gaussian taper.

The definitions are WSClean's, but for uv cells that lie half a cell from its own.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from airi_lightning.errors import AiriError
from airi_lightning.records import Beam, ImageGrid, Observation, Visibilities

Weights = Callable[[Visibilities], NDArray[np.float64]]
SCHEMES = ("natural", "uniform", "briggs")
_LEAST_TAPER = 1e-20  # Weights stay above zero, even in single precision.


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


def _taper(chunk: Visibilities, taper: Beam) -> NDArray[np.float64]:
    u, v, _ = chunk.uvw_wavelengths.T
    cosine, sine = math.cos(taper.angle_rad), math.sin(taper.angle_rad)
    along, across = (
        (u * sine + v * cosine) * taper.major_rad,
        (u * cosine - v * sine) * taper.minor_rad,
    )
    return np.maximum(np.exp(-(np.pi**2) * (along**2 + across**2) / math.log(16)), _LEAST_TAPER)


def tapered(weights: Weights, observation: Observation, taper: Beam) -> Weights:
    """Weights times the Fourier transform of `taper`, which widens the PSF by that Gaussian."""
    if not any(_taper(chunk, taper).max() > 1e-6 for chunk in observation.chunks()):
        raise AiriError("the taper is wider than any baseline's fringe; narrow it")
    return lambda chunk: weights(chunk) * _taper(chunk, taper)
