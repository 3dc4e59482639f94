"""Directions on the sky in their several frames, converted by astropy."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airi_lightning.errors import AiriError, AiriWarning
from airi_lightning.validation import TEXT, checked, number

SPEED_OF_LIGHT = 299_792_458.0
FRAMES: dict[str, dict[str, str]] = {
    "J2000": {"frame": "fk5"},
    "ICRS": {"frame": "icrs"},
    "GALACTIC": {"frame": "galactic"},
    # With the epochs that casacore takes.
    "B1950": {"frame": "fk4", "obstime": "J2000"},
    "B1950_VLA": {"frame": "fk4", "obstime": "B1979.9"},
}


@dataclass(frozen=True)
class PhaseCentre:
    """The direction of an image's centre, in a frame as casacore names it, such as ICRS."""

    ra_rad: float = 0.0
    dec_rad: float = 0.0
    frame: str = "J2000"

    def __post_init__(self) -> None:
        checked(self, ra_rad=number(), dec_rad=number(), frame=TEXT)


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


def in_image_frame(centre: PhaseCentre) -> tuple[PhaseCentre, float]:
    """The centre as headers give it, and the position angle there of the image's up."""
    return converted(centre, "J2000") if centre.frame.startswith("B1950") else (centre, 0.0)


def direction_entry(centre: PhaseCentre) -> dict[str, Any]:
    """For a summary: as the headers give it, and under `in_data` in the data's frame if not so."""
    shown, own = (
        {
            "ra_deg": math.degrees(c.ra_rad % math.tau),
            "dec_deg": math.degrees(c.dec_rad),
            "frame": c.frame,
        }
        for c in (in_image_frame(centre)[0], centre)
    )
    return shown if shown == own else shown | {"in_data": own}


def stored_direction(entry: Mapping[str, Any]) -> PhaseCentre:
    own = entry.get("in_data", entry)
    return PhaseCentre(math.radians(own["ra_deg"]), math.radians(own["dec_deg"]), own["frame"])


def offset(centre: PhaseCentre, origin: PhaseCentre) -> tuple[float, float, float]:
    """The direction cosines (east, north, outwards) of `centre` from `origin`, in one frame."""
    across = centre.ra_rad - origin.ra_rad
    fold = 2 * math.cos(centre.dec_rad) * math.sin(across / 2) ** 2
    return (
        math.cos(centre.dec_rad) * math.sin(across),
        math.sin(centre.dec_rad - origin.dec_rad) + fold * math.sin(origin.dec_rad),
        math.cos(centre.dec_rad - origin.dec_rad) - fold * math.cos(origin.dec_rad),
    )


def _axes(centre: PhaseCentre) -> NDArray[np.float64]:
    """Rows of unit vectors: east, north and outwards."""
    ra, dec = centre.ra_rad, centre.dec_rad
    east = [-math.sin(ra), math.cos(ra), 0.0]
    outwards = [math.cos(dec) * math.cos(ra), math.cos(dec) * math.sin(ra), math.sin(dec)]
    return np.array([east, np.cross(outwards, east), outwards])


def rotation(old: PhaseCentre, new: PhaseCentre) -> NDArray[np.float64]:
    """Takes a column (u, v, w) or (l, m, n) about `old` to one about `new`, in the same frame."""
    return _axes(new) @ _axes(old).T


def path_difference(centre: PhaseCentre, direction: PhaseCentre) -> NDArray[np.float64]:
    """(l, m, n − 1). Its product with uvw is a source's phase, in turns."""
    east, north, outwards = offset(direction, centre)
    # Near the centre, outwards − 1 would lose the digits that long baselines need.
    depth = -(east**2 + north**2) / (1 + outwards) if outwards > 0 else outwards - 1
    return np.array([east, north, depth])


def direction_at(centre: PhaseCentre, east: float, north: float) -> PhaseCentre:
    """The direction with these cosines l and m about `centre`."""
    outwards = math.sqrt(max(1 - east**2 - north**2, 0))
    x, y, z = np.array([east, north, outwards]) @ _axes(centre)
    return PhaseCentre(math.atan2(y, x), math.atan2(z, math.hypot(x, y)), centre.frame)
