"""Directions on the sky in their several frames, converted by astropy."""

import math
import warnings
from functools import lru_cache
from pathlib import Path
from typing import Any

from airi_lightning.errors import AiriError, AiriWarning
from airi_lightning.records import PhaseCentre

FRAMES: dict[str, dict[str, str]] = {
    "J2000": {"frame": "fk5"},
    "ICRS": {"frame": "icrs"},
    "GALACTIC": {"frame": "galactic"},
    # With the epochs that casacore takes.
    "B1950": {"frame": "fk4", "obstime": "J2000"},
    "B1950_VLA": {"frame": "fk4", "obstime": "B1979.9"},
}


def warn_of_no_position(path: Path) -> None:
    warnings.warn(
        f"{path}: records no position for its target, as for one that moves; "
        "the images are centred on RA 0, Dec 0",
        AiriWarning,
        stacklevel=3,
    )


def sky_coordinate(centre: PhaseCentre) -> Any:
    from astropy.coordinates import SkyCoord  # Slow to load, and seldom needed.

    if centre.frame not in FRAMES:
        raise AiriError(f"a direction in the frame {centre.frame} cannot be converted")
    return SkyCoord(centre.ra_rad, centre.dec_rad, unit="rad", **FRAMES[centre.frame])


@lru_cache
def converted(centre: PhaseCentre, frame: str) -> tuple[PhaseCentre, float]:
    """The centre in another frame, and the position angle there of its own north, in radians."""
    if centre.frame == frame:
        return centre, 0.0
    old, new = sky_coordinate(centre), sky_coordinate(PhaseCentre(frame=frame)).frame
    from astropy.units import rad

    here, above = (
        point.transform_to(new, merge_attributes=False)
        for point in (old, old.directional_offset_by(0 * rad, 1e-5 * rad))
    )
    angle = math.remainder(here.position_angle(above).rad, math.tau)
    return PhaseCentre(here.spherical.lon.rad, here.spherical.lat.rad, frame), angle


def offset(centre: PhaseCentre, origin: PhaseCentre) -> tuple[float, float, float]:
    """The direction cosines (east, north, outwards) of `centre` from `origin`, in one frame."""
    across = centre.ra_rad - origin.ra_rad
    fold = 2 * math.cos(centre.dec_rad) * math.sin(across / 2) ** 2
    return (
        math.cos(centre.dec_rad) * math.sin(across),
        math.sin(centre.dec_rad - origin.dec_rad) + fold * math.sin(origin.dec_rad),
        math.cos(centre.dec_rad - origin.dec_rad) - fold * math.cos(origin.dec_rad),
    )
