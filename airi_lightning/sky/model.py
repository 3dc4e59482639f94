"""x: a sky of pixels, points and outlying components, with their spectra, and its visibilities."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airi_lightning.geometry.directions import PhaseCentre, converted
from airi_lightning.geometry.grids import Array, Patch
from airi_lightning.instrument.illumination import Illumination, are_alike
from airi_lightning.instrument.pointings import Pointing
from airi_lightning.operators.direct_sums import direct_sum
from airi_lightning.operators.gridding import by_pointing
from airi_lightning.operators.host_fourier import HostFourier
from airi_lightning.samples.bands import Band, by_node, log_spectrum, shares
from airi_lightning.samples.records import Observation, Visibilities
from airi_lightning.samples.rephasing import shifted
from airi_lightning.sky.components import Component, component_visibilities
from airi_lightning.sky.points import NO_POINTS, Points

Complex = NDArray[np.complexfloating]


@dataclass(frozen=True)
class Sky:
    """`pixels` and `points` in Jy at the illumination's reference frequency f₀, about its centre.

    `spectrum` has planes α, β, … of a factor (f/f₀)^(α + β·ln(f/f₀) + …) on the pixels.
    Without it nothing depends on frequency, not even the beam.
    `outliers` lie beyond the pixels, and have the flux with which they appear to the
    `pointings` that were imaged.
    """

    pixels: NDArray[np.floating]
    patch: Patch
    illumination: Illumination
    spectrum: NDArray[np.floating] | None = None
    points: Points = NO_POINTS
    outliers: tuple[Component, ...] = ()
    w_term: bool = True
    pointings: tuple[Pointing, ...] = ()

    @property
    def point_spectra(self) -> Array:
        """(terms, points)."""
        assert self.spectrum is not None
        return self.points.spectra_under(self.spectrum)

    def __sub__(self, other: "Sky") -> "Sky":
        """On the same pixels. Each keeps the spectrum of the sky that is the brighter there."""
        spectrum, shape, points = self.spectrum, self.patch.shape, self.points - other.points
        if spectrum is not None and other.spectrum is not None:
            own, its = (sky.pixels + sky.points.image(shape) for sky in (self, other))
            spectrum = np.where(own >= its, spectrum, other.spectrum)
            points = replace(points, spectra=np.hstack([self.point_spectra, other.point_spectra]))
        negated = (replace(outlier, flux_jy=-outlier.flux_jy) for outlier in other.outliers)
        return replace(
            self,
            pixels=self.pixels - other.pixels,
            spectrum=spectrum,
            points=points,
            outliers=(*self.outliers, *negated),
        )

    def predict(
        self, uvw_wavelengths: Array, frequency_hz: Any, centre: PhaseCentre, pointing: Pointing
    ) -> Complex:
        """Of one pointing's samples, phased to `centre`. Give one frequency, or one a sample."""
        own, ones = self.illumination.centre, np.ones(len(uvw_wavelengths))
        pointing = replace(pointing, centre=converted(pointing.centre, own.frame)[0])
        number = next((k for k, p in enumerate(self.pointings) if are_alike(p, pointing)), None)
        outlying = component_visibilities(
            self.outliers, uvw_wavelengths, frequency_hz, centre, number
        )
        if not len(ones):
            return outlying
        centre, angle = converted(centre, own.frame)
        cosine, sine = math.cos(angle), math.sin(angle)
        uvw = uvw_wavelengths @ np.array([[cosine, -sine, 0], [sine, cosine, 0], [0, 0, 1]])
        moved = shifted(Visibilities(uvw, ones + 0j, ones), centre, own)
        t = np.zeros(len(uvw))
        if self.spectrum is not None:
            t += np.log(frequency_hz / self.illumination.reference_hz)
        where = moved.uvw_wavelengths, t, self._nodes(t), pointing
        return (
            self._of_pixels(*where) + self.of_points(*where)
        ) * moved.values_jy.conj() + outlying

    def at(self, samples: Visibilities, of: Observation) -> Complex:
        """What it gives for these samples of an observation."""
        values, pointings = np.zeros(len(samples), complex), of.pointings
        for number, rows in by_pointing(samples, len(pointings) or 1):
            hertz = of.frequency_hz if samples.frequency_hz is None else samples.frequency_hz[rows]
            pointing = pointings[number] if pointings else Pointing(of.phase_centre)
            uvw = samples.uvw_wavelengths[rows]
            values[rows] = self.predict(uvw, hertz, of.phase_centre, pointing)
        return values

    def _nodes(self, t: Array) -> Array:
        """A true sky's beam is not divided out, so its sidelobes vary faster than any spectrum."""
        band, illumination = Band.of(t), self.illumination
        return band.nodes(None, 2.0 if illumination.pattern and not illumination.apparent else 1.0)

    def _of_pixels(self, uvw: Array, t: Array, nodes: Array, pointing: Pointing) -> Complex:
        values = np.zeros(len(uvw), complex)
        rows, columns = (np.flatnonzero(self.pixels.any(axis)) for axis in (1, 0))
        if not len(rows):
            return values
        box = slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)
        pixels, origin = self.pixels[box], self.patch.origin - [rows[0], columns[0]]
        patch = Patch((pixels.shape[0], pixels.shape[1]), origin, self.patch.steps)
        for k, chosen, share in by_node(nodes, t):
            hertz = self.illumination.reference_hz * math.exp(nodes[k])
            seen = pixels * self.illumination(pointing, *patch.cosines(), hertz)
            if self.spectrum is not None:
                seen = seen * np.exp(log_spectrum(self.spectrum[:, *box], nodes[k]))
            fourier = HostFourier(uvw[chosen], patch, w_term=self.w_term)
            values[chosen] += share * fourier.forward(seen)
        return values

    def of_points(
        self, uvw: Array, t: Array, nodes: Array, pointing: Pointing, single: bool = False
    ) -> Complex:
        """By the direct sum about the model's centre, with spectra interpolated between `nodes`."""
        if not len(self.points):
            return np.zeros(len(uvw), complex)
        directions = self.patch.directions(self.points.positions)
        east, north, _ = directions.T[..., None]
        hertz = self.illumination.reference_hz * np.exp(nodes)
        gains = self.illumination(pointing, east, north, hertz) * np.ones(len(nodes))
        if self.spectrum is not None:
            gains = gains * np.exp(log_spectrum(self.point_spectra[..., None], nodes))
        fluxes = self.points.fluxes_jy[:, None] * gains
        values = direct_sum(uvw, directions * [1, 1, self.w_term], fluxes, single)
        return values[:, 0] if len(nodes) == 1 else (values * shares(nodes, t).T).sum(1)
