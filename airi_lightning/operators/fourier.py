"""Φ on tensors, for losses and networks that are differentiated through the measurement."""

from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from airi_lightning.errors import AiriError
from airi_lightning.geometry.grids import ImageGrid
from airi_lightning.operators.device_fourier import DeviceFourier
from airi_lightning.operators.host_fourier import COARSE, HostFourier, require_representable


class _OnTheHost(torch.autograd.Function):
    """Φ on a batch of real images, or Re{Φ†}. Each is the other's gradient."""

    @staticmethod
    def forward(context: Any, batch: Tensor, host: HostFourier) -> Tensor:
        context.host = host
        single = batch.real.dtype != torch.float64
        fourier = host.coarsened(COARSE) if single else host
        apply = fourier.adjoint if batch.is_complex() else fourier.forward
        results = np.stack([apply(item) for item in batch.numpy(force=True)])
        return torch.from_numpy(results).to(batch.device)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _OnTheHost.apply(gradient, context.host), None


class FourierOperator:
    """Φ: V = Σ I·exp(+2πi(ul + vm + w(n − 1))), with l east and m north.

    `uvw_wavelengths` has a row for each visibility, and w counts only with `w_term`. Both
    directions take leading batch axes, follow their input's device and precision, and are
    differentiable in that input. They err by about 1e-5. A flat sky on a GPU stays there, by
    torchkbnufft; anything else is gridded on the host, by ducc0.

        phi = FourierOperator(data.uvw_wavelengths, ImageGrid((512, 512), 2 * ARCSEC))
        dirty = phi.adjoint(phi(sky)).real / len(data)
    """

    def __init__(self, uvw_wavelengths: ArrayLike, grid: ImageGrid, w_term: bool = False) -> None:
        uvw = np.asarray(uvw_wavelengths, np.float64)
        if uvw.ndim != 2 or uvw.shape[1] not in (2, 3) or not len(uvw):
            raise AiriError(f"uvw needs the shape (m, 3) or (m, 2), not {uvw.shape}")
        uvw = np.pad(uvw, [(0, 0), (0, 3 - uvw.shape[1])])
        uvw[:, 2] = uvw[:, 2] if w_term else 0
        require_representable(uvw, grid)
        self.grid, self._count, self._w_term = grid, len(uvw), w_term
        self._host = HostFourier(uvw, grid, w_term=w_term)
        self._device = DeviceFourier(torch.from_numpy(grid.frequencies(uvw)), grid.shape)

    def _stays_on_its_device(self, batch: Tensor) -> bool:
        return not (batch.is_cpu or self._w_term)

    @staticmethod
    def _batch(x: Tensor, shape: tuple[int, ...], least: torch.dtype) -> Tensor:
        if x.shape[-len(shape) :] != shape:
            raise AiriError(
                f"expected a tensor that ends in the shape {shape}, not {tuple(x.shape)}"
            )
        return x.reshape(-1, *shape).to(torch.promote_types(x.dtype, least))

    def forward(self, image: Tensor) -> Tensor:
        """Φx: (..., rows, columns) in Jy/pixel to (..., m) complex visibilities in Jy."""
        batch = self._batch(image, self.grid.shape, torch.float32)
        if self._stays_on_its_device(batch):
            values = self._device.forward(batch).to(batch.dtype.to_complex())
        else:
            values = _OnTheHost.apply(batch.real, self._host)
            if batch.is_complex():
                values = values + 1j * _OnTheHost.apply(batch.imag, self._host)
        return values.reshape(*image.shape[:-2], self._count)

    def __call__(self, image: Tensor) -> Tensor:
        return self.forward(image)

    def adjoint(self, visibilities: Tensor) -> Tensor:
        """Φ†y, complex and unweighted. Its real part over m is the dirty image."""
        batch = self._batch(visibilities, (self._count,), torch.complex64)
        if self._stays_on_its_device(batch):
            images = self._device.adjoint(batch).to(batch.dtype)
        else:
            images = torch.complex(*(_OnTheHost.apply(y, self._host) for y in (batch, -1j * batch)))
        return images.reshape(*visibilities.shape[:-1], *self.grid.shape)
