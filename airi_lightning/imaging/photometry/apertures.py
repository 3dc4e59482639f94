"""The flux within an outline, as a sum whose noise is known whatever the method did.

The sum is t·model + w·residual, where t is the outline under the restoring beam. The residual is
PSF * (sky − model) + noise. So if PSF * w = t wherever the model may be wrong, the model cancels,
and leaves t·sky + w·noise. That is the flux in an ideal restored image, and its variance is w·C·w.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from airi_lightning.geometry.grids import Box
from airi_lightning.imaging.photometry.maps import Image, Maps, central, faded
from airi_lightning.operators.convolution import NormalOperator
from airi_lightning.solvers.linear import conjugate_gradient

_DOUBT = 8.0  # In σ a beam: the model's error. Modes measured worse than that are left to it.
_EMISSION = 0.3  # In σ: the brightness from which the model outside the outline is doubted too.
_SKIRT = 0.02  # Of t's peak: where the outline ends.
_MARGIN = 12  # In beams: how far the doubt reaches.
_MOST_BLOCKS = 128  # Along a side. A wider w is made of blocks of pixels.
_STEPS, _ENOUGH = 100, 1e-3


class Aperture(NamedTuple):
    """Weights on a `box` of the image. They suit each of its Stokes parameters."""

    box: Box
    on_model: Image
    on_residual: Image
    noise_gain: float
    power: float
    width_pixels: float

    def flux(self, maps: Maps) -> tuple[float, float]:
        """In Jy, with its standard error."""
        flux = np.sum(self.on_model * maps.true_sky[self.box], dtype=float)
        flux += np.sum(self.on_residual * maps.residual[self.box], dtype=float)
        rms = np.average(maps.rms[self.box], weights=np.abs(self.on_model))
        error = rms * self.noise_gain * maps.excess(self.width_pixels)
        return float(flux), float(
            maps.with_spectrum_error(flux, error, rms / self.power, self.power)
        )


def _around(box: Box, maps: Maps) -> Box:
    """With a margin, though no wider than the kernels reach unless the beam needs it."""
    reach, widths = np.array(maps.kernels.shape[1:]) // 2, [side.stop - side.start for side in box]
    spare = np.where(reach >= maps.grid.shape, reach, (reach - widths) // 2)
    least = max(math.ceil(1.5 * maps.beam.major_rad / maps.grid.cell_rad), 8)
    return maps.widened(box, np.minimum(spare, round(_MARGIN * maps.beam_pixels)).clip(least))


def _block_means(image: Image, size: int) -> Tensor:
    pixels = torch.from_numpy(image.astype(np.float32))[None]
    return functional.avg_pool2d(pixels, size, ceil_mode=True)[0]


def _between_blocks(kernels: Image, shape: torch.Size, size: int) -> Tensor:
    """The mean of each kernel over the pixels of two blocks, at every lag between blocks."""
    reach = size * np.array(shape)
    lacking = (reach - size >= np.array(kernels.shape[-2:]) // 2).any()
    lags = torch.from_numpy(central(faded(kernels) if lacking else kernels, reach + size - 1))
    once = functional.avg_pool2d(lags.float(), size, stride=1)
    return functional.avg_pool2d(once, size)


def aperture(maps: Maps, box: Box, inside: Image) -> Aperture:
    """`inside` weights the pixels of `box`. The flux is corrected for the primary beam."""
    wide = _around(box, maps)
    margins = [(a.start - b.start, b.stop - a.stop) for a, b in zip(box, wide, strict=True)]
    target = maps.under_beam(np.pad(inside, margins)) / maps.beam_area
    doubted = np.abs(target) > _SKIRT * target.max()
    doubted |= np.abs(maps.smooth[wide]) > _EMISSION * maps.rms[wide]
    power = float(np.average(maps.divisor[box], weights=np.abs(inside)))
    size = math.ceil(max(target.shape) / _MOST_BLOCKS)
    wanted, free = _block_means(target / maps.divisor[wide], size), _block_means(doubted, size) > 0
    kernels = _between_blocks(maps.kernels, wanted.shape, size)
    psf, covariance = NormalOperator(kernels[0]), NormalOperator(kernels[-1])
    ridge = max(min(maps.beam_area, maps.psf_area), 1) / (_DOUBT * size) ** 2
    # About the flux's error in σ, beside which a step's gain is judged.
    scale = float(wanted.square().sum() / (wanted * (psf(wanted) + ridge * wanted)).sum().sqrt())
    weights, *_ = conjugate_gradient(
        lambda w: psf(w) * free + ridge * w,
        lambda r: r,
        wanted * free,
        _STEPS,
        _ENOUGH * scale**2,
    )
    spread = weights.numpy().repeat(size, 0).repeat(size, 1) / size**2
    gain = math.sqrt(abs(float((weights * covariance(weights)).sum())))
    width = math.sqrt(abs(inside.sum())) / 2  # That of a Gaussian with as much noise.
    return Aperture(wide, target, spread[: target.shape[0], : target.shape[1]], gain, power, width)
