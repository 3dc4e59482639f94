"""A finished model with its spectrum and beam, and the visibilities that it gives."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from airi_lightning.io.directions import converted, offset
from airi_lightning.io.rephasing import shifted
from airi_lightning.physics.points import NO_POINTS, Points
from airi_lightning.physics.primary_beam import (
    PrimaryBeam,
    dish_beam,
    offsets_from,
    pixel_directions,
)
from airi_lightning.physics.spectra import Array, Band, log_spectrum, shares
from airi_lightning.physics.wide_field import WideFieldOperator
from airi_lightning.records import ImageGrid, PhaseCentre, Pointing, Visibilities

_FLOOR = 0.02  # Fills the nulls of a beam that is divided by.
_SAME_POINTING_RAD = 1e-6


@dataclass(frozen=True)
class Illumination:
    """What multiplies a model on its way into a pointing's samples.

    A model is the true sky, or else the sky as the beam of `apparent` shows it at `reference_hz`.
    """

    centre: PhaseCentre
    reference_hz: float
    pattern: PrimaryBeam | Literal["auto"] | None = None
    apparent: Pointing | None = None

    def beam(self, pointing: Pointing) -> PrimaryBeam | None:
        if isinstance(self.pattern, str):
            return dish_beam(pointing, self.reference_hz)
        return self.pattern

    def power(self, pointing: Pointing, east: Array, north: Array, frequency_hz: Any) -> Any:
        """The beam itself, at direction cosines from `centre`."""
        if (beam := self.beam(pointing)) is None:
            return 1.0
        return beam(*offsets_from(pointing.centre, self.centre, east, north), frequency_hz)

    def __call__(self, pointing: Pointing, east: Array, north: Array, frequency_hz: Any) -> Any:
        power = self.power(pointing, east, north, frequency_hz)
        if self.apparent is None:
            return power
        if math.hypot(*offset(pointing.centre, self.apparent.centre)[:2]) < _SAME_POINTING_RAD:
            power = np.hypot(power, _FLOOR)
        return power / np.hypot(self.power(self.apparent, east, north, self.reference_hz), _FLOOR)


@dataclass(frozen=True)
class SkyModel:
    """`image` in Jy/pixel and `points`, both at the illumination's reference frequency f₀.

    `spectrum` has planes α, β, … of a factor (f/f₀)^(α + β·ln(f/f₀) + …), and `point_spectra` a
    row of each for the points. Without them nothing depends on frequency, not even the beam.
    """

    image: NDArray[np.floating]
    grid: ImageGrid
    illumination: Illumination
    spectrum: NDArray[np.floating] | None = None
    points: Points = NO_POINTS
    point_spectra: Array | None = None
    w_term: bool = True

    def visibilities(
        self, uvw_wavelengths: Array, frequency_hz: Any, centre: PhaseCentre, pointing: Pointing
    ) -> NDArray[np.complex128]:
        """Of one pointing's samples, phased to `centre`. Give one frequency, or one a sample."""
        own = self.illumination.centre
        centre, angle = converted(centre, own.frame)
        cosine, sine = math.cos(angle), math.sin(angle)
        uvw = uvw_wavelengths @ np.array([[cosine, -sine, 0], [sine, cosine, 0], [0, 0, 1]])
        ones = np.ones(len(uvw))
        moved = shifted(Visibilities(uvw, ones + 0j, ones), centre, own)
        pointing = replace(pointing, centre=converted(pointing.centre, own.frame)[0])
        t = np.zeros(len(uvw))
        if self.spectrum is not None:
            t += np.log(frequency_hz / self.illumination.reference_hz)
        uvw = moved.uvw_wavelengths * [1, 1, self.w_term]
        return self._about_own_centre(uvw, t, pointing) * moved.values_jy.conj()

    def _about_own_centre(self, uvw: Array, t: Array, pointing: Pointing) -> NDArray[np.complex128]:
        if not len(uvw):
            return np.zeros(0, complex)
        nodes = Band.of(t).nodes()
        values = self.of_points(uvw, t, nodes, pointing)
        for node, share in zip(nodes, shares(nodes, t), strict=True):
            rows, hertz = np.flatnonzero(share), self.illumination.reference_hz * math.exp(node)
            image = self.image * self.illumination(pointing, *pixel_directions(self.grid), hertz)
            if self.spectrum is not None:
                image = image * np.exp(log_spectrum(self.spectrum, node))
            values[rows] += share[rows] * WideFieldOperator(uvw[rows], self.grid).forward(image)
        return values

    def of_points(
        self, uvw: Array, t: Array, nodes: Array, pointing: Pointing, single: bool = False
    ) -> NDArray[np.complex128]:
        """By the direct sum about the model's centre, with spectra interpolated between `nodes`."""
        if not len(self.points):
            return np.zeros(len(uvw), complex)
        east, north, _ = self.points.directions(self.grid).T[..., None]
        hertz = self.illumination.reference_hz * np.exp(nodes)
        gains = self.illumination(pointing, east, north, hertz) * np.ones(len(nodes))
        if self.point_spectra is not None:
            gains = gains * np.exp(log_spectrum(self.point_spectra[..., None], nodes))
        at_nodes = Points(self.points.positions, self.points.fluxes_jy[:, None] * gains)
        return (
            at_nodes.visibilities(uvw, self.grid, self.w_term, single) * shares(nodes, t).T
        ).sum(1)
