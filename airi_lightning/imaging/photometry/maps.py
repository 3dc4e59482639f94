"""What a flux is measured on: a model, the residual that it leaves, and that residual's noise."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn import functional

from airi_lightning.geometry.grids import Array, Beam, Box, ImageGrid
from airi_lightning.geometry.restoring_beam import convolve
from airi_lightning.instrument.pointings import LEAST_POWER
from airi_lightning.metrics import robust_rms
from airi_lightning.sky.points import Points

Image = NDArray[np.floating]

_SHARPNESS, _FLOOR_REACH = 0.6, 2.5  # In beams.
_NOISE_BOX = 24  # In beams: the side of a square whose rms is known to about a tenth.
_BY_CHANCE = 1.15  # A square's rms over the thermal noise, up to which it is thermal.
_WIDTHS = np.array([0, 1, 2, 4, 8])  # In beams: the scales on which the residual is tested.
_SAMPLE = 512  # Pixels: the side of the square that is tested.
_MOST_CURVATURE = 0.2  # The error of β, where the data say nothing of it.
_SKEW = 1.2  # Less the third moment of ln f over its variance squared, for even channels.
_MEASURED_LAGS = 16  # In beams: how far a residual can show its own correlation.


def cut_out(image: NDArray[Any], corner: Any, shape: Any) -> NDArray[Any]:
    """`shape` pixels of the last two axes from `corner` on, with zeros beyond the image."""
    part: Any = np.zeros((*image.shape[:-2], *shape), image.dtype)
    low, high = np.maximum(corner, 0), np.minimum(np.add(corner, shape), image.shape[-2:])
    inside: Any = (..., *map(slice, low, high))
    part[..., *map(slice, low - corner, high - corner)] = image[inside]
    return part


def highest_within(image: Image, reach: int) -> Image:
    """Of the square that reaches so far from each pixel."""
    result, side = np.pad(image, reach, "edge"), 2 * reach + 1
    for _ in range(2):
        covered = 1
        while covered < side:  # Each pass doubles the span.
            step = min(covered, side - covered)
            result, covered = np.maximum(result[:-step], result[step:]), covered + step
        result = result.T
    return result


def central(kernels: NDArray[Any], reach: Any) -> NDArray[Any]:
    """Centred kernels at lags from −`reach` to `reach` − 1."""
    return cut_out(kernels, np.array(kernels.shape[-2:]) // 2 - reach, 2 * np.asarray(reach))


def faded(kernels: Image) -> Image:
    """Under Bohman's window, which ends a correlation without making any variance negative."""
    down, across = (np.abs(np.arange(n) - n // 2) * 2 / n for n in kernels.shape[-2:])
    down, across = ((1 - x) * np.cos(np.pi * x) + np.sin(np.pi * x) / np.pi for x in (down, across))
    return kernels * down[:, None] * across


def kernels_from_images(
    psf: Image, residual: Image, beam: Beam, grid: ImageGrid, natural: bool
) -> Image:
    """Where they were not kept. Under natural weights the noise is correlated as the PSF is."""
    psf = central(psf, np.array(psf.shape) // 2)
    if natural or not residual.any():
        return psf[None]
    power = np.abs(np.fft.rfft2(residual.astype(float))) ** 2
    found = np.fft.fftshift(np.fft.irfft2(power, residual.shape))
    reach = np.array(psf.shape) // 2
    near = faded(
        central(
            found, np.minimum(reach, math.ceil(_MEASURED_LAGS * beam.major_rad / grid.cell_rad))
        )
    )
    return np.stack([psf, central(near / near.max(), reach)])


@dataclass(frozen=True)
class Maps:
    """One Stokes parameter. `pixels` and `points` are in Jy, times the primary beam's `power`.

    `kernels` are centred, and of even sides. The first is the PSF. The last is the correlation of
    the residual's noise, which natural weights make the same. `band_spread` is the standard
    deviation of ln f if spectra were fitted, and otherwise 0. Those that are `curved` have a β.
    """

    pixels: Image
    points: Points
    residual: Image
    kernels: Image
    beam: Beam
    grid: ImageGrid
    thermal_rms_jy: float
    power: Image | None
    band_spread: float
    curved: bool = False

    def holding(self, pixels: Image, points: Points) -> "Maps":
        """A part of the model, beside the same residual, whose noise is not measured again."""
        part = replace(self, pixels=pixels, points=points)
        vars(part).update(rms=self.rms, _excesses=self._excesses)
        return part

    @property
    def beam_pixels(self) -> float:
        """The beam's mean width."""
        return max(math.sqrt(self.beam.major_rad * self.beam.minor_rad) / self.grid.cell_rad, 1)

    @property
    def beam_area(self) -> float:
        return self.beam.area_pixels(self.grid)

    @cached_property
    def psf_area(self) -> float:
        """As of a Gaussian with as many pixels above half power. `--beam` does not change it."""
        return np.count_nonzero(self.kernels[0] > 0.5 * self.kernels[0].max()) / math.log(2)

    @cached_property
    def divisor(self) -> Image:
        """The primary beam, held up in its nulls."""
        least = LEAST_POWER / 2
        return (
            np.broadcast_to(1.0, self.grid.shape) if self.power is None else self.power.clip(least)
        )

    @cached_property
    def true_sky(self) -> Image:
        """The whole model without the primary beam, with its points at their exact places."""
        points = self.points.scaled(1 / self.points.sample(self.divisor))
        whole = self.pixels / self.divisor + points.ringing_image(self.grid.shape)
        return whole.astype(np.float32)

    def under_beam(self, image: Image, width: float = 1.0) -> Image:
        """Any part of the grid, from Jy/pixel to Jy/beam, at this `width` in beams."""
        beam = Beam(width * self.beam.major_rad, width * self.beam.minor_rad, self.beam.angle_rad)
        grid = ImageGrid((image.shape[0], image.shape[1]), self.grid.cell_rad)
        return convolve(torch.from_numpy(image.astype(np.float32)), beam, grid).numpy() / width**2

    @cached_property
    def smooth(self) -> Image:
        """The model in Jy/beam, sharp enough to part neighbours that the beam would blend."""
        return self.under_beam(self.pixels + self.points.image(self.grid.shape), _SHARPNESS)

    @cached_property
    def floor(self) -> Image:
        """The part of `smooth` that is over a few beams wide."""
        reach = round(_FLOOR_REACH * self.beam_pixels)
        return highest_within(-highest_within(-self.smooth, reach), reach)

    @cached_property
    def lit(self) -> NDArray[np.bool_]:
        """Where the primary beam can be divided out."""
        return np.ones(self.grid.shape, bool) if self.power is None else self.power >= LEAST_POWER

    def widened(self, box: Box, margins: Any) -> Box:
        low, high = np.transpose([(side.start, side.stop) for side in box])
        rows, columns = map(
            slice, (low - margins).clip(0), np.minimum(high + margins, self.grid.shape)
        )
        return rows, columns

    def with_spectrum_error(self, flux: Any, error: Any, least: Any, power: Any) -> Any:
        """A flux at one frequency depends on the spectrum. `least` is the error of its mean.

        A beam narrows with frequency, so far out the flux is extrapolated from the band's foot,
        with an index that is known to 1/(SNR·spread), and at worst to about 1.
        """
        square = self.band_spread**2
        lever = 4 * square * np.log(power)  # In ln f, under a Gaussian beam.
        of_index = lever / np.hypot(1, self.band_spread * flux / error)
        of_curvature = self.curved * square / np.hypot(1 / _MOST_CURVATURE, square * flux / least)
        return np.hypot(error, flux * np.hypot(of_index, of_curvature))

    def with_curvature_error(self, index_error: Any, middle: Any) -> Any:
        """The data measure the slope at their `middle` ln f, and β takes it from there to f₀."""
        lever = 2 * middle - _SKEW * self.band_spread**2
        known = np.hypot(1 / _MOST_CURVATURE, self.band_spread / index_error)
        return np.hypot(index_error, self.curved * lever / known)

    def _blurred(self, reach: Any) -> Iterator[tuple[Image, float]]:
        """For each width: the central residual over its noise, and how many samples a pixel is."""
        residual, rms = (central(each, reach) for each in (self.residual, self.rms))
        spectrum = np.fft.rfft2(residual / rms)
        expected = np.fft.rfft2(np.fft.ifftshift(faded(central(self.kernels[-1], reach)))).real
        squares = np.fft.fftfreq(len(rms))[:, None] ** 2 + np.fft.rfftfreq(rms.shape[1]) ** 2
        for width in _WIDTHS[1:] * self.beam_pixels:
            blur = np.exp(-((np.pi * width) ** 2) / math.log(16) * squares).astype(np.float32)
            correlation = np.fft.irfft2(expected * blur**2)
            share = correlation[0, 0] ** 2 / np.square(correlation).sum()
            yield np.fft.irfft2(spectrum * blur) / abs(correlation[0, 0]) ** 0.5, share

    @cached_property
    def _excesses(self) -> Array:
        """Two standard errors are taken off each, so that thermal noise seldom shows any."""
        reach, found = np.minimum(self.grid.shape, _SAMPLE) // 2, [1.0]
        lit = central(self.lit, reach)
        for image, share in self._blurred(reach) if lit.any() else ():
            found.append(robust_rms(image[lit]) / (1 + 2 / (lit.sum() * share) ** 0.5))
        return np.maximum.accumulate(np.resize(found, len(_WIDTHS)))

    def broad_residuals(self) -> Iterator[Image]:
        """In σ, under blurs of one, two and four beams."""
        blurred = self._blurred(np.array(self.grid.shape) // 2)
        for excess, (image, _) in zip(self._excesses[1:-1], blurred, strict=False):
            yield np.pad(image / excess, [(0, n % 2) for n in self.grid.shape], "edge")

    def excess(self, width_pixels: Any) -> Any:
        """The factor on the noise of a flux this wide, as where short baselines are the worse."""
        return np.interp(width_pixels / self.beam_pixels, _WIDTHS, self._excesses)

    @cached_property
    def rms(self) -> Image:
        """The residual's noise at each pixel: thermal, unless the residual there shows more."""
        down, across = (max(round(n / _NOISE_BOX / self.beam_pixels), 1) for n in self.grid.shape)
        strips = np.array_split(self.residual, down)
        levels = [[robust_rms(box) for box in np.array_split(each, across, 1)] for each in strips]
        found, thermal = np.array(levels, np.float32), self.thermal_rms_jy
        coarse = torch.from_numpy(np.where(found > _BY_CHANCE * thermal, found, thermal))
        fine = functional.interpolate(coarse[None, None], self.grid.shape, mode="bilinear")
        return fine[0, 0].clamp_min(1e-30).numpy()
