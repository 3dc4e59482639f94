"""Parsing what users type: quantities with units, ranges and lists."""

import argparse
import math
import re
import warnings
from collections.abc import Callable
from datetime import datetime
from typing import NamedTuple

from astropy import units

from airi_lightning.geometry.directions import FRAMES, PhaseCentre
from airi_lightning.geometry.grids import Beam

# What astropy does not know, once the text is in lower case.
_SPELLINGS = {"masec": units.mas, "asec": units.arcsec}
_SPELLINGS |= {name.lower(): units.Unit(name) for name in ("Hz", "kHz", "MHz", "GHz", "THz")}
_SPELLINGS |= {f"{k}lambda": units.Unit(1e3**n) for n, k in enumerate(("", "k", "m", "g"))}
_UV_EXAMPLE = "10klambda:2Mlambda, 500lambda: or :4Glambda"
_TIME_EXAMPLE = "10min~2h from the first sample, or 2017-04-11T02:00~2017-04-11T04:30"


def _quantity(
    unit: str, example: str, bare: bool = False, zero: bool = False
) -> Callable[[str], float]:
    """With `bare`, a number alone is in that unit."""

    def parse(text: str) -> float:
        text = text.lower().replace("λ", "lambda").replace("amin", "arcmin")  # Not attominutes.
        try:
            with units.set_enabled_aliases(_SPELLINGS):
                given = units.Quantity(text)
            plain = bare and given.unit == units.one
            value = float(given.value if plain else given.to_value(unit))
        except (TypeError, ValueError):
            value = math.nan
        if not (0 < value < math.inf or (zero and value == 0)):
            raise argparse.ArgumentTypeError(f"expected a positive value such as {example}")
        return value

    return parse


angle = _quantity("rad", "0.4asec, 0.25mas, 2uas, 1amin or 0.01deg")
frequency = _quantity("Hz", "4.536GHz or 150MHz", bare=True)
_wavelengths = _quantity("", _UV_EXAMPLE, zero=True)
_duration = _quantity("s", _TIME_EXAMPLE, zero=True)


def format_angle(radians: float) -> str:
    """Three digits, in a form that `angle` reads back."""
    unit = next((u for u in ("deg", "amin", "asec", "mas") if radians >= angle(f"1{u}")), "uas")
    return f"{radians / angle(f'1{unit}'):.3g}{unit}"


def size(text: str) -> tuple[int, int]:
    """ "512", or width by height as "640x480", to (rows, columns)."""
    if not (match := re.fullmatch(r"(\d{1,9})(?:[x×](\d{1,9}))?", text.lower())):
        raise argparse.ArgumentTypeError("expected pixels such as 512, or WIDTHxHEIGHT")
    return int(match[2] or match[1]), int(match[1])


def indices(text: str) -> tuple[int, ...]:
    spans = [re.fullmatch(r"(\d{1,6})(?:[-~](\d{1,6}))?", part.strip()) for part in text.split(",")]
    ranges = [range(int(s[1]), int(s[2] or s[1]) + 1) if s else range(0) for s in spans]
    if not all(ranges):
        raise argparse.ArgumentTypeError("expected numbers and rising ranges such as 0,2,8-15")
    return tuple(index for span in ranges for index in span)


def names(text: str) -> tuple[str, ...]:
    parts = tuple(part.strip() for part in text.split(","))
    if not all(parts):
        raise argparse.ArgumentTypeError("expected names or numbers split by commas")
    return parts


def beam(text: str) -> Beam:
    """One width, or MAJOR,MINOR with a position angle from north through east."""
    widths, turns = text.split(",")[:2], text.split(",")[2:]
    try:
        major, minor = angle(widths[0]), angle(widths[-1])
        (degrees,) = (
            float(turn.strip().removesuffix("deg").rstrip("°")) for turn in turns or ["0"]
        )
    except (ValueError, argparse.ArgumentTypeError):
        major = minor = degrees = math.nan
    if not (minor <= major and abs(degrees) <= 360):
        raise argparse.ArgumentTypeError(
            "expected a width such as 5asec, or MAJOR,MINOR,DEGREES such as 0.5mas,0.3mas,-26"
        )
    return Beam(major, minor, math.radians(degrees))


class Direction(NamedTuple):
    """`frame` is None where the user named none."""

    ra_rad: float
    dec_rad: float
    frame: str | None

    def beside(self, data: PhaseCentre) -> PhaseCentre:
        """By default it is J2000, unless the data are ICRS or in a frame of their own."""
        own = data.frame == "ICRS" or data.frame not in FRAMES
        frame = self.frame or (data.frame if own else "J2000")
        return PhaseCentre(self.ra_rad, self.dec_rad, frame)


def _degrees(text: str, hours: bool) -> float:
    """NaN if it is no coordinate. With `hours`, fields without a unit are hours."""
    from astropy.coordinates import Angle  # Slow to load, and seldom needed.

    text = re.sub(r"(\d)\.(\d+)\.(?=\d)", r"\1d\2m", text.strip().lower())  # CASA's dots.
    text = re.sub(r"\d+\.?\d*e[+-]?\d{1,2}", lambda number: f"{float(number[0]):.20f}", text)
    in_hours = hours and re.match(r"\W*\d+[: ]\s*\d", text)
    try:
        with warnings.catch_warnings(action="error"):  # As of 60 minutes.
            return float(Angle(text, "hourangle" if in_hours else "deg").degree)
    except (ValueError, Warning):
        return math.nan


def direction(text: str) -> Direction:
    """RA,DEC in degrees or sexagesimal, and optionally a frame."""
    parts = text.split(",")
    frame = parts.pop().strip().upper() if len(parts) == 3 else None
    if len(parts) == 2 and frame in (None, *FRAMES) and "h" not in parts[1].lower():
        ra, dec = _degrees(parts[0], frame != "GALACTIC"), _degrees(parts[1], False)
        if abs(ra) <= 360 and abs(dec) <= 90:
            return Direction(math.radians(ra % 360), math.radians(dec), frame)
    raise argparse.ArgumentTypeError(
        "expected RA,DEC such as 12h29m06.7s,-2d03m09s, 12:29:06.7,-02:03:09 or 187.278,-2.0525 "
        f"in degrees, and optionally a frame after them: {', '.join(FRAMES)}"
    )


def uv_range(text: str) -> tuple[float | None, float | None]:
    ends = [_wavelengths(end) if end.strip() else None for end in re.split("[:~]", text)]
    if (
        len(ends) != 2
        or ends == [None, None]
        or (ends[1] is not None and ends[1] <= (ends[0] or 0))
    ):
        raise argparse.ArgumentTypeError(f"expected a rising range such as {_UV_EXAMPLE}")
    return ends[0], ends[1]


def _moment(text: str) -> datetime | float | None:
    if not re.match(r"\s*\d{4}[-/]\d", text):
        return _duration(text) if text.strip() else None
    try:  # CASA writes 2017/04/11/02:30:00.
        return datetime.fromisoformat(text.strip().replace("/", "-", 2).replace("/", "T"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a range such as {_TIME_EXAMPLE}") from None


def time_range(text: str) -> tuple[datetime | float | None, datetime | float | None]:
    ends = re.split("[~,]" if re.search("[~,]", text) else ":", text)
    if len(ends) != 2 or not "".join(ends).strip():
        raise argparse.ArgumentTypeError(f"expected a range such as {_TIME_EXAMPLE}")
    return _moment(ends[0]), _moment(ends[1])
