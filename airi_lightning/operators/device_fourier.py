"""Φ on a flat sky and on any device, by torchkbnufft. It errs by about 1e-5."""

import warnings
from functools import cache
from typing import Any

import torch
from torch import Tensor


@cache
def _kaiser_bessel(shape: tuple[int, int], device: torch.device) -> tuple[Any, Any]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*torch.jit.script.*")
        import torchkbnufft

    # The table, not the kernel's width, limits the accuracy: the default gives only 7e-4.
    settings = {"im_size": shape, "table_oversamp": 2**16, "dtype": torch.float64}
    return (
        torchkbnufft.KbNufft(**settings).to(device),
        torchkbnufft.KbNufftAdjoint(**settings).to(device),
    )


class DeviceFourier:
    """Φ and Φ† on batches, in double precision. `omega` is as `ImageGrid.frequencies` gives it."""

    def __init__(self, omega: Tensor, shape: tuple[int, int]) -> None:
        self._omega, self._shape = omega, shape

    def _apply(self, direction: int, batch: Tensor) -> Tensor:
        with torch.inference_mode(False):  # The tables are cached, and outlive a validation.
            transform = _kaiser_bessel(self._shape, batch.device)[direction]
            self._omega = self._omega.to(batch.device)
        return transform(batch[None].to(torch.complex128), self._omega)[0]

    def forward(self, images: Tensor) -> Tensor:
        return self._apply(0, images)

    def adjoint(self, values: Tensor) -> Tensor:
        return self._apply(1, values)
