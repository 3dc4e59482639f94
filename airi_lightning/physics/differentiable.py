"""Φ on tensors, for losses and networks that are differentiated through the measurement."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from airi_lightning.errors import AiriError
from airi_lightning.physics.nufft import _kaiser_bessel
from airi_lightning.records import ImageGrid


class FourierOperator:
    """Φ without the w term, by torchkbnufft: V = Σ I·exp(+2πi(ul + vm)), l east and m north.

    `uvw_wavelengths` has a row for each visibility. Both directions take leading batch axes,
    follow their input's device and precision, and are differentiable in that input. They err by
    about 1e-5. It is no `nn.Module`, so a parent's `.to(dtype)` cannot spoil its complex tables.
    """

    def __init__(self, uvw_wavelengths: ArrayLike, grid: ImageGrid) -> None:
        uvw = np.asarray(uvw_wavelengths, np.float64)
        if uvw.ndim != 2 or uvw.shape[1] not in (2, 3) or not len(uvw):
            raise AiriError(f"uvw needs the shape (m, 3) or (m, 2), not {uvw.shape}")
        self.grid, self._omega = grid, torch.from_numpy(grid.frequencies(uvw))
        if not self._omega.isfinite().all():
            raise AiriError("some uv coordinates are not finite")
        if self._omega.abs().max() > math.pi * (1 + 1e-9):
            raise AiriError("some baselines are too long for this cell and would alias; shrink it")

    def _apply(self, direction: int, x: Tensor, shape: tuple[int, ...]) -> Tensor:
        if x.shape[-len(shape) :] != shape:
            raise AiriError(
                f"expected a tensor that ends in the shape {shape}, not {tuple(x.shape)}"
            )
        with torch.inference_mode(False):  # The tables are cached, and outlive a validation.
            transform: Any = _kaiser_bessel(tuple(self.grid.shape), x.device)[direction]
            self._omega = self._omega.to(x.device)
        result = transform(x.reshape(1, -1, *shape).to(torch.complex128), self._omega)
        result = result.reshape(*x.shape[: -len(shape)], *result.shape[2:])
        return result.to(torch.promote_types(x.dtype, torch.complex64))

    def forward(self, image: Tensor) -> Tensor:
        """Φx: (..., rows, columns) in Jy/pixel to (..., m) complex visibilities in Jy."""
        return self._apply(0, image, tuple(self.grid.shape))

    def __call__(self, image: Tensor) -> Tensor:
        return self.forward(image)

    def adjoint(self, visibilities: Tensor) -> Tensor:
        """Φ†y, complex and unweighted. Its real part over m is the dirty image."""
        return self._apply(1, visibilities, (self._omega.shape[1],))
