"""The restoring beam."""

import heapq
import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, fft

from airi_lightning.geometry.grids import Beam, ImageGrid

_FWHM = math.sqrt(8 * math.log(2))
_RIPPLE = 0.01  # A smaller rise comes from sampling a ridge on pixels, and is no sidelobe.
_CLEARANCE = 0.25  # Of the height above a saddle, where the sidelobes still distort the lobe.
_MOST_PIXELS = 20_000


def _main_lobe(psf: NDArray[np.floating]) -> list[tuple[int, int]]:
    """Offsets of the peak's eight neighbours, and of its own pixels above half its height.

    The lobe is flooded from the top. If the flood crosses a saddle into a sidelobe, only what
    stands well clear of the saddle is kept.
    """
    row, column = (n // 2 for n in psf.shape)
    ring = [(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1)]
    shore, seen = [(-float(psf[row, column]), 0, 0)], {(0, 0)}
    flooded: dict[tuple[int, int], float] = {}
    level, floor = 1.0, 0.5
    while shore and -shore[0][0] > 0.5 and len(flooded) < _MOST_PIXELS:
        depth, i, j = heapq.heappop(shore)
        if -depth > level + _RIPPLE:
            floor = level + (1 - level) * _CLEARANCE
            break
        flooded[i, j] = level = min(level, -depth)
        for a, b in ((i + di, j + dj) for di, dj in ring):
            if abs(a) < row - 1 and abs(b) < column - 1 and (a, b) not in seen:
                seen.add((a, b))
                heapq.heappush(shore, (-float(psf[row + a, column + b]), a, b))
    return sorted({*ring, *(pixel for pixel, height in flooded.items() if height > floor)})


def fit_beam(psf: NDArray[np.floating], grid: ImageGrid) -> Beam:
    """The Gaussian nearest to the PSF's main lobe."""
    north, west = np.array(_main_lobe(psf)).T
    values = np.clip(psf[psf.shape[0] // 2 + north, psf.shape[1] // 2 + west], 0.01, 1)
    terms = np.stack([north**2, -2 * north * west, west**2], 1) * values[:, None]
    (nn, ne, ee), *_ = np.linalg.lstsq(terms, -2 * np.log(values) * values)
    curvatures, axes = np.linalg.eigh([[nn, ne], [ne, ee]])
    major, minor = _FWHM * grid.cell_rad / np.sqrt(np.clip(curvatures, max(grid.shape) ** -2, None))
    return Beam(float(major), float(minor), math.remainder(math.atan2(*axes[::-1, 0]), math.pi))


def beam_image(beam: Beam, grid: ImageGrid, shape: Sequence[int], device: torch.device) -> Tensor:
    """With its peak at the first pixel. It is 1, or lower to keep a narrow beam's area."""
    north, west = (fft.fftfreq(n, 1 / n, device=device) * grid.cell_rad for n in shape)
    cosine, sine = math.cos(beam.angle_rad), math.sin(beam.angle_rad)
    along = (north[:, None] * cosine - west * sine) / beam.major_rad
    across = (north[:, None] * sine + west * cosine) / beam.minor_rad
    image = torch.exp(-0.5 * _FWHM**2 * (along**2 + across**2))
    return image * (beam.area_pixels(grid) / image.sum()).clamp_max(1)


def convolve(model: Tensor, beam: Beam, grid: ImageGrid) -> Tensor:
    """From Jy/pixel to Jy/beam."""
    shape = [n + min(n, 2 * math.ceil(2 * beam.major_rad / grid.cell_rad)) for n in grid.shape]
    spectrum = fft.rfft2(beam_image(beam, grid, shape, model.device))
    restored = fft.irfft2(fft.rfft2(model, shape) * spectrum, shape)
    return restored[: grid.shape[0], : grid.shape[1]]
