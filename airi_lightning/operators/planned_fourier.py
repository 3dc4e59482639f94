"""Φ on a flat sky, for samples that are sorted once and transformed many times."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airi_lightning.geometry.grids import Array, Box, ImageGrid
from airi_lightning.operators.host_fourier import COARSE
from airi_lightning.threads import threads_for

_PIXELS_PER_SAMPLE = 25  # With more, the gridder's real FFTs and its boxes gain more than a plan.
_LARGEST_SINGLE = 512  # Pixels on a side, beyond which rounded frequencies would show.


def is_worth_a_plan(samples: int, grid: ImageGrid) -> bool:
    return _PIXELS_PER_SAMPLE * samples > math.prod(grid.shape)


class PlannedFourier:
    """As `HostFourier` without the w term, in a third to two thirds of its time."""

    def __init__(self, uvw_wavelengths: Array, grid: ImageGrid, accuracy: float) -> None:
        from ducc0 import nufft

        self.single = accuracy >= COARSE and max(grid.shape) <= _LARGEST_SINGLE
        self._complex = np.complex64 if self.single else np.complex128
        frequencies = grid.frequencies(uvw_wavelengths).T
        self._plan = nufft.plan(
            nu2u=True,
            coord=np.ascontiguousarray(frequencies, np.float32 if self.single else np.float64),
            grid_shape=grid.shape,
            epsilon=accuracy,
            nthreads=threads_for(2 * math.prod(grid.shape), len(frequencies)),
        )

    def forward(self, image: NDArray[Any]) -> NDArray[np.complexfloating]:
        return self._plan.u2nu(forward=True, grid=np.ascontiguousarray(image, self._complex))

    def adjoint(self, values: NDArray[Any], box: Box | None = None) -> NDArray[np.floating]:
        points = np.ascontiguousarray(values, self._complex)
        return self._plan.nu2u(forward=False, points=points).real
