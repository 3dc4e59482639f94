"""Imaging weights: natural, uniform and Briggs, and the Gaussian taper.

The definitions are WSClean's, but for uv cells that lie half a cell from its own.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from airi_lightning.errors import AiriError
from airi_lightning.geometry.grids import Beam, ImageGrid
from airi_lightning.samples.records import Observation, Visibilities

Weights = Callable[[Visibilities], NDArray[np.float64]]
SCHEMES = ("natural", "uniform", "briggs")
_LEAST_TAPER = 1e-20  # Weights stay above zero, even in single precision.


class Sums(NamedTuple):
    """Sums over the samples, with w the normalised weight and τ the noise that the file claims."""

    samples: int
    data: float  # Σ w|y|²
    noise: float  # Σ wτ²
    noise_squares: float  # Σ (wτ²)²
    dirty_variance: float  # ½ Σ w²τ²
    w_rms: float
    longest: float  # Projected baseline, in wavelengths.


def natural(chunk: Visibilities) -> NDArray[np.float64]:
    return 1 / np.square(chunk.noise_jy, dtype=np.float64)


def _cells(chunk: Visibilities, grid: ImageGrid, sign: int = 1) -> NDArray[np.intp]:
    cycles = sign * grid.frequencies(chunk.uvw_wavelengths) / (2 * np.pi)
    indices = np.rint(cycles * np.array(grid.shape)[:, None]).astype(int)
    return np.ravel_multi_index(tuple(indices), grid.shape, mode="wrap")


def _over(
    density: NDArray[np.float64], grid: ImageGrid, chunk: Visibilities
) -> NDArray[np.float64]:
    return natural(chunk) / density[_cells(chunk, grid)]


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
    return partial(_over, density, grid)


def _taper(chunk: Visibilities, taper: Beam) -> NDArray[np.float64]:
    u, v, _ = chunk.uvw_wavelengths.T
    cosine, sine = math.cos(taper.angle_rad), math.sin(taper.angle_rad)
    along, across = (
        (u * sine + v * cosine) * taper.major_rad,
        (u * cosine - v * sine) * taper.minor_rad,
    )
    return np.maximum(np.exp(-(np.pi**2) * (along**2 + across**2) / math.log(16)), _LEAST_TAPER)


def _times_taper(weights: Weights, taper: Beam, chunk: Visibilities) -> NDArray[np.float64]:
    return weights(chunk) * _taper(chunk, taper)


def tapered(weights: Weights, observation: Observation, taper: Beam) -> Weights:
    """Weights times the Fourier transform of `taper`, which widens the PSF by that Gaussian."""
    if not any(_taper(chunk, taper).max() > 1e-6 for chunk in observation.chunks()):
        raise AiriError("the taper is wider than any baseline's fringe; narrow it")
    return partial(_times_taper, weights, taper)


def weighted_sums(observation: Observation, weights: Weights) -> tuple[float, Sums]:
    """The total weight, and the sums under weights that are divided by it."""
    count, totals, longest = 0, np.zeros(6), 0.0
    for chunk in observation.chunks():
        w, y = weights(chunk), chunk.values_jy.astype(np.complex128, copy=False)
        spread, (u, v, depth) = w / natural(chunk), chunk.uvw_wavelengths.T
        longest = max(longest, math.sqrt((u * u + v * v).max(initial=0)))
        terms = w, w * (y.real**2 + y.imag**2), spread, spread**2, w * spread / 2, w * depth**2
        count, totals = count + len(chunk), totals + [term.sum() for term in terms]
    if not count or not np.isfinite(totals).all():
        raise AiriError("there must be visibilities, all finite and with noise above zero")
    total, *raw = totals.tolist()
    data, noise, squares, variance, depth_squared = (
        value / total**power for value, power in zip(raw, (1, 1, 2, 2, 1), strict=True)
    )
    return total, Sums(count, data, noise, squares, variance, math.sqrt(depth_squared), longest)
