"""A finished image of Stokes I, with those of the other parameters added."""

from dataclasses import replace

import torch

from airi_lightning import progress
from airi_lightning.imaging.polarisation.solving import fit_polarisation
from airi_lightning.imaging.products.images import as_array, peak_coverage, sky_images
from airi_lightning.imaging.products.polarised import StokesImages
from airi_lightning.imaging.products.restoring import Shaping
from airi_lightning.imaging.products.result import Reconstruction
from airi_lightning.imaging.resources import full_precision
from airi_lightning.inversion.measurement import Measurement
from airi_lightning.io.images.preview import noise_of


@torch.no_grad()
@full_precision()
def with_polarisation(
    result: Reconstruction, whole: Measurement, names: str, mask: torch.Tensor | None
) -> Reconstruction:
    """`result` was made of the `whole` measurement."""
    with progress.dispensable() as outcome:
        fitted = fit_polarisation(whole, result.sky, names)
    if outcome.interrupted:
        return replace(result, status="interrupted")
    shared = fitted[0][0].measured
    shaping = Shaping(shared.flat.mean.kernel, result.beam, result.grid)
    gain = shaping.noise_gain(shared.noise_spectrum.kernel) / peak_coverage(shared)
    polarised = {}
    for name, (each, noise) in zip(names, fitted, strict=True):
        images = sky_images(each.measured, each.sky, each.left, result.beam, shaping, mask)
        # Leakage between the feeds raises an image's errors far more than the samples' misfit.
        rms = max(gain * noise, noise_of(images["shaped_residual"]))
        polarised[name] = StokesImages(**images, psf=as_array(shared.flat.mean.psf), rms_jy=rms)
    return replace(result, polarised=polarised)
