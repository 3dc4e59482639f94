"""Frequencies in the frames of observers who move: with the dishes, the Earth or the Sun."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import erfa
import numpy as np

from airi_lightning.errors import AiriError
from airi_lightning.geometry.directions import SPEED_OF_LIGHT, PhaseCentre, sky_coordinate
from airi_lightning.geometry.grids import Array

Position = tuple[float, ...]

TOPOCENTRIC = "TOPOCENT"
# Those that are one frame wherever the dishes stand, by their FITS names.
COMMON_FRAMES = "LSRK", "BARYCENT", "LSRD", "HELIOCEN", "GEOCENTR"
DATED_S = 15_021 * erfa.DAYSEC, 88_069 * erfa.DAYSEC  # The ephemeris runs from 1900 to 2100.
# The Sun's velocity in m/s: 20 km/s towards 18h, +30° (B1900) in ICRS axes, and in Galactic axes.
_SUN_IN_LSRK = 2e4 * erfa.s2c(math.radians(270.95954), math.radians(30.00467))
_SUN_IN_LSRD = np.array([9e3, 12e3, 7e3])
_SPIN = np.array([0, 0, 7.292115e-5])  # The Earth's, in rad/s.
# An error of a second in either costs under 0.04 m/s, so no table of the IERS is needed.
_TT_LESS_UT_S, _TAI_LESS_UT_S = 69.0, 37.0
_VLBI_M = 1e6
_NEXT_SESSION_S = 3 * 3600


class UnknownMotion(AiriError):
    """The data say too little for a change of frame."""


def correlator_site(stations_m: Iterable[tuple[str, Position]], telescope: str) -> Position | None:
    """Where topocentric frequencies hold: an array's middle, or for VLBI the Earth's centre."""
    placed = np.array([xyz for _, xyz in stations_m if 6e6 < math.hypot(*xyz) < 7e6])
    if not len(placed):
        return None
    is_vlbi = np.linalg.norm(np.ptp(placed, axis=0)) > _VLBI_M and telescope != "LOFAR"
    return (0.0, 0.0, 0.0) if is_vlbi else tuple(np.median(placed, 0).tolist())


@dataclass(frozen=True)
class Doppler:
    """Towards `centre`, from the ITRF position `site_m`. Times are MJD in seconds."""

    centre: PhaseCentre
    site_m: Position | None = None
    time_scale: str = "UTC"

    def _speeds(self, frame: str, seconds: Array) -> Array:
        """Of the frame towards the centre, as the barycentre sees it, in m/s."""
        target = sky_coordinate(self.centre)
        towards = target.icrs.cartesian.xyz.value
        if frame in ("BARYCENT", "LSRK", "LSRD"):
            lsrd = _SUN_IN_LSRD @ target.galactic.cartesian.xyz.value
            sun = {"LSRK": _SUN_IN_LSRK @ towards, "LSRD": lsrd}.get(frame, 0.0)
            return np.full(len(seconds), -sun)
        if frame not in (*COMMON_FRAMES, TOPOCENTRIC):
            raise UnknownMotion(f"frequencies in the frame {frame} cannot be converted")
        if not ((seconds > DATED_S[0]) & (seconds < DATED_S[1])).all():
            raise UnknownMotion("the data record no dates, so the Earth's motion is not known")
        ut = (seconds - _TAI_LESS_UT_S * (self.time_scale == "TAI")) / erfa.DAYSEC
        tt = ut + _TT_LESS_UT_S / erfa.DAYSEC
        from_sun, earth = (pv["v"] * erfa.DAU / erfa.DAYSEC for pv in erfa.epv00(erfa.DJM0, tt))
        if frame != TOPOCENTRIC:
            return (earth - from_sun if frame == "HELIOCEN" else earth) @ towards
        if self.site_m is None:
            raise UnknownMotion(
                "the data record no antenna positions, so their motion is not known"
            )
        to_itrf = erfa.c2t00b(erfa.DJM0, tt, erfa.DJM0, ut, 0, 0)
        return (earth + np.cross(_SPIN, self.site_m) @ to_itrf) @ towards

    def factors(self, old: str, new: str, seconds: Array) -> Array:
        """A frequency in the `new` frame over that in the `old`, at each time."""
        if old == new:
            return np.ones(len(seconds))
        times, index = np.unique(seconds, return_inverse=True)
        return np.exp((self._speeds(new, times) - self._speeds(old, times)) / SPEED_OF_LIGHT)[index]

    def by_session(self, old: str, new: str, seconds: Array) -> Array:
        """At each time, the middle of the `factors` of its own day's observation."""
        times, index = np.unique(seconds, return_inverse=True)
        begins = np.diff(times, prepend=-np.inf) > _NEXT_SESSION_S
        factors, starts = self.factors(old, new, times), np.flatnonzero(begins)
        middles = (np.minimum.reduceat(factors, starts) + np.maximum.reduceat(factors, starts)) / 2
        return middles[begins.cumsum() - 1][index]
