"""Filtering an image by FFTs, where the solvers spend most of their time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, fft

from airi_lightning.threads import pieces, share

_LINES = 48  # Rows or columns at once, which keeps them in the processor's cache.


class Filter:
    """Pads an image to (len(gains), width), applies real `gains` in rfft2's layout, and crops it.

    Neither transform is normalised. They take one axis at a time, which skips the padding's rows.
    """

    def __init__(self, gains: Tensor, width: int) -> None:
        self._height, self._width = len(gains), width
        self._columns = pieces(gains.shape[1], _LINES)
        strips = gains.split(_LINES, 1) if gains.is_cpu else [gains]
        self._strips = [strip.contiguous() for strip in strips]

    def __call__(self, x: Tensor) -> Tensor:
        if type(x) is Tensor and x.is_cpu and not x.requires_grad:
            return torch.from_numpy(self._on_the_host(x.numpy()))
        rows, columns = x.shape
        gains = torch.cat(self._strips, 1) if len(self._strips) > 1 else self._strips[0]
        spectrum = fft.fft(fft.rfft(x, self._width), self._height, 0) * gains
        kept = fft.ifft(spectrum, dim=0, norm="forward")[:rows]
        return fft.irfft(kept, self._width, norm="forward")[:, :columns]

    def _on_the_host(self, image: Any) -> Any:
        """By ducc0, in under half of torch's time."""
        from ducc0 import fft as ducc

        (rows, columns), width = image.shape, self._width
        spectrum = np.empty((rows, width // 2 + 1), np.result_type(image, np.complex64))
        result, gains = np.empty(image.shape, image.dtype), [s.numpy() for s in self._strips]

        def along_rows(parts: Iterator[slice]) -> None:
            padded = np.zeros((_LINES, width), image.dtype)
            for part in parts:
                lines = padded[: part.stop - part.start]
                lines[:, :columns] = image[part]
                ducc.r2c(lines, (1,), out=spectrum[part])

        def along_columns(parts: Iterator[slice]) -> None:
            padded = np.empty((self._height, _LINES), spectrum.dtype)
            for part in parts:
                lines = padded[:, : part.stop - part.start]
                lines[:rows], lines[rows:] = spectrum[:, part], 0
                ducc.c2c(lines, (0,), out=lines)
                lines *= gains[part.start // _LINES]
                ducc.c2c(lines, (0,), forward=False, out=lines)
                spectrum[:, part] = lines[:rows]

        def back_along_rows(parts: Iterator[slice]) -> None:
            padded = np.empty((_LINES, width), image.dtype)
            for part in parts:
                lines = padded[: part.stop - part.start]
                ducc.c2r(spectrum[part], (1,), width, forward=False, out=lines)
                result[part] = lines[:, :columns]

        share(along_rows, pieces(rows, _LINES))
        share(along_columns, self._columns)
        share(back_along_rows, pieces(rows, _LINES))
        return result
