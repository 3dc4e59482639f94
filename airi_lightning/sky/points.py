"""Point sources at continuous positions. One between pixels has no non-negative image."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from airi_lightning.geometry.grids import Array

REACH = 10  # Pixels on each side of a signed stencil.
_WINDOW_SHAPE = 9.0


def interpolator(offset: float | Array) -> Array:
    """Taps at −REACH to REACH that put a band-limited point `offset` pixels from the middle one."""
    distance = np.arange(-REACH, REACH + 1) - np.asarray(offset)[..., None]
    inside = np.clip(1 - (distance / (REACH + 1)) ** 2, 0, None)
    return np.sinc(distance) * np.exp(_WINDOW_SHAPE * (np.sqrt(inside) - 1))


@dataclass(frozen=True)
class Points:
    """`positions` are (count, 2) rows and columns, which need not be whole."""

    positions: Array
    fluxes_jy: Array

    def __len__(self) -> int:
        return len(self.fluxes_jy)

    def __sub__(self, other: "Points") -> "Points":
        """These, and the others with their fluxes negated."""
        positions = np.concatenate([self.positions, other.positions])
        return Points(positions, np.concatenate([self.fluxes_jy, -other.fluxes_jy]))

    def corners(self, shape: tuple[int, int]) -> tuple[NDArray[np.int_], Array]:
        """(count, 4): the flat indices of each one's nearest pixels, and its shares of them."""
        last = np.array(shape) - 1
        exact = np.clip(self.positions, 0, last)[:, None]
        pixels = np.minimum(exact.astype(int), last - 1) + [(0, 0), (0, 1), (1, 0), (1, 1)]
        return pixels @ [shape[1], 1], np.prod(1 - np.abs(exact - pixels), -1)

    def sample(self, planes: NDArray[np.floating]) -> Array:
        """(..., count): the planes' values at the points."""
        indices, shares = self.corners((planes.shape[-2], planes.shape[-1]))
        return (planes[..., *np.divmod(indices, planes.shape[-1])] * shares).sum(-1)

    def image(self, shape: tuple[int, int], allowed: NDArray[np.bool_] | None = None) -> Array:
        """Each shared among its four nearest pixels, which keeps its flux and centroid.

        Pixels that are not `allowed` pass their share to the others.
        """
        image, (indices, shares) = np.zeros(shape), self.corners(shape)
        if allowed is not None:
            shares *= allowed.ravel()[indices]
            shares /= np.maximum(shares.sum(1, keepdims=True), 1e-30)
        np.add.at(image.ravel(), indices, shares * self.fluxes_jy[:, None])
        return image

    def ringing_image(self, shape: tuple[int, int]) -> Array:
        """The signed image with nearly the same visibilities, except close to the grid's limit."""
        image, width = np.zeros([n + 2 * REACH for n in shape]), 2 * REACH + 1
        nearest = np.clip(np.rint(self.positions), 0, np.array(shape) - 1).astype(int)
        taps = interpolator(self.positions - nearest)
        for (row, column), (down, across), flux in zip(nearest, taps, self.fluxes_jy, strict=True):
            image[row : row + width, column : column + width] += flux * np.outer(down, across)
        return image[REACH:-REACH, REACH:-REACH]


NO_POINTS = Points(np.zeros((0, 2)), np.zeros(0))
