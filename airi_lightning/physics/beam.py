"""The restoring beam."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, fft

from airi_lightning.records import Beam, ImageGrid

_FWHM = math.sqrt(8 * math.log(2))


def _main_lobe(psf: NDArray[np.floating], level: float) -> list[tuple[int, int]]:
    """Offsets of the pixels above `level` that are joined to the peak, and its eight neighbours."""
    row, column = (n // 2 for n in psf.shape)
    ring = [(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1)]
    found, frontier = set(ring), list(ring)
    while frontier and len(found) < 20_000:
        i, j = frontier.pop(0)
        for a, b in ((i + di, j + dj) for di, dj in ring):
            inside = abs(a) < row and abs(b) < column
            if inside and (a, b) not in found and psf[row + a, column + b] > level:
                found.add((a, b))
                frontier.append((a, b))
    return sorted(found)


def fit_beam(psf: NDArray[np.floating], grid: ImageGrid) -> Beam:
    """The Gaussian nearest to the PSF's main lobe above half its peak."""
    north, west = np.array(_main_lobe(psf, 0.5)).T
    values = np.clip(psf[psf.shape[0] // 2 + north, psf.shape[1] // 2 + west], 0.01, 1)
    terms = np.stack([north**2, -2 * north * west, west**2], 1) * values[:, None]
    (nn, ne, ee), *_ = np.linalg.lstsq(terms, -2 * np.log(values) * values)
    curvatures, axes = np.linalg.eigh([[nn, ne], [ne, ee]])
    major, minor = _FWHM * grid.cell_rad / np.sqrt(np.clip(curvatures, max(grid.shape) ** -2, None))
    return Beam(float(major), float(minor), math.remainder(math.atan2(*axes[::-1, 0]), math.pi))


def convolve(model: Tensor, beam: Beam, grid: ImageGrid) -> Tensor:
    """From Jy/pixel to Jy/beam."""
    shape = [n + min(n, 2 * math.ceil(2 * beam.major_rad / grid.cell_rad)) for n in grid.shape]
    north, west = (fft.fftfreq(n, 1 / n, device=model.device) * grid.cell_rad for n in shape)
    cosine, sine = math.cos(beam.angle_rad), math.sin(beam.angle_rad)
    along = (north[:, None] * cosine - west * sine) / beam.major_rad
    across = (north[:, None] * sine + west * cosine) / beam.minor_rad
    gaussian = torch.exp(-0.5 * _FWHM**2 * (along**2 + across**2))
    restored = fft.irfft2(fft.rfft2(model, shape) * fft.rfft2(gaussian), shape)
    return restored[: grid.shape[0], : grid.shape[1]]
