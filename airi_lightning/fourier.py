"""Filtering an image by FFTs, where the solvers spend most of their time."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, fft

_STRIP = 129  # Columns of the spectrum at once, which keeps them in the processor's cache.


def _on_the_host(image: Any, gains: Any, width: int) -> Any:
    """By ducc0, which takes two thirds of torch's time."""
    from ducc0 import fft as ducc

    (rows, columns), threads, lines = image.shape, torch.get_num_threads(), image
    if width > columns:
        lines = np.empty((rows, width), image.dtype)
        lines[:, :columns], lines[:, columns:] = image, 0
    spectrum = ducc.r2c(lines, (1,), nthreads=threads)
    strip = np.empty((len(gains), _STRIP), spectrum.dtype)
    for start in range(0, spectrum.shape[1], _STRIP):
        own = spectrum[:, start : start + _STRIP]
        part = strip[:, : own.shape[1]]
        part[:rows], part[rows:] = own, 0
        ducc.c2c(part, (0,), out=part, nthreads=threads)
        part *= gains[:, start : start + _STRIP]
        ducc.c2c(part, (0,), forward=False, out=part, nthreads=threads)
        own[:] = part[:rows]
    out = None if lines is image else lines
    return ducc.c2r(spectrum, (1,), width, forward=False, out=out, nthreads=threads)


def filtered(x: Tensor, gains: Tensor, width: int) -> Tensor:
    """x padded to (len(gains), width), times real `gains` in rfft2's layout, and cropped again.

    Neither transform is normalised. They take one axis at a time, which skips the padding's rows.
    """
    rows, columns = x.shape
    if type(x) is Tensor and x.is_cpu and not x.requires_grad:
        return torch.from_numpy(_on_the_host(x.numpy(), gains.numpy(), width))[:, :columns]
    spectrum = fft.fft(fft.rfft(x, width), len(gains), 0) * gains
    kept = fft.ifft(spectrum, dim=0, norm="forward")[:rows]
    return fft.irfft(kept, width, norm="forward")[:, :columns]
