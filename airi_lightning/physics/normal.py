"""A = Re{Φ†WΦ} as one real-FFT convolution, whose cost does not depend on the data's size."""

from functools import cached_property

import torch
from torch import Tensor, fft


def _fast_length(n: int) -> int:
    """The least even length of at least n with no prime factor above 5."""
    n += n % 2
    while 30**20 % n:
        n += 2
    return n


def _wrapped(kernel: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A centred kernel on a periodic grid, with lag 0 first and overlapping lags summed."""
    for axis, size in enumerate(shape):
        lags = torch.arange(kernel.shape[axis], device=kernel.device) - kernel.shape[axis] // 2
        target = [size if a == axis else n for a, n in enumerate(kernel.shape)]
        kernel = kernel.new_zeros(target).index_add_(axis, lags % size, kernel)
    return kernel


class NormalOperator:
    """Convolution of an image with `kernel`, the PSF on a grid twice the image's size."""

    def __init__(self, kernel: Tensor, dtype: torch.dtype = torch.float32) -> None:
        rows, columns = self.shape = (kernel.shape[0] // 2, kernel.shape[1] // 2)
        self.kernel, self.dtype = kernel, dtype
        self._padded = (_fast_length(2 * rows), _fast_length(2 * columns))
        spectrum = fft.rfft2(_wrapped(kernel, self._padded), norm="forward").real
        # Real, but stored as complex and transposed, which is what the product below is fastest on.
        self._spectrum = spectrum.mT.to(dtype.to_complex()).contiguous()

    def __call__(self, x: Tensor) -> Tensor:
        """One axis at a time, which skips the rows that are padding on the way in and out."""
        (rows, columns), (height, width) = self.shape, self._padded
        spectrum = fft.fft(fft.rfft(x, width).mT, height).mul_(self._spectrum)
        kept = fft.ifft(spectrum, norm="forward")[:, :rows].mT
        return fft.irfft(kept, width, norm="forward")[:, :columns]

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
        rows, columns = (
            1 - (torch.arange(2 * n, device=self.kernel.device) - n).abs() / n for n in self.shape
        )
        tapered = self.kernel * rows[:, None] * columns
        return fft.rfft2(_wrapped(tapered, self.shape)).real.clamp_min(0).to(self.dtype)

    @cached_property
    def norm(self) -> float:
        """L = ‖A‖, by the Lanczos method."""
        generator = torch.Generator().manual_seed(0)
        noise = torch.randn(self.shape, generator=generator).to(self.circulant)
        emphasis = (self.circulant / self.circulant.max()) ** 4
        vector = fft.irfft2(fft.rfft2(noise) * emphasis, self.shape)
        vector, previous = vector / vector.norm(), torch.zeros_like(vector)
        steps, peak, estimate = 100, self.peak, 0.0
        tridiagonal = torch.zeros(steps + 1, steps + 1, dtype=torch.float64)
        for k in range(steps):
            image = self(vector) / peak - float(tridiagonal[k, k - 1]) * previous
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
