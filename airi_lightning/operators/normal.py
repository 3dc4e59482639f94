"""A = Σ S†·K·S over pointings and frequencies: by convolutions, or through the visibilities.

One pointing at one frequency is the sum of one term, in which S = 1.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations_with_replacement

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from airi_lightning.geometry.grids import Array, Box
from airi_lightning.operators.averaging import averaged
from airi_lightning.operators.convolution import (
    NormalOperator,
    largest_eigenvalue,
    padded_shape,
    padded_spectrum,
)
from airi_lightning.operators.filters import Filter
from airi_lightning.operators.gridding import ROUGH, Gridder
from airi_lightning.operators.host_fourier import COARSE, HostFourier
from airi_lightning.operators.protocols import BroadModes, Shortcut
from airi_lightning.operators.response import Planes, Response

_WORTH_AVERAGING, _MOST_AVERAGED = 2e6, 2e7  # Samples before, and after.
_AVERAGED_SHARE, _ROUGH_AVERAGED = 0.1, 2e-4  # The error of averaging, and one that it hides.


class BandConvolution:
    """K of one pointing: its planes to their back-projection, in one pair of FFTs for each.

    Kⱼₖ convolves with the sum over q of `mixing[j, q]`·`mixing[k, q]`·`kernels[q]`.
    """

    def __init__(self, kernels: Tensor, mixing: Array) -> None:
        rows, columns = kernels.shape[1] // 2, kernels.shape[2] // 2
        self.weights = mixing @ kernels[:, rows, columns].cpu().numpy()  # Of each node.
        exact = {}
        for j, k in combinations_with_replacement(range(len(mixing)), 2):
            if (factors := mixing[j] * mixing[k]).any():
                kernel = torch.tensordot(torch.from_numpy(factors).to(kernels), kernels, 1)
                exact[j, k] = padded_spectrum(kernel).contiguous()
        width = padded_shape((rows, columns))[1]
        self._filters = {
            dtype: Filter({pair: gains.to(dtype) for pair, gains in exact.items()}, width)
            for dtype in (torch.float32, torch.float64)
        }

    def __call__(self, planes: Tensor) -> Tensor:
        return self._filters[planes.dtype](planes)


@dataclass(frozen=True)
class FlatNormal:
    """A on a sky that is flat around each pointing. `mean` has the PSF of all the samples."""

    response: Response
    convolutions: Sequence[Callable[[Tensor], Tensor]]
    mean: NormalOperator

    def between(self, planes: Planes) -> Planes:
        return [convolve(p) for convolve, p in zip(self.convolutions, planes, strict=True)]

    def __call__(self, x: Tensor) -> Tensor:
        return self.response.gather(self.between(self.response.spread(x)))

    @property
    def approximation(self) -> "FlatNormal":
        return self

    def within(self, box: Box) -> NormalOperator:
        assert self.response.is_identity
        return self.mean.within(box)

    @property
    def circulant(self) -> Tensor:
        return self.mean.circulant

    @property
    def broad_modes(self) -> BroadModes | None:
        """Unknown for a mosaic, whose beams measure broader emission than any one PSF shows."""
        return self.mean.broad_modes if len(self.convolutions) == 1 else None

    @cached_property
    def norm(self) -> float:
        return self.mean.norm if self.response.is_identity else largest_eigenvalue(self, self.mean)


def _through(fourier: HostFourier, weights: NDArray[np.float32], x: Tensor) -> Tensor:
    return torch.from_numpy(fourier.adjoint(weights * fourier.forward(x.cpu().numpy()))).to(x)


@dataclass(frozen=True)
class MajorCycles:
    """A with the w term. Its `approximation`, which lacks that, is right to about 1%."""

    gridder: Gridder
    approximation: FlatNormal
    coarser: "MajorCycles | None" = None  # The same A, whose averaged samples serve this one too.

    def __call__(self, x: Tensor) -> Tensor:
        response = self.approximation.response
        return response.gather(self.gridder.normal(response.spread(x))).to(x.dtype)

    @cached_property
    def _averaged(self) -> Shortcut | None:
        if self.coarser:
            return self.coarser._averaged
        gridder, grid = self.gridder, self.gridder.grid
        if not self.approximation.response.is_identity:  # A cell would mix unlike planes.
            return None
        count = sum(map(len, gridder.observation.chunks()))
        if count < max(_WORTH_AVERAGING, math.prod(grid.shape)):
            return None
        parts = ((c.uvw_wavelengths, gridder.weights(c)) for c in gridder.observation.chunks())
        if not (fewer := averaged(parts, grid, min(count / 3, _MOST_AVERAGED))):
            return None
        fourier, weights = HostFourier(fewer[0], grid, _ROUGH_AVERAGED), fewer[1].astype(np.float32)
        return Shortcut(partial(_through, fourier, weights), _AVERAGED_SHARE, _ROUGH_AVERAGED)

    @cached_property
    def shortcut(self) -> Shortcut | None:
        """Averaged samples if that leaves far fewer, or else the next lower accuracy."""
        lower = COARSE if self.gridder.accuracy < COARSE else ROUGH
        rougher = MajorCycles(replace(self.gridder, accuracy=lower), self.approximation)
        return self._averaged or Shortcut(rougher, 0.0, lower)
