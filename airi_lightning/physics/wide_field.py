"""Φ for real images, by ducc0's w-gridder: V = Σ I·exp(+2πi(ul + vm + w(n − 1)))."""

import math
from copy import copy
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray

from airi_lightning.errors import AiriError
from airi_lightning.records import SPEED_OF_LIGHT, ImageGrid

# Relative errors. The first is the least that single precision reaches, in half the time.
COARSE, FINE = 2e-5, 1e-8
_LARGE, _LEAN_PADDING = 1e7, 1.5  # Pixels, beyond which memory matters more than time.
_TILES, _WORTH_SORTING = 256, 200_000  # A side of the uv plane, and samples.
_FLAT_CELL = 1e-7  # A flat sky has no horizon, so any cell serves once the baselines are scaled.


def corner_depth(grid: ImageGrid) -> float:
    """1 − n at the image's corner; times 2πw it is the largest phase that a flat sky ignores."""
    radius = math.hypot(*grid.shape) / 2 * grid.cell_rad
    return 1 - math.sqrt(1 - radius**2) if radius < 1 else math.inf


def _by_tile(uvw: NDArray[np.float64], cell_rad: float) -> NDArray[np.intp]:
    """An order near the one in which the gridder visits the samples, which spares its cache."""
    scale = np.copysign(np.float32(_TILES * cell_rad), uvw[:, 2], dtype=np.float32)
    row, column = ((uvw[:, k] * scale).astype(np.int32).astype(np.uint8) for k in (1, 0))
    return np.argsort(row * np.uint16(_TILES) + column, kind="stable")


class WideFieldOperator:
    """Has `MeasurementOperator`'s interface, but takes and gives real images only."""

    def __init__(
        self,
        uvw_wavelengths: NDArray[np.float64],
        grid: ImageGrid,
        accuracy: float = FINE,
        w_term: bool = True,
    ) -> None:
        if w_term and math.isinf(corner_depth(grid)):
            raise AiriError("the image reaches beyond the horizon; reduce its size or cell")
        # ducc0 wants even sides of at least 32, and centres them as we do, at shape // 2.
        self.padded = tuple(max(32, n + n % 2) for n in grid.shape)
        starts = [p // 2 - n // 2 for p, n in zip(self.padded, grid.shape, strict=True)]
        self.window = tuple(slice(s, s + n) for s, n in zip(starts, grid.shape, strict=True))
        self.single = accuracy >= COARSE
        self._order = None
        if w_term and len(uvw_wavelengths) > _WORTH_SORTING:
            self._order = _by_tile(uvw_wavelengths, grid.cell_rad)
            uvw_wavelengths = uvw_wavelengths.take(self._order, 0)
        cell, uvw = grid.cell_rad if w_term else _FLAT_CELL, np.empty((len(uvw_wavelengths), 3))
        np.negative(uvw_wavelengths[:, 1], out=uvw[:, 0])
        uvw[:, 1:] = uvw_wavelengths[:, ::2]
        self.settings = {
            "uvw": uvw,
            "freq": np.array([SPEED_OF_LIGHT * grid.cell_rad / cell]),
            "pixsize_x": cell,
            "pixsize_y": cell,
            "epsilon": accuracy,
            "do_wgridding": w_term,
            "divide_by_n": False,
            "sigma_max": 2.6 if w_term or math.prod(grid.shape) < _LARGE else _LEAN_PADDING,
            "nthreads": torch.get_num_threads(),
        }

    def coarsened(self, accuracy: float) -> Self:
        """The same operator at a lower accuracy."""
        other = copy(self)
        other.single, other.settings = accuracy >= COARSE, self.settings | {"epsilon": accuracy}
        return other

    def forward(self, image: NDArray[Any]) -> NDArray[np.complexfloating]:
        from ducc0 import wgridder

        padded = np.zeros(self.padded, np.float32 if self.single else np.float64)
        padded[self.window] = image
        values = wgridder.dirty2vis(dirty=padded, **self.settings)[:, 0]
        if self._order is not None:
            values[self._order] = values.copy()
        return values

    def adjoint(self, values: NDArray[Any]) -> NDArray[np.floating]:
        from ducc0 import wgridder

        samples = np.ascontiguousarray(values, np.complex64 if self.single else np.complex128)
        samples = samples if self._order is None else samples.take(self._order)
        rows, columns = self.padded
        image = wgridder.vis2dirty(
            vis=samples[:, None], npix_x=rows, npix_y=columns, **self.settings
        )
        return image[self.window]
