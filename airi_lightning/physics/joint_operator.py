"""A for several frequencies and pointings: the sum over pointings of Σ Sⱼ·Aⱼₖ·Sₖ.

Sₖ is an image: the pointing's beam times the sky's spectrum, at node k of the band. Aⱼₖ convolves
with the PSF of the weights times each sample's shares of nodes j and k.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement

import torch
from torch import Tensor, fft

from airi_lightning.physics.normal import NormalOperator, padded_shape, padded_spectrum
from airi_lightning.physics.spectra import Array, log_spectrum
from airi_lightning.physics.views import JointGridder, Planes, View


class BandConvolution:
    """Takes one pointing's planes to their back-projection, in one pair of FFTs for each.

    Aⱼₖ is the sum over q of `mixing[j, q]`·`mixing[k, q]`·`kernels[q]`.
    """

    def __init__(self, kernels: Tensor, mixing: Array) -> None:
        self.shape = rows, columns = kernels.shape[1] // 2, kernels.shape[2] // 2
        self.weights = mixing @ kernels[:, rows, columns].cpu().numpy()  # Of each node.
        self._padded = padded_shape(self.shape)
        self._spectra: dict[torch.dtype, dict[tuple[int, int], Tensor]] = {torch.float64: {}}
        for j, k in combinations_with_replacement(range(len(mixing)), 2):
            if (factors := mixing[j] * mixing[k]).any():
                kernel = torch.tensordot(torch.from_numpy(factors).to(kernels), kernels, 1)
                self._spectra[torch.float64][j, k] = padded_spectrum(kernel).mT.contiguous()

    def __call__(self, planes: Tensor) -> Tensor:
        (rows, columns), (height, width) = self.shape, self._padded
        if planes.dtype not in self._spectra:
            exact = self._spectra[torch.float64]
            self._spectra[planes.dtype] = {pair: exact[pair].to(torch.complex64) for pair in exact}
        spectra = self._spectra[planes.dtype]
        given = [fft.fft(fft.rfft(plane, width).mT, height) for plane in planes]
        results = []
        for j in range(len(planes)):
            total = given[j] * spectra[j, j]
            for k, other in enumerate(given):
                if k != j and (pair := (min(j, k), max(j, k))) in spectra:
                    total.addcmul_(other, spectra[pair])
            kept = fft.ifft(total, norm="forward")[:, :rows].mT
            results.append(fft.irfft(kept, width, norm="forward")[:, :columns])
        return torch.stack(results)


@dataclass(frozen=True)
class Response:
    """The images S, and the maps α, β, … of the `spectrum` that they follow from.

    The image that a method solves for is the sky times `sensitivity`. Its noise is then the same
    everywhere, as denoisers need, and a change of spectrum leaves it nearly as it was.
    """

    views: Sequence[View]
    nodes: Array
    beams: Planes
    weights: Array  # (pointings, nodes)
    spectrum: Tensor
    floor: float = 0.0  # Of the beams' joint sensitivity, over its peak.

    def summed(self, images: Sequence[Tensor]) -> Tensor:
        """Images of the views, on the whole grid."""
        total = images[0].new_zeros(self.views[0].whole.shape)
        for view, image in zip(self.views, images, strict=True):
            total[view.window] += image
        return total

    def mean_square(self, planes: Planes, factors: Array | float = 1.0) -> Tensor:
        """Over all the samples, with one of the `factors` on each node."""
        weights = torch.from_numpy(self.weights.clip(0) * factors).to(planes[0])
        return self.summed(
            [torch.tensordot(w, p.square(), 1) for w, p in zip(weights, planes, strict=True)]
        )

    @cached_property
    def coverage(self) -> Tensor:
        """The beams' joint sensitivity, to a flat spectrum."""
        return self.mean_square(self.beams).sqrt()

    @cached_property
    def _unscaled(self) -> Planes:
        if not len(self.spectrum):
            return self.beams
        t = torch.from_numpy(self.nodes).to(self.spectrum)[:, None, None]
        colours = log_spectrum(self.spectrum, t).exp()
        return [
            beam * colours[:, *view.window]
            for beam, view in zip(self.beams, self.views, strict=True)
        ]

    @cached_property
    def sensitivity(self) -> Tensor:
        coloured = self.mean_square(self._unscaled).sqrt()
        colour = torch.where(self.coverage > 1e-6, coloured / self.coverage, 1)
        return self.coverage.clamp_min(self.floor * float(self.coverage.max())) * colour

    @cached_property
    def gains(self) -> Planes:
        scale = self.sensitivity.reciprocal()
        return [
            plane * scale[v.window] for plane, v in zip(self._unscaled, self.views, strict=True)
        ]

    def spread(self, x: Tensor) -> Planes:
        return [gain * x[view.window] for gain, view in zip(self.gains, self.views, strict=True)]

    def gather(self, planes: Planes) -> Tensor:
        """The adjoint of `spread`."""
        return self.summed([(g * p).sum(0) for g, p in zip(self.gains, planes, strict=True)])


@dataclass(frozen=True)
class JointConvolution:
    """A on a sky that is flat around each pointing. `mean` has the PSF of all the samples."""

    response: Response
    convolutions: Sequence[BandConvolution]
    mean: NormalOperator

    def between(self, planes: Planes) -> Planes:
        return [convolve(p) for convolve, p in zip(self.convolutions, planes, strict=True)]

    def __call__(self, x: Tensor) -> Tensor:
        return self.response.gather(self.between(self.response.spread(x)))

    @property
    def approximation(self) -> "JointConvolution":
        return self

    @property
    def circulant(self) -> Tensor:
        return self.mean.circulant

    def with_spectrum(self, spectrum: Tensor) -> "JointConvolution":
        return replace(self, response=replace(self.response, spectrum=spectrum))


@dataclass(frozen=True)
class JointCycles:
    """A with the w term, through the visibilities."""

    gridder: JointGridder
    approximation: JointConvolution

    def __call__(self, x: Tensor) -> Tensor:
        response = self.approximation.response
        planes = response.spread(x)
        seen, _ = self.gridder.gridded(lambda p, samples: self.gridder.seen(p, samples, planes))
        return response.gather(seen).to(x.dtype)
