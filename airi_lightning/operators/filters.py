"""Filtering images by FFTs, where the solvers spend most of their time."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, fft

from airi_lightning.threads import pieces, share

_LINES = 48  # Rows or columns at once, which keeps them in the processor's cache.
_STAGGER = 16

Pair = tuple[int, int]


def _rows(width: int, dtype: np.dtype) -> np.ndarray:
    """Rows a power of two apart would evict each other from the cache, and take thrice as long."""
    return np.zeros((_LINES, width + _STAGGER), dtype)[:, :width]


class Filter:
    """Pads an image to (len(gains), width), applies real `gains` in rfft2's layout, and crops it.

    For a stack of planes, `gains[j, k]` with j ≤ k takes each of the two planes to the other.
    Neither transform is normalised. They take one axis at a time, which skips the padding's rows.
    """

    def __init__(self, gains: Tensor | Mapping[Pair, Tensor], width: int) -> None:
        table = {(0, 0): gains} if isinstance(gains, Tensor) else gains
        (self._height, columns), self._width = table[0, 0].shape, width
        self._count, self._columns = 1 + max(table)[0], pieces(columns, _LINES)
        self._strips = {
            pair: [s.contiguous() for s in (whole.split(_LINES, 1) if whole.is_cpu else [whole])]
            for pair, whole in table.items()
        }

    def __call__(self, x: Tensor) -> Tensor:
        rows, columns = x.shape[-2:]
        planes = x.reshape(self._count, rows, columns)
        if type(x) is Tensor and x.is_cpu and not x.requires_grad:
            return torch.from_numpy(self._on_the_host(planes.numpy())).view(x.shape)
        gains = {p: torch.cat(s, 1) if len(s) > 1 else s[0] for p, s in self._strips.items()}
        spectra = fft.fft(fft.rfft(planes, self._width), self._height, 1)
        kept = fft.ifft(torch.stack(self._mixed(spectra, gains)), dim=1, norm="forward")[:, :rows]
        return fft.irfft(kept, self._width, norm="forward")[..., :columns].reshape(x.shape)

    def _mixed(self, spectra: Any, gains: Mapping[Pair, Any]) -> list[Any]:
        mixed = [spectra[j] * gains[j, j] for j in range(self._count)]
        for (j, k), gain in gains.items():
            if j != k:
                mixed[j] += spectra[k] * gain
                mixed[k] += spectra[j] * gain
        return mixed

    def _on_the_host(self, planes: Any) -> Any:
        """By ducc0, in under half of torch's time."""
        from ducc0 import fft as ducc

        (count, rows, columns), width = planes.shape, self._width
        spectra = np.empty((count, rows, width // 2 + 1), np.result_type(planes, np.complex64))
        result, bands = np.empty(planes.shape, planes.dtype), pieces(rows, _LINES)

        def along_rows(parts: Iterator[slice]) -> None:
            padded = _rows(width, planes.dtype)
            for part, k in ((part, k) for part in parts for k in range(count)):
                lines = padded[: part.stop - part.start]
                lines[:, :columns] = planes[k, part]
                ducc.r2c(lines, (1,), out=spectra[k, part])

        def along_columns(parts: Iterator[slice]) -> None:
            padded = np.empty((count, self._height, _LINES), spectra.dtype)
            for part in parts:
                lines = padded[..., : part.stop - part.start]
                lines[:, :rows], lines[:, rows:] = spectra[..., part], 0
                ducc.c2c(lines, (1,), out=lines)
                gains = {p: s[part.start // _LINES].numpy() for p, s in self._strips.items()}
                if count == 1:  # In place, which spares the cache.
                    lines *= gains[0, 0]
                else:
                    np.stack(self._mixed(lines, gains), out=lines)
                ducc.c2c(lines, (1,), forward=False, out=lines)
                spectra[..., part] = lines[:, :rows]

        def back_along_rows(parts: Iterator[slice]) -> None:
            padded = _rows(width, planes.dtype)
            for part, k in ((part, k) for part in parts for k in range(count)):
                lines = padded[: part.stop - part.start]
                ducc.c2r(spectra[k, part], (1,), width, forward=False, out=lines)
                result[k, part] = lines[:, :columns]

        pixels = count * self._height * width
        share(along_rows, bands, pixels)
        share(along_columns, self._columns, pixels)
        share(back_along_rows, bands, pixels)
        return result
