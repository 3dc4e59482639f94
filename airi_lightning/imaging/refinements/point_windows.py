"""The square of pixels around a point, within which it is fitted, and where to try one."""

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from airi_lightning.inversion.problem import Problem
from airi_lightning.sky.points import REACH, Array

Pixel = NDArray[np.int_]

WIDTH = 2 * REACH + 1
OFFSETS = np.indices((WIDTH, WIDTH)).reshape(2, -1) - REACH
DISTANCES = np.abs(OFFSETS).max(0)
_DAMPING = 1e-6  # Of the PSF's peak. It holds still what the data do not measure.


def half_fringe(problem: Problem) -> int:
    """Of the longest baseline, in pixels."""
    return max(round(problem.grid.max_uv_wavelengths / problem.measurement.sums.longest - 0.1), 1)


def around(padded: NDArray, centre: Pixel) -> NDArray:
    """A view of one window, in an image that is padded by `REACH`."""
    return padded[centre[0] : centre[0] + WIDTH, centre[1] : centre[1] + WIDTH]


def windows(padded: NDArray, centres: Pixel) -> NDArray:
    """The same, as a row for each centre."""
    return sliding_window_view(padded, (WIDTH, WIDTH))[*centres.T].reshape(-1, WIDTH**2)


def window_gram(kernel: Tensor) -> Array:
    """A between the pixels of one window."""
    rows, columns = (slice(max(n // 2 - WIDTH, 0), n // 2 + WIDTH) for n in kernel.shape)
    near = np.pad(kernel[rows, columns].cpu().numpy(), WIDTH)
    lags = np.array(near.shape)[:, None, None] // 2 + OFFSETS[:, :, None] - OFFSETS[:, None]
    gram = near[tuple(lags)]
    gram = (gram + gram.T) / 2
    if min(kernel.shape) <= 2 * WIDTH:  # The PSF ends within the window, so is not positive.
        values, vectors = np.linalg.eigh(gram)
        gram = vectors * values.clip(0) @ vectors.T
    return gram + _DAMPING * np.eye(WIDTH**2)


def candidates(image: Tensor, least: float, most: int) -> Pixel:
    """The first corners of the brightest blocks of 2×2 pixels that outshine their neighbours."""
    sums = functional.pad(image, (0, 1, 0, 1))
    sums = sums[1:] + sums[:-1]
    sums = sums[:, 1:] + sums[:, :-1]
    rows, columns = (sums > least).nonzero().T  # Few, so they are compared one by one.
    padded, fluxes = functional.pad(sums, (1, 1, 1, 1)), sums[rows, columns]
    beside = torch.stack([padded[rows + i, columns + j] for i in range(3) for j in range(3)])
    peaks = (fluxes * (fluxes >= beside.amax(0))).topk(min(most, len(fluxes)))
    return torch.stack([rows, columns], 1)[peaks.indices[peaks.values > 0]].cpu().numpy()
