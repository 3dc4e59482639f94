"""Giving a residual image the restoring beam's units.

What is too faint to be modelled stays in the residual, in Jy per PSF. A PSF with a broad skirt has
several times the beam's area, so no one factor suits both points and extended emission. A filter
that brings the PSF's smoothed spectrum to the beam's does.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, fft
from torch.nn import functional

from airi_lightning.geometry.grids import Beam, ImageGrid
from airi_lightning.geometry.restoring_beam import beam_image, fit_beam
from airi_lightning.operators.convolution import padded_shape
from airi_lightning.operators.filters import Filter
from airi_lightning.solvers.linear import conjugate_gradient

_SPAN = 5.0  # In beams: the σ of the taper, within which the PSF is shaped.
_MOST_GAIN = 8.0  # On a mode. The noise rises by at most its root.
# Of the finer modes, to make up a point's peak for those beyond the coverage.
_LEAST_LIFT, _MOST_LIFT = -0.5, 1.0
_ROUNDS = 8
_SPREAD, _NARROWING = 0.12, 0.75  # A share of the noise's variance, and a factor on the taper.
_LEAST_POWER = 0.02  # Of a mode, over the mean. It keeps the continuation well conditioned.
_STEPS = 8


def _spectrum_on(centred: Tensor, shape: Sequence[int]) -> Tensor:
    """Cut or padded to this even shape."""
    (top, bottom), (left, right) = (
        (m // 2 - n // 2, m // 2 - n + n // 2) for n, m in zip(centred.shape, shape, strict=True)
    )
    return fft.rfft2(fft.ifftshift(functional.pad(centred, (left, right, top, bottom)))).real


def _taper(shape: Sequence[int], sigmas: Sequence[float], like: Tensor) -> Tensor:
    down, across = (
        torch.exp(-((fft.fftfreq(n, sigma / n).to(like)) ** 2) / 2)
        for n, sigma in zip(shape, sigmas, strict=True)
    )
    return down[:, None] * across


def _tapered(spectrum: Tensor, taper: Tensor) -> Tensor:
    return fft.rfft2(fft.irfft2(spectrum) * taper).real


def _peak(spectrum: Tensor) -> float:
    return float(fft.irfft2(spectrum)[0, 0])


def _gains(measured: Tensor, wanted: Tensor, taper: Tensor, least_peak: float) -> Tensor:
    """Those that take one spectrum to the other, once both are smoothed by the taper."""

    def smoothed(spectrum: Tensor) -> Tensor:
        return _tapered(spectrum, taper).clamp_min(1e-12)

    wanted = smoothed(wanted)
    finer, gains, lift = 1 - wanted / wanted.max(), torch.ones_like(wanted), 0.0
    limit = _MOST_GAIN * max(1, float(wanted.max() / smoothed(measured).max()))
    # What is all but unmeasured holds only the errors of the image's continuation.
    most = (_MOST_GAIN * limit * smoothed(measured) / wanted).clamp(1, limit)
    for _ in range(_ROUNDS):
        lifted = 1 + lift * finer
        gains = (gains * wanted * lifted / smoothed(measured * gains)).clamp_max(most)
        gains = _tapered(gains.log(), taper.sqrt()).exp()  # Or else the filter would be wide.
        liftable = max(_peak(measured * gains * finer / lifted), 1e-12)
        peak = _peak(measured * gains)
        whole, least = (lift + (height - peak) / liftable for height in (1, least_peak))
        lift = max(min(whole, _MOST_LIFT), least, _LEAST_LIFT)
    return gains * (1 + lift * finer) / lifted


class Shaping:
    """Takes an image in Jy per `psf`, which is centred and of any size, to Jy per `beam`."""

    def __init__(self, psf: Tensor, beam: Beam, grid: ImageGrid) -> None:
        own, psf = fit_beam(psf.cpu().numpy(), grid), psf.double()
        widest = max(math.sqrt(each.major_rad * each.minor_rad) for each in (beam, own))
        sigma = min(_SPAN * widest / grid.cell_rad, min(grid.shape) / 3)
        reach = 2 ** math.ceil(math.log2(max(4 * sigma, 2 * beam.major_rad / grid.cell_rad)))
        self._lags = lags = 2 * reach, 2 * reach
        sampled, native = (beam_image(each, grid, lags, psf.device).to(psf) for each in (beam, own))
        self._height = float(sampled[0, 0])
        wanted = fft.rfft2(sampled / self._height).real
        # However sparse the array, a point reaches the peak that its resolution allows.
        resolved = wanted.minimum(fft.rfft2(native).real * (wanted[0, 0] / native.sum()))
        # An image's edges spread a sparse array's noise into the gaps, which are raised. The
        # filter is narrowed until that adds little, or else the noise would vary over the image.
        measured, self._within = _spectrum_on(psf, lags), _taper(lags, grid.shape, psf)
        spread = _tapered(measured, self._within) - measured
        for narrower in (sigma * _NARROWING**count for count in range(_ROUNDS)):
            taper = _taper(lags, (narrower, narrower), psf)
            self._gains = _gains(measured, wanted, taper, _peak(resolved))
            if abs(_peak(spread * self._gains**2)) < _SPREAD * _peak(measured * self._gains**2):
                break

        rows, columns = ((max(n, reach) + reach + 1) // 2 for n in grid.shape)
        self._shape = shape = padded_shape((rows, columns))
        gains = _spectrum_on(fft.fftshift(fft.irfft2(self._gains)).float(), shape)
        known = [min(pair) / 6 for pair in zip(psf.shape, shape, strict=True)]
        power = _tapered(_spectrum_on(psf.float(), shape), _taper(shape, known, gains))
        cost = gains.clamp_min(1) / (power.clamp_min(0) + _LEAST_POWER)
        self._filter, self._cost, self._inverse = (
            Filter(each / math.prod(shape), shape[1]) for each in (gains, cost, 1 / cost)
        )

    def noise_gain(self, correlation: Tensor) -> float:
        """The factor on the rms of noise with this centred autocorrelation."""
        power = _tapered(_spectrum_on(correlation, self._lags), self._within)
        variance = _peak(power * self._gains**2)
        return self._height * math.sqrt(abs(variance))

    def _continued(self, image: Tensor) -> Tensor:
        """Beyond its edges, with the least power in the modes that are unmeasured or raised.

        A step at the edge, or a fade, would ring in those.
        """
        margins = 0, self._shape[1] - image.shape[1], 0, self._shape[0] - image.shape[0]
        padded = functional.pad(image, margins)
        beyond = 1 - functional.pad(torch.ones_like(image), margins)
        margin, _, _ = conjugate_gradient(
            lambda x: beyond * self._cost(x),
            lambda x: beyond * self._inverse(x),
            -beyond * self._cost(padded),
            _STEPS,
        )
        return padded + margin

    def __call__(self, image: Tensor) -> Tensor:
        unit = image.abs().max().clamp_min(1e-30)  # Squares must fit single precision.
        shaped = self._filter(self._continued((image / unit).float()))
        return self._height * unit.float() * shaped[: image.shape[0], : image.shape[1]]
