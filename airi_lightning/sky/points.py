"""Point sources at continuous positions. One between pixels has no non-negative image."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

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
    """`positions` are (count, 2) rows and columns, which need not be whole.

    `spectra` are (terms, count): α, β, …. Without them each has that of the pixels where it lies.
    """

    positions: Array
    fluxes_jy: Array
    spectra: Array | None = None

    def __len__(self) -> int:
        return len(self.fluxes_jy)

    def __sub__(self, other: "Points") -> "Points":
        """These, and the others with their fluxes negated."""
        positions = np.concatenate([self.positions, other.positions])
        known = [each.spectra for each in (self, other) if each.spectra is not None]
        spectra = np.hstack(known) if known else np.zeros((0, 0))
        fluxes = np.concatenate([self.fluxes_jy, -other.fluxes_jy])
        return Points(positions, fluxes, spectra if spectra.shape[1] == len(fluxes) > 0 else None)

    def only(self, chosen: Any) -> "Points":
        spectra = None if self.spectra is None else self.spectra[:, chosen]
        return Points(self.positions[chosen], self.fluxes_jy[chosen], spectra)

    def scaled(self, factors: Any) -> "Points":
        return replace(self, fluxes_jy=factors * self.fluxes_jy)

    def spectra_under(self, maps: NDArray[np.floating]) -> Array:
        return self.sample(maps) if self.spectra is None else self.spectra

    def following(self, earlier: "Points", maps: NDArray[np.floating]) -> "Points":
        """The first of these are the `earlier` ones, and keep their spectra.

        Flux that they gain or lose has the pixels' spectrum, as fits of the mean image assume.
        """
        if earlier.spectra is None:
            return self
        spectra, count = self.sample(maps), len(earlier)
        share = earlier.fluxes_jy / np.maximum(self.fluxes_jy[:count], earlier.fluxes_jy / 2)
        excess = earlier.spectra - spectra[:, :count]
        spectra[:, :count] += share * excess
        spectra[1:2, :count] += share * (1 - share) * excess[0] ** 2 / 2  # A mixture is curved.
        return replace(self, spectra=spectra)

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

    def stencils(self, shape: tuple[int, int]) -> tuple[NDArray[np.int_], Array]:
        """(count, taps): the flat indices of each one's signed image, and its values there."""
        last = np.array(shape) - 1
        nearest = np.clip(np.rint(self.positions), 0, last).astype(int)
        places = nearest[..., None] + np.arange(-REACH, REACH + 1)
        inside = places.clip(0, last[:, None])
        taps = interpolator(self.positions - nearest) * (inside == places)
        indices = inside[:, 0, :, None] * shape[1] + inside[:, 1, None]
        values = self.fluxes_jy[:, None, None] * taps[:, 0, :, None] * taps[:, 1, None]
        size = len(self), (2 * REACH + 1) ** 2
        return indices.reshape(size), values.reshape(size)

    def ringing_image(self, shape: tuple[int, int]) -> Array:
        """The signed image with nearly the same visibilities, except close to the grid's limit."""
        image, (indices, values) = np.zeros(shape), self.stencils(shape)
        np.add.at(image.ravel(), indices.ravel(), values.ravel())
        return image


NO_POINTS = Points(np.zeros((0, 2)), np.zeros(0))


class Shares:
    """The linear map from a factor on each of the `pixels` and `points` to one signed image."""

    def __init__(self, pixels: Tensor, points: Points) -> None:
        self.pixels, self.points = pixels, points
        indices, values = points.stencils((pixels.shape[0], pixels.shape[1]))
        self._indices = torch.from_numpy(indices).to(pixels.device)
        self._values = torch.from_numpy(values).to(pixels)

    def image(self, of_pixels: Tensor, of_points: Tensor) -> Tensor:
        image, values = (self.pixels * of_pixels).contiguous(), self._values * of_points[:, None]
        image.view(-1).index_add_(0, self._indices.flatten(), values.flatten())
        return image

    def parts(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """The adjoint of `image`."""
        return self.pixels * image, (image.take(self._indices) * self._values).sum(1)
