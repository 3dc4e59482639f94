"""The SARA dictionary Ψ: the Dirac basis and Daubechies db1 to db8, with ΨΨ† = I."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pywt
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

WAVELETS = tuple(f"db{order}" for order in range(1, 9))
LEVELS = 4
SCALE = 1 / 3  # Nine orthonormal bases, each scaled by 1/√9.


@cache
def _bank(name: str) -> NDArray[np.float64]:
    wavelet = pywt.Wavelet(name)
    return (
        np.array([wavelet.rec_lo, wavelet.rec_hi]).reshape(2, -1, 2).swapaxes(0, 1).reshape(-1, 4)
    )


@cache
def _matrices(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """One level of every wavelet along an axis, as orthogonal matrices."""
    identity = np.eye(size)
    stack = [np.concatenate(pywt.dwt(identity, w, "periodization", axis=0)) for w in WAVELETS]
    return torch.tensor(np.stack(stack), dtype=dtype, device=device)


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process too, since a forked child inherits the pool but not its threads."""
    return ThreadPoolExecutor(threads)


def _for_each_wavelet(kernel: Callable[..., None], sources: Tensor, targets: Tensor) -> None:
    inputs, outputs = sources.numpy(), targets.numpy()

    def run(k: int) -> None:
        bank = _bank(WAVELETS[k]).astype(inputs.dtype)
        kernel(inputs[k % len(inputs)], bank, LEVELS, outputs[k])

    list(_pool(torch.get_num_threads(), os.getpid()).map(run, reversed(range(len(WAVELETS)))))


class SaraDictionary:
    """Periodic transforms of the image padded with zeros, which keeps the frame tight at any size.

    Coefficients have shape (9, rows, columns), sides rounded up to a multiple of 16. The CPU runs
    compiled filter banks; other devices, or `compiled=False`, run batched matrix products.
    """

    def __init__(self, shape: tuple[int, ...], compiled: bool = True) -> None:
        self.rows, self.columns = shape
        self.compiled = compiled

    def analyse(self, image: Tensor) -> Tensor:
        """Ψ†x."""
        padding = (0, -self.columns % 2**LEVELS, 0, -self.rows % 2**LEVELS)
        padded = functional.pad(image * SCALE, padding)
        bands = padded.new_empty((1 + len(WAVELETS), *padded.shape))
        bands[0] = padded
        if self.compiled and image.is_cpu:
            from airi_lightning.solvers import wavelet_kernels  # numba takes a while to import.

            _for_each_wavelet(wavelet_kernels.analyse, bands[:1], bands[1:])
            return bands
        bands[1:] = padded
        for level in range(LEVELS):
            block, left, right = self._level(bands[1:], level)
            block.copy_(left @ block @ right.mT)
        return bands

    def synthesise(self, bands: Tensor) -> Tensor:
        """Ψc."""
        if self.compiled and bands.is_cpu:
            from airi_lightning.solvers import wavelet_kernels

            images = torch.empty_like(bands[1:])
            _for_each_wavelet(wavelet_kernels.synthesise, bands[1:].contiguous(), images)
        else:
            images = bands[1:].clone()
            for level in reversed(range(LEVELS)):
                block, left, right = self._level(images, level)
                block.copy_(left.mT @ block @ right)
        return images.sum(0).add_(bands[0])[: self.rows, : self.columns] * SCALE

    @staticmethod
    def _level(bands: Tensor, level: int) -> tuple[Tensor, Tensor, Tensor]:
        rows, columns = (n >> level for n in bands.shape[1:])
        left, right = (_matrices(n, bands.dtype, bands.device) for n in (rows, columns))
        return bands[:, :rows, :columns], left, right
