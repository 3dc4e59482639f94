"""A = Re{Φ†WΦ} inside a network's training, where each image of a batch has its own PSF."""

import torch
from torch import Tensor, fft

from airi_lightning.errors import AiriError


def convolve_with_psf(images: Tensor, psf: Tensor) -> Tensor:
    """A·`images`: the dirty images, without noise, of skies of shape (..., rows, columns).

    `psf` has the shape (..., 2·rows, 2·columns) and its centre at [rows, columns], as in the
    batches of `ObservedSkyDataModule`. Leading axes broadcast, and both arguments take gradients.
    A batch's residual dirty images are `dirty - convolve_with_psf(estimate, psf)`.
    """
    rows, columns = images.shape[-2:]
    if psf.shape[-2:] != (doubled := (2 * rows, 2 * columns)):
        raise AiriError(
            f"images of {rows}x{columns} need a PSF of twice their sides, not "
            f"{tuple(psf.shape[-2:])}; for a Problem, use problem.normal"
        )
    # Under autocast the images may be in half precision, which FFTs do not take.
    spectra = fft.rfft2(
        images.to(torch.promote_types(images.dtype, psf.dtype)), doubled
    ) * fft.rfft2(psf)
    return fft.irfft2(spectra, doubled)[..., rows:, columns:]
