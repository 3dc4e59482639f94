"""Φ with the w term, by ducc0's w-gridder: V = Σ I·exp(+2πi(ul + vm + w(n − 1)))."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from airi_lightning.errors import AiriError
from airi_lightning.records import SPEED_OF_LIGHT, ImageGrid


def corner_depth(grid: ImageGrid) -> float:
    """1 − n at the image's corner; times 2πw it is the largest phase that a flat sky ignores."""
    radius = math.hypot(*grid.shape) / 2 * grid.cell_rad
    return 1 - math.sqrt(1 - radius**2) if radius < 1 else math.inf


class WideFieldOperator:
    """Has `MeasurementOperator`'s interface, but takes and gives real images only."""

    def __init__(self, uvw_wavelengths: NDArray[np.float64], grid: ImageGrid) -> None:
        if math.isinf(corner_depth(grid)):
            raise AiriError("the image reaches beyond the horizon; reduce its size or cell")
        # ducc0 wants even sides of at least 32, and centres them as we do, at shape // 2.
        self.padded = tuple(max(32, n + n % 2) for n in grid.shape)
        starts = [p // 2 - n // 2 for p, n in zip(self.padded, grid.shape, strict=True)]
        self.window = tuple(slice(s, s + n) for s, n in zip(starts, grid.shape, strict=True))
        self.settings = {
            "uvw": uvw_wavelengths[:, [1, 0, 2]] * [-1, 1, 1],
            "freq": np.array([SPEED_OF_LIGHT]),
            "pixsize_x": grid.cell_rad,
            "pixsize_y": grid.cell_rad,
            "epsilon": 1e-7,
            "do_wgridding": True,
            "divide_by_n": False,
            "nthreads": torch.get_num_threads(),
        }

    def forward(self, image: NDArray[Any]) -> NDArray[np.complex128]:
        from ducc0 import wgridder

        padded = np.zeros(self.padded)
        padded[self.window] = image
        return wgridder.dirty2vis(dirty=padded, **self.settings)[:, 0]

    def adjoint(self, values: NDArray[Any]) -> NDArray[np.float64]:
        from ducc0 import wgridder

        samples = np.ascontiguousarray(values, np.complex128)[:, None]
        rows, columns = self.padded
        image = wgridder.vis2dirty(vis=samples, npix_x=rows, npix_y=columns, **self.settings)
        return image[self.window]
