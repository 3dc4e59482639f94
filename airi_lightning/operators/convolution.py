"""A = Re{Φ†WΦ} as one real-FFT convolution, whose cost does not depend on the data's size."""

from collections.abc import Callable
from functools import cached_property
from itertools import takewhile
from typing import Any

import torch
from torch import Tensor, fft

from airi_lightning.geometry.grids import Box
from airi_lightning.operators.filters import Filter
from airi_lightning.operators.protocols import BroadModes

_PATCH = 64  # Pixels: about as far as a denoiser sees.
_COARSEST, _FAR_BELOW = 128, 0.2  # Pixels, and a share of the largest gain.
_BROAD_MODES = 12  # Along each axis.
_BEST_SHARE = 0.02  # Of a patch's Fourier modes.
_WORTH_LOOKING, _MARGINS = 60_000, (1 / 4, 3 / 8)  # Pixels, and empty shares of a side.


def _fast_length(n: int) -> int:
    """The least even length of at least n with no prime factor above 5."""
    n += n % 2
    every_such_factor = (2 * 3 * 5) ** 20
    while every_such_factor % n:
        n += 2
    return n


def _wrapped(kernel: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A centred kernel on a periodic grid, with lag 0 first and overlapping lags summed."""
    if kernel.shape == shape:
        return fft.ifftshift(kernel)
    for axis, size in enumerate(shape):
        lags = torch.arange(kernel.shape[axis], device=kernel.device) - kernel.shape[axis] // 2
        target = [size if a == axis else n for a, n in enumerate(kernel.shape)]
        kernel = kernel.new_zeros(target).index_add_(axis, lags % size, kernel)
    return kernel


def padded_shape(shape: tuple[int, int]) -> tuple[int, int]:
    """Of the FFTs that convolve an image without wrapping it."""
    return _fast_length(2 * shape[0]), _fast_length(2 * shape[1])


def padded_spectrum(kernel: Tensor) -> Tensor:
    """rfft2 of a centred kernel on that grid, over the number of its pixels."""
    padded = padded_shape((kernel.shape[0] // 2, kernel.shape[1] // 2))
    return fft.rfft2(_wrapped(kernel, padded), norm="forward").real


def _reach(image: Tensor) -> tuple[int, int]:
    """The longest lags from a pixel that is not 0, rounded up. A central source needs fewer."""
    rows, columns = image.shape[-2:]
    if type(image) is not Tensor or not image.is_cpu or rows * columns < _WORTH_LOOKING:
        return rows, columns
    pixels = image.numpy().reshape(rows, columns)

    def along(lines: Any) -> int:
        margins = () if lines[0].any() else (int(share * len(lines)) for share in _MARGINS)
        empty = takewhile(lambda n: not (lines[:n].any() or lines[-n:].any()), margins)
        return len(lines) - max(empty, default=0)

    return along(pixels), along(pixels.T)


class _Symmetric(torch.autograd.Function):
    """A symmetric linear map is its own gradient, which is cheaper than retracing its FFTs."""

    @staticmethod
    def forward(context: Any, x: Tensor, apply: Any) -> Tensor:
        context.map = apply
        return apply(x.detach()).contiguous()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _Symmetric.apply(gradient, context.map), None


def symmetric(apply: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """A symmetric linear map of one image, on any leading axes and with gradients."""
    if x.dim() > 2:
        return torch.stack([symmetric(apply, image) for image in x])
    return _Symmetric.apply(x, apply) if x.requires_grad else apply(x)


class NormalOperator:
    """Convolution of an image with `kernel`, the PSF on a grid twice the image's size.

    It works in the precision of the image that it is given, which may be a stack of one plane.
    """

    def __init__(self, kernel: Tensor) -> None:
        self.shape = (kernel.shape[0] // 2, kernel.shape[1] // 2)
        self.kernel = kernel
        self._filters: dict[tuple[torch.dtype, int, int], Filter] = {}
        self._part: NormalOperator | None = None  # The last that was asked for.

    def _convolve(self, x: Tensor) -> Tensor:
        rows, columns = reach = _reach(x)
        if (key := (x.dtype, rows, columns)) not in self._filters:
            gains = padded_spectrum(self._lags(reach)).to(x.dtype)
            self._filters[key] = Filter(gains, padded_shape(reach)[1])
        return self._filters[key](x)

    def _lags(self, reach: tuple[int, ...]) -> Tensor:
        return self.kernel[*(slice(n - r, n + r) for n, r in zip(self.shape, reach, strict=True))]

    def __call__(self, x: Tensor) -> Tensor:
        return _Symmetric.apply(x, self._convolve) if x.requires_grad else self._convolve(x)

    @property
    def approximation(self) -> "NormalOperator":
        return self

    def within(self, box: Box) -> "NormalOperator":
        shape = tuple(side.stop - side.start for side in box)
        if not self._part or self._part.shape != shape:
            self._part = NormalOperator(self._lags(shape))
        return self._part

    @property
    def psf(self) -> Tensor:
        rows, columns = self.shape
        return self.kernel[rows - rows // 2 :, columns - columns // 2 :][:rows, :columns]

    @property
    def peak(self) -> float:
        return float(self.kernel[self.shape])

    @cached_property
    def circulant(self) -> Tensor:
        """The eigenvalues of the circulant matrix nearest to A (T. Chan's), in rfft2's layout."""
        folded = self.kernel
        for axis, n in enumerate(self.shape):  # Lag k meets lag k − n, in proportion to k.
            share = torch.arange(n).to(folded).div(n).unsqueeze(1 - axis)
            negative, positive = folded.split(n, axis)
            folded = positive.lerp(negative, share)
        return fft.rfft2(folded).real.clamp_min(0).float()

    def blurred(self, image: Tensor, width: float) -> tuple[Tensor, float]:
        """Under a Gaussian g of unit sum and this σ in pixels, and g·Ag.

        That is the gain on such a source, or its variance if A is the noise's covariance.
        """
        rows, columns = self.shape
        squares = (fft.fftfreq(rows)[:, None] ** 2 + fft.rfftfreq(columns) ** 2).to(self.circulant)
        blur = torch.exp(-2 * (torch.pi * width) ** 2 * squares)
        gain = float(fft.irfft2(self.circulant * blur**2, self.shape)[0, 0])
        return fft.irfft2(fft.rfft2(image.float()) * blur, self.shape), max(gain, 1e-12 * self.peak)

    @cached_property
    def local_norm(self) -> float:
        """The typical gain of the best measured modes of a small patch.

        Unlike ‖A‖ it changes neither with the image's size nor with a few very short baselines.
        """
        reach = min(_PATCH, *self.shape)
        lags = torch.arange(-reach, reach, device=self.kernel.device)
        taper = torch.exp(-0.5 * (3.5 * lags / reach) ** 2)
        patch = self._lags((reach, reach)) * taper[:, None] * taper
        gains = fft.fft2(fft.ifftshift(patch)).real.flatten()
        best = gains.topk(max(1, round(_BEST_SHARE * len(gains)))).values
        return float(best.clamp_min(1e-2 * best.mean()).log().mean().exp())

    @cached_property
    def far_sidelobes(self) -> float:
        """The share of the PSF's energy that lies far from its peak, which gaps put there."""
        reach = min(2 * _PATCH, *self.shape)
        near = torch.exp(-((4 * torch.arange(-reach, reach).to(self.kernel) / _PATCH) ** 2) / 2)
        energy = self._lags((reach, reach)).square()
        return 1 - float((energy * near[:, None] * near).sum() / energy.sum())

    @cached_property
    def broad_gain(self) -> float:
        """The gain on emission as wide as the field, tapered since long baselines see edges."""
        rows, columns = (torch.hann_window(n, False).to(self.circulant) for n in self.shape)
        broad = rows[:, None] * columns
        return max(float((broad * self(broad)).sum() / broad.square().sum()), 0.0)

    @cached_property
    def broad_modes(self) -> BroadModes:
        """The lowest cosines. A between them is the kernel summed over their cross-correlations."""
        profiles, overlaps = [], []
        for n in self.shape:
            orders = torch.arange(min(_BROAD_MODES, n)).to(self.kernel)
            cosines = (orders[:, None] * (torch.arange(n).to(orders) + 0.5) * torch.pi / n).cos()
            profiles.append(cosines / cosines.norm(dim=1, keepdim=True))
            spectra = fft.rfft(profiles[-1], 2 * n)
            overlaps.append(fft.fftshift(fft.irfft(spectra[:, None] * spectra.conj()), -1))
        gram = torch.einsum("aci,ij,bdj->abcd", overlaps[0], self.kernel, overlaps[1])
        return BroadModes(profiles[0], profiles[1], gram.flatten(0, 1).flatten(1))

    @cached_property
    def norm(self) -> float:
        """L = ‖A‖. Where only broad modes come near it, pixels twice as wide give it too."""
        rows, columns = self.shape
        if min(self.shape) >= 2 * _COARSEST and rows % 8 == columns % 8 == 0:
            gains = self.circulant
            fine = max(gains[rows // 8 : -rows // 8].max(), gains[:, columns // 8 :].max())
            if fine < _FAR_BELOW * gains.max():
                return self._halved().norm
        return largest_eigenvalue(self, self)

    def _halved(self) -> "NormalOperator":
        """On pixels twice as wide, without the modes that they cannot hold."""
        rows, columns = self.shape
        gains = fft.rfft2(fft.ifftshift(self.kernel.float()))[:, : columns // 2 + 1]
        gains = torch.cat([gains[: rows // 2], gains[-rows // 2 :]])
        return NormalOperator(fft.fftshift(fft.irfft2(gains, self.shape)))


def largest_eigenvalue(apply: Callable[[Tensor], Tensor], like: NormalOperator) -> float:
    """Of a symmetric map that resembles a convolution, by the Lanczos method."""
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(like.shape, generator=generator).to(like.circulant)
    emphasis = (like.circulant / like.circulant.max()) ** 4
    vector = fft.irfft2(fft.rfft2(noise) * emphasis, like.shape)
    vector, previous = vector / vector.norm(), torch.zeros_like(vector)
    steps, peak, estimate = 100, like.peak, 0.0
    tridiagonal = torch.zeros(steps + 1, steps + 1, dtype=torch.float64)
    for k in range(steps):
        image = apply(vector) / peak - float(tridiagonal[k, k - 1]) * previous
        tridiagonal[k, k] = diagonal = float((image * vector).sum())
        image -= diagonal * vector
        tridiagonal[k + 1, k] = length = float(image.norm())
        last, estimate = (
            estimate,
            float(torch.linalg.eigvalsh(tridiagonal[: k + 1, : k + 1])[-1]),
        )
        if estimate - last < 1e-6 * estimate or length < 1e-5 * estimate:
            break
        vector, previous = image / length, vector
    return estimate * peak
