"""Giving a residual image the restoring beam's units.

What is too faint to be modelled stays in the residual, in Jy per PSF. A PSF with a broad skirt has
several times the beam's area, so no one factor suits both points and extended emission. A filter
that brings the PSF's smoothed spectrum to the beam's does.
"""

import math

import torch
from torch import Tensor, fft
from torch.nn import functional

from airi_lightning.geometry.beams import beam_image, fit_beam
from airi_lightning.geometry.grids import Beam, ImageGrid

_SPAN = 6.0  # In beams: the σ of the taper, within which the PSF is shaped.
_MOST_GAIN = 12.0  # On a mode. The noise rises by at most its root.
# Of the finer modes, to make up a point's peak for those beyond the coverage.
_LEAST_LIFT, _MOST_LIFT = -0.5, 1.0
_ROUNDS = 8


def _spectrum_within(centred: Tensor, reach: int) -> Tensor:
    (top, bottom), (left, right) = ((reach - n // 2, reach - n + n // 2) for n in centred.shape)
    return fft.rfft2(fft.ifftshift(functional.pad(centred, (left, right, top, bottom)))).real


def _tapered(spectrum: Tensor, taper: Tensor) -> Tensor:
    return fft.rfft2(fft.irfft2(spectrum) * taper).real


def _peak(spectrum: Tensor) -> float:
    return float(fft.irfft2(spectrum)[0, 0])


def _fading(count: int, rim: float) -> Tensor:
    places = torch.arange(count) + 0.5
    return (torch.minimum(places, count - places).div(rim).clamp_max(1) * torch.pi / 2).sin() ** 2


class Shaping:
    """Takes an image in Jy per `psf`, which is centred and of any size, to Jy per `beam`."""

    def __init__(self, psf: Tensor, beam: Beam, grid: ImageGrid) -> None:
        own = fit_beam(psf.cpu().numpy(), grid)
        widest = max(math.sqrt(each.major_rad * each.minor_rad) for each in (beam, own))
        sigma = min(_SPAN * widest / grid.cell_rad, min(grid.shape) / 3)
        self._reach = 2 ** math.ceil(math.log2(max(4 * sigma, 2 * beam.major_rad / grid.cell_rad)))
        self._rim = sigma / 2
        lags = fft.fftfreq(2 * self._reach, 0.5 / self._reach).to(psf.device, torch.float64)
        taper = torch.exp(-(lags[:, None] ** 2 + lags**2) / (2 * sigma**2))

        def smoothed(spectrum: Tensor) -> Tensor:
            return _tapered(spectrum, taper).clamp_min(1e-12)

        measured = _spectrum_within(psf.double(), self._reach)
        sampled = beam_image(beam, grid, taper.shape, lags.device).to(lags)
        self._height = float(sampled[0, 0])
        wanted = smoothed(fft.rfft2(sampled / self._height))
        finer, gains, lift = 1 - wanted / wanted.max(), torch.ones_like(wanted), 0.0
        limit = _MOST_GAIN * max(1, float(wanted.max() / smoothed(measured).max()))
        # What is all but unmeasured holds only the ringing of the image's edges.
        most = (_MOST_GAIN * limit * smoothed(measured) / wanted).clamp(1, limit)
        for _ in range(_ROUNDS):
            lifted = 1 + lift * finer
            gains = (gains * wanted * lifted / smoothed(measured * gains)).clamp_max(most)
            gains = _tapered(gains.log(), taper.sqrt()).exp()  # Or else the filter would be wide.
            liftable = max(_peak(measured * gains * finer / lifted), 1e-12)
            lacking = (1 - _peak(measured * gains)) / liftable
            lift = min(max(lift + lacking, _LEAST_LIFT), _MOST_LIFT)
        self._gains = gains * (1 + lift * finer) / lifted

    def noise_gain(self, correlation: Tensor) -> float:
        """The factor on the rms of noise with this centred autocorrelation."""
        variance = _peak(_spectrum_within(correlation, self._reach) * self._gains**2)
        return self._height * math.sqrt(abs(variance))

    def __call__(self, image: Tensor) -> Tensor:
        """It fades out towards the edges, whose step would ring in the modes that are raised."""
        (rows, columns), reach, image = image.shape, self._reach, self._height * image.float()
        down, across = (_fading(n, min(self._rim, n / 10)).to(image) for n in image.shape)
        inner, shape = image * down[:, None] * across, [max(n, reach) + reach for n in image.shape]
        spectrum = fft.rfft2(fft.fftshift(fft.irfft2(self._gains)).float(), shape)
        shaped = fft.irfft2(fft.rfft2(inner, shape) * spectrum, shape)
        return shaped[reach : reach + rows, reach : reach + columns] + (image - inner)
