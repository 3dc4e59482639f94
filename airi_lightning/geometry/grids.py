"""Pixels on the sky, and the widths of a Gaussian on them."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from airi_lightning.errors import AiriError
from airi_lightning.validation import MAX_SIDE, checked, integer, number, positive, several

Array = NDArray[np.float64]
Box = tuple[slice, slice]  # Rows and columns.

ARCSEC = math.pi / 180 / 3600
"""One arcsecond, in radians."""


@dataclass(frozen=True)
class ImageGrid:
    """Pixels in FITS order: rows run north, columns west, and the centre is at shape // 2."""

    shape: tuple[int, int]
    cell_rad: float

    def __post_init__(self) -> None:
        checked(self, cell_rad=positive(), shape=several(integer(0, 2 * MAX_SIDE), 2))
        if min(self.shape) < 8:
            raise AiriError(f"an image needs two sides of at least 8 pixels, not {self.shape}")

    @property
    def max_uv_wavelengths(self) -> float:
        """The largest |u| or |v| that does not alias."""
        return 0.5 / self.cell_rad

    def frequencies(self, uvw_wavelengths: NDArray[np.float64]) -> NDArray[np.float64]:
        """Radians a pixel along (rows, columns), so that V = Σ x[n]·exp(−iω·(n − shape // 2)).

        This is the Measurement Set's sign, V = Σ I·exp(+2πi(ul + vm)), with l east and m north.
        """
        u, v = uvw_wavelengths[:, 0], uvw_wavelengths[:, 1]
        return 2 * np.pi * self.cell_rad * np.stack([-v, u])


def pixel_directions(grid: ImageGrid) -> tuple[Array, Array]:
    """A row of l, to the east, and a column of m, to the north."""
    north, west = ((np.arange(n, dtype=np.float64) - n // 2) * grid.cell_rad for n in grid.shape)
    return -west, north[:, None]


class Patch(NamedTuple):
    """Pixels that may be off-centre, oblong, flipped or turned.

    The one at (row, column) has the direction cosines (pixel − `origin`) @ `steps`, to the east
    and north. The two steps are at right angles.
    """

    shape: tuple[int, int]
    origin: Array
    steps: Array

    @staticmethod
    def of(grid: ImageGrid) -> "Patch":
        steps = grid.cell_rad * np.array([[0.0, 1.0], [-1.0, 0.0]])
        return Patch(grid.shape, np.array(grid.shape) // 2.0, steps)

    @property
    def cells_rad(self) -> Array:
        return np.linalg.norm(self.steps, axis=1)

    @property
    def reach(self) -> float:
        """The sine of the angle to its farthest corner."""
        pixels = np.maximum(np.abs(self.origin), np.abs(np.subtract(self.shape, self.origin)))
        return float(np.linalg.norm(pixels * self.cells_rad))

    def directions(self, positions: Array) -> Array:
        """(count, 3): l, m and n − 1 of (count, 2) rows and columns."""
        cosines = (positions - self.origin) @ self.steps
        squares = np.minimum(np.square(cosines).sum(1), 1)
        return np.column_stack([cosines, -squares / (1 + np.sqrt(1 - squares))])

    def cosines(self) -> tuple[Array, Array]:
        """Every pixel's l and m."""
        rows, columns = (np.arange(n) - at for n, at in zip(self.shape, self.origin, strict=True))
        east, north = (rows[:, None] * down + columns * across for down, across in self.steps.T)
        return east, north


def corner_depth(grid: ImageGrid) -> float:
    """1 − n at the image's corner; times 2πw it is the largest phase that a flat sky ignores."""
    radius = math.hypot(*grid.shape) / 2 * grid.cell_rad
    return 1 - math.sqrt(1 - radius**2) if radius < 1 else math.inf


@dataclass(frozen=True)
class Beam:
    """A Gaussian's full widths at half maximum, and its major axis's angle from north to east."""

    major_rad: float
    minor_rad: float
    angle_rad: float

    def __post_init__(self) -> None:
        checked(self, major_rad=positive(), minor_rad=positive(), angle_rad=number())

    def area_pixels(self, grid: ImageGrid) -> float:
        return math.pi / (4 * math.log(2)) * self.major_rad * self.minor_rad / grid.cell_rad**2
