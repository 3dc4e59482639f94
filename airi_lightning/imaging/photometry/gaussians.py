"""Least-squares Gaussians, fitted to the visibilities through each source's window of the image.

A source's own model is put back into the residual, so the fit sees the data less the other sources,
under the true PSF. The noise's true covariance then gives the errors.

A shape is five numbers in pixels: its row and column from the window's middle, and the covariances
of row and row, row and column, and column and column.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from airi_lightning.geometry.grids import Array
from airi_lightning.imaging.photometry.layers import Layer
from airi_lightning.imaging.photometry.maps import Image, Maps, central, cut_out, faded
from airi_lightning.imaging.photometry.segments import Numbers

Complex = NDArray[np.complexfloating]

FWHM = math.sqrt(8 * math.log(2))  # Over a Gaussian's σ.
_MOST_MODES = 48  # On each side of zero. A wider window is fitted at a lower resolution.
_STEPS, _POINT_STEPS = 8, 3
_GUESSES = 1 / np.array([24, 12])  # Of a window's side: the σ that a fit may start from.
_NO_POINT = 3.5  # In σ.
_OWN = 0.3  # Of a window's side: the radius within which unclaimed pixels are the source's.
_FAINT = 10.0  # In σ. A brighter peak is parted from its neighbours by the dip between them.
_NARROWEST = 0.05  # In beams. Errors of the gains and of the model can give a point this width.
IRREGULAR = 5.0  # The χ² by which the model must beat a Gaussian, for the source not to be one.
_MOST_DISTRUST = 100.0  # A factor on a mode's variance.
_WIDENING = 0.7  # Of its error.
_RESOLVED = 7.0  # The χ² that a size must gain. Noise gives a point that once in forty.


class Fits(NamedTuple):
    """A row for each source. `covariance` is that of its flux and its shape, and all is apparent.

    `amplitudes` and their `errors` are the flux in each Stokes parameter if the shape were known,
    which is a point's unless it is `resolved`. `point_snr` is their ratio for a point in I,
    and `misfit` the χ² by which the model fits better.
    """

    flux: Array
    shape: Array
    covariance: Array
    resolved: NDArray[np.bool_]
    amplitudes: Array
    errors: Array
    point_snr: Array
    misfit: Array


def clipped(shapes: Array, widest: float) -> Array:
    """With variances from 0 to `widest` along every direction."""
    variances, axes = np.linalg.eigh(shapes[:, [[2, 3], [3, 4]]])
    matrices = axes * variances.clip(0, widest)[:, None] @ axes.mT
    return np.hstack([shapes[:, :2], matrices.reshape(-1, 4)[:, [0, 1, 3]]])


class Windows:
    """Squares of one `side` about the `middles` of a layer's `chosen` segments, in Fourier space.

    What may be left of a floor beneath them counts as noise, so the finer modes then decide.
    """

    def __init__(self, layer: Layer, chosen: Numbers, middles: Numbers, side: int):
        maps, self._found, self._lifted = layer.planes[0], layer.found, layer.lifted
        self._maps, self._chosen, self._middles = maps, chosen, middles
        self._widest = (side / 6) ** 2
        self._side, orders = side, np.arange(min(side // 2, _MOST_MODES))
        self._orders = np.concatenate([-orders[:0:-1], orders])[:, None], orders
        down, across = (2 * np.pi / side * n.ravel() for n in np.broadcast_arrays(*self._orders))
        # The derivatives of a Gaussian's logarithm by its log flux and by its shape.
        self._slopes = np.stack(
            [
                1 + 0 * down,
                -1j * down,
                -1j * across,
                -(down**2) / 2,
                -down * across,
                -(across**2) / 2,
            ]
        )
        self._bends = self._slopes[3:].real.copy()
        self._products = (self._slopes.conj()[:, None] * self._slopes).real.reshape(36, -1).T.copy()
        self._counts = np.where(across > 0, 2, 1) / side**2
        lags = np.abs(np.arange(side) - side // 2) / side
        fading = np.sin(4 * np.pi * np.minimum(0.5 - lags, 0.125)) ** 2
        self._taper, self._near = fading[:, None] * fading, np.hypot(lags[:, None], lags) < _OWN
        kernels = central(maps.kernels[[0, -1]], [side // 2] * 2)
        self._psf, self._noise = self._spectra(kernels * self._taper).real
        self._trust: Array | float = 1.0
        if layer.lifted:
            self._allow_for(layer.floor_power(chosen, down**2 + across**2), kernels)

    def _allow_for(self, floor: Array, kernels: Image) -> None:
        """The weights are smooth and bounded, or they would raise the window's own ripples."""
        floor = floor / self._rms(self._maps)[:, None] ** 2
        psf, noise = np.abs(self._spectra(faded(kernels)))
        excess = floor * psf**2 / noise.clip(1e-30)
        excess /= (excess.max(1, keepdims=True) / _MOST_DISTRUST).clip(1)
        self._trust = trust = 1 / (1 + excess)
        self._psf, self._noise = trust * self._psf, trust**2 * (self._noise + floor * self._psf**2)

    def _spectra(self, images: Image) -> Complex:
        whole = np.fft.rfft2(np.fft.ifftshift(images, (-2, -1)))
        return whole[:, *self._orders].reshape(len(images), -1)

    def _cut(self, image: NDArray[np.generic]) -> Image:
        shape = self._side, self._side
        return np.stack([cut_out(image, at - self._side // 2, shape) for at in self._middles])

    def _seen(self, maps: Maps) -> tuple[Complex, Complex]:
        """Each segment's model, and the data less all other segments."""
        labels, pixels = self._cut(self._found.labels), self._cut(maps.pixels)
        model = self._spectra(pixels * (labels == self._chosen[:, None, None] + 1))
        places, fluxes = maps.points.positions, maps.points.fluxes_jy
        owners = self._found.labels_at(places) - 1
        for point, k in np.argwhere(owners[:, None] == self._chosen):
            model[k] += fluxes[point] * np.exp(
                (places[point] - self._middles[k]) @ self._slopes[1:3]
            )
        left = self._trust * self._spectra(self._cut(maps.residual) * self._taper)
        unclaimed = (labels == 0) & self._near & (self._cut(self._maps.pixels) > 0)
        left += self._psf * self._spectra(pixels * unclaimed)
        return model, left + self._psf * model

    def _unit(self, shapes: Array) -> Complex:
        down, across = (
            np.exp(-2j * np.pi / self._side * at[:, None, None] * orders)
            for at, orders in zip(shapes.T, self._orders, strict=False)
        )
        return (down * across).reshape(len(shapes), -1) * np.exp(shapes[:, 2:] @ self._bends)

    def _gram(self, unit: Complex, spectrum: Array) -> Array:
        return (np.abs(unit) ** 2 * (spectrum * self._counts) @ self._products).reshape(-1, 6, 6)

    def _linearised(self, shapes: Array, data: Complex) -> tuple[Array, Array, Array]:
        """The normal matrix's inverse, the data's projections, and the flux at this very shape."""
        unit = self._unit(shapes)
        gram = self._gram(unit, self._psf)
        projections = ((unit.conj() * data * self._counts) @ self._slopes.conj().T).real
        scales = np.abs(np.diagonal(gram, 0, 1, 2)).clip(1e-30) ** -0.5
        scales = scales[:, None] * scales[..., None]
        inverse = np.linalg.pinv(gram * scales, 1e-9, hermitian=True) * scales
        return inverse, projections, projections[:, 0] / gram[:, 0, 0].clip(1e-30)

    def _descended(self, shapes: Array, data: Complex, steps: int, sized: bool) -> Array:
        beam = self._maps.beam_pixels / FWHM
        for _ in range(steps):
            inverse, projections, flux = self._linearised(shapes, data)
            step = (inverse @ projections[..., None])[:, 1:, 0] / np.abs(flux).clip(1e-30)[:, None]
            variance = beam**2 + (shapes[:, 2] + shapes[:, 4]) / 2
            length = np.hypot(*step[:, :2].T) / np.sqrt(variance)
            length = np.maximum(length, sized * np.abs(step[:, 2:]).max(1) / variance)
            moved = shapes + step / np.maximum(2 * length, 1)[:, None]
            shapes = clipped(moved, sized * self._widest)
        return shapes

    def _energy(self, values: Complex, spectrum: Array) -> Array:
        return (np.abs(values) ** 2 * spectrum) @ self._counts

    def _rms(self, maps: Maps, shapes: Array | None = None) -> Array:
        variances = 0 if shapes is None else (shapes[:, 2] + shapes[:, 4]).clip(0) / 2
        excess = maps.excess(FWHM * np.sqrt(variances))
        return excess * maps.rms[*self._found.peaks[self._chosen].T].astype(float)

    def _amplitudes(self, shapes: Array, data: Complex, rms: Array) -> tuple[Array, Array]:
        unit = self._unit(shapes)
        weight = self._energy(unit, self._psf).clip(1e-30)
        error = rms * np.sqrt(np.abs(self._energy(unit, self._noise))) / weight
        return (unit.conj() * data).real @ self._counts / weight, error

    def _gain(self, old: Complex, new: Complex, data: Complex) -> Array:
        """The fall in χ², on the scale of the noise in the modes where the two models differ."""
        fall = (((new - old).conj() * (2 * data - self._psf * (new + old))).real) @ self._counts
        signal, noise = (np.abs(self._energy(new - old, s)) for s in (self._psf, self._noise))
        return fall * signal / noise.clip(1e-300) / self._rms(self._maps) ** 2

    def _with_a_second_point(self, first: Complex, data: Complex, rms: Array) -> Complex:
        """At the peak of what the `first` leaves."""
        left, side = data - self._psf * first, self._side
        whole = np.zeros((len(left), side, side // 2 + 1), complex)
        whole[:, *self._orders] = left.reshape(len(left), -1, len(self._orders[1]))
        images = np.fft.fftshift(np.fft.irfft2(whole), (1, 2)) * self._near
        places = np.transpose(np.divmod(images.reshape(len(left), -1).argmax(1), side)) - side // 2
        second = self._descended(np.pad(1.0 * places, [(0, 0), (0, 3)]), left, _POINT_STEPS, False)
        return first + self._amplitudes(second, left, rms)[0][:, None] * self._unit(second)

    def _tilted_psf(self) -> Array:
        """How a flat spectrum shows in the slope, since the PSF narrows with frequency."""
        psf = central(self._maps.kernels[0], [self._side // 2] * 2) * self._taper
        lags = np.indices(psf.shape) - self._side // 2
        stretched = self._spectra(lags * psf) * self._slopes[1:3]
        return -self._maps.band_spread * (2 * self._psf + self._trust * stretched.sum(0).real)

    def _last_step(self, shapes: Array, data: Complex) -> tuple[Array, Array]:
        """The flux and the change of shape, with their covariance."""
        inverse, projections, flux = self._linearised(shapes, data)
        scales = np.where(np.arange(6) > 0, 1 / flux.clip(1e-30)[:, None], 1)
        terms = (inverse @ projections[..., None])[..., 0] * scales
        inverse = inverse * (self._rms(self._maps, shapes)[:, None] * scales)[..., None]
        return terms, inverse @ self._gram(self._unit(shapes), self._noise) @ inverse.mT

    def fit(self, others: Sequence[Maps] = (), slopes: Maps | None = None) -> Fits:
        """The `others` are further Stokes parameters. The residual's `slopes` in ln f come last."""
        (model, data), rms = self._seen(self._maps), self._rms(self._maps)
        start = np.pad(self._found.peaks[self._chosen] - self._middles, [(0, 0), (0, 3)]) * 1.0
        point = self._descended(start, data, _POINT_STEPS, False)
        guesses = start + np.outer((self._side * _GUESSES) ** 2, [0, 0, 1, 0, 1])[:, None]
        best = np.argmax([np.divide(*self._amplitudes(each, data, rms)) for each in guesses], 0)
        broad = self._descended(guesses[best, np.arange(len(start))], data, _STEPS, True)
        peak, peak_error = self._amplitudes(point, data, rms)
        as_point = peak[:, None] * self._unit(point)
        as_broad = self._amplitudes(broad, data, rms)[0][:, None] * self._unit(broad)
        resolved = self._gain(as_point, as_broad, data) > _RESOLVED
        resolved &= broad[:, 2] + broad[:, 4] > (_NARROWEST * self._maps.beam_pixels / FWHM) ** 2
        resolved |= peak < _NO_POINT * peak_error  # Uniform weights hide a broad source's gain.
        # Faint neighbours add up under the natural PSF's skirt, and pass for one wide source.
        # Other weights hide what a wide source gains, so that any two peaks would beat it.
        is_pair = self._gain(as_broad, self._with_a_second_point(as_point, data, rms), data) > 0
        is_pair &= resolved & (peak < _FAINT * peak_error) & (len(self._maps.kernels) == 1)
        resolved &= ~is_pair
        # The last step is linear and lets a size be negative, or else noise could only add flux.
        shapes = np.where(resolved[:, None], broad, point)
        terms, covariance = self._last_step(shapes, data)
        fitted = shapes + terms[:, 1:]
        # A shape that noise has narrowed would also be given too small an error.
        doubt = np.sqrt(np.abs(covariance[:, 3, 3] + covariance[:, 5, 5]) / 2) * resolved
        likely = clipped(np.where(is_pair[:, None], broad, fitted), self._widest)
        likely[:, :2] = shapes[:, :2]
        likely[:, [2, 4]] += _WIDENING * doubt[:, None]
        covariance = self._last_step(clipped(likely, self._widest), data)[1]
        fitted[:, :2] = shapes[:, :2] + self._middles
        amplitude, error = self._amplitudes(shapes, data, self._rms(self._maps, shapes))
        snr, misfit = peak / peak_error, self._gain(as_broad, model, data) * ~is_pair
        pairs = [self._amplitudes(shapes, self._seen(m)[1], self._rms(m, shapes)) for m in others]
        if slopes:
            is_regular = (misfit < IRREGULAR) | self._lifted  # A floor's error adds to the misfit.
            missed = (amplitude[:, None] * self._unit(shapes) - model) * is_regular[:, None]
            tilt = self._seen(slopes)[1] - self._tilted_psf() * missed
            pairs.append(self._amplitudes(shapes, tilt, self._rms(slopes, shapes)))
        amplitudes, errors = np.stack([(amplitude, error), *pairs], -1)
        return Fits(terms[:, 0], fitted, covariance, resolved, amplitudes, errors, snr, misfit)
