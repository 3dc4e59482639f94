"""A FITS image of any imager, a plane at a time, with the place and frequency of each pixel."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from airi_lightning.errors import AiriError
from airi_lightning.geometry.directions import PhaseCentre
from airi_lightning.io.files import reading
from airi_lightning.io.images.fits import first_image, is_fits, open_fits

KIND = "a FITS image"
_SPECTRAL = ("FREQ", "VRAD", "VOPT", "VELO", "FELO", "ZOPT", "WAVE")
_UNITS = {
    unit.lower(): unit for unit in ("Hz", "kHz", "MHz", "GHz", "m/s", "km/s", "m", "mm", "um")
}
_UNITS |= dict.fromkeys(("deg", "degree", "degrees"), "deg")
_FRAMES = {("FK5", 2000.0): "J2000", ("FK4", 1950.0): "B1950"}


def with_standard_units(header: Any) -> Any:
    """A copy whose axes' units are spelled as the standard has them: M/S as m/s, GHZ as GHz."""
    header = header.copy()
    for key, unit in header["CUNIT*"].items():
        plain = re.sub(r"[ .*]s\^?-1$|/sec$", "/s", str(unit).strip().lower())
        header[key] = _UNITS.get(plain, unit)
    return header


class Projection(NamedTuple):
    """The pixel at (row, column) has the direction cosines (pixel − `origin`) @ `steps`.

    They are (east, north) about `centre`. The two steps are at right angles.
    """

    centre: PhaseCentre
    origin: NDArray[np.float64]
    steps: NDArray[np.float64]

    def turned(self, angle_rad: float) -> "Projection":
        """With its north moved to that position angle."""
        cosine, sine = math.cos(angle_rad), math.sin(angle_rad)
        return self._replace(steps=self.steps @ np.array([[cosine, -sine], [sine, cosine]]))


class Planes:
    """The planes along the spectral axis, of which there may be one."""

    def __init__(self, path: Path, unit: Any) -> None:
        self.path, self.header, self._unit = path, unit.header, unit
        self._sizes = {n: self.header[f"NAXIS{n}"] for n in range(3, self.header["NAXIS"] + 1)}
        names = {n: str(self.header.get(f"CTYPE{n}", "")).strip().upper() for n in self._sizes}
        self._stokes = next((n for n, name in names.items() if name == "STOKES"), 0)
        long = [n for n, size in self._sizes.items() if size > 1 and n != self._stokes]
        self._spectral = next(iter(long), 0)
        if len(long) > 1:
            raise AiriError(f"{path}: has more axes than the sky's, a spectral one and Stokes")
        self.is_spectral = names.get(self._spectral, "").startswith(_SPECTRAL)

    def __len__(self) -> int:
        return int(self._sizes.get(self._spectral, 1))

    @property
    def stokes(self) -> list[int]:
        """FITS codes, with 1 to 4 for I, Q, U and V."""
        value, pixel, step = (
            self.header.get(f"{key}{self._stokes}", 1) for key in ("CRVAL", "CRPIX", "CDELT")
        )
        count = self._sizes.get(self._stokes, 1)
        return [round(value + (k + 1 - pixel) * step) for k in range(count)]

    def _stored(self, plane: int, stokes: int) -> NDArray[np.float32]:
        chosen = {self._spectral: plane, self._stokes: stokes}
        where = tuple(chosen.get(axis, 0) for axis in reversed(self._sizes))
        with reading(self.path, KIND):
            return np.array(self._unit.data[where], np.float32)

    def is_blank(self, plane: int) -> bool:
        """Whether it says nothing of the sky, which is not to say that the sky is empty."""
        return not np.isfinite(self._stored(plane, 0)).any()

    def pixels(self, plane: int = 0, stokes: int = 0) -> NDArray[np.float32]:
        """Blanks become 0."""
        return np.nan_to_num(self._stored(plane, stokes), copy=False, posinf=0, neginf=0)

    def _wcs(self) -> Any:
        from astropy.wcs import WCS

        with reading(self.path, KIND), warnings.catch_warnings(action="ignore"):
            wcs = WCS(with_standard_units(self.header))
            wcs.wcs.set()
        return wcs

    def frequencies_hz(self) -> NDArray[np.float64]:
        """Of the planes of a cube."""
        if not self.is_spectral:
            raise AiriError(f"{self.path}: its {len(self)} planes lie along no spectral axis")
        axis = self._wcs().sub([self._spectral])
        try:
            if not axis.wcs.ctype[0].startswith("FREQ"):
                axis.wcs.sptr("FREQ-???")
            return np.asarray(axis.wcs_pix2world(np.arange(len(self)), 0)[0], np.float64)
        except ValueError:
            raise AiriError(f"{self.path}: its velocities need a rest frequency") from None

    def by_rising_frequency(self) -> list[int]:
        """The planes' numbers. Without a spectral axis they are in the file's order."""
        numbers = list(range(len(self)))
        if not self.is_spectral:
            return numbers
        axis = self._wcs().sub([self._spectral])
        first, second = axis.wcs_pix2world([0, 1], 0)[0]
        # Velocities and wavelengths fall as frequency rises.
        return (
            numbers if (second > first) == axis.wcs.ctype[0].startswith("FREQ") else numbers[::-1]
        )

    def _frame(self, wcs: Any) -> str:
        if wcs.lngtyp == "GLON":
            return "GALACTIC"
        frame = "ICRS" if wcs.radesys == "ICRS" else _FRAMES.get((wcs.radesys, wcs.equinox))
        if wcs.lngtyp != "RA" or not frame:
            raise AiriError(f"{self.path}: its frame is not J2000, ICRS, B1950 or Galactic")
        return frame

    def projection(self) -> Projection:
        wcs = self._wcs()
        if (wcs.wcs.lng, wcs.wcs.lat) != (0, 1):
            raise AiriError(f"{self.path}: its first two axes are not longitude and latitude")
        steps = np.radians(wcs.pixel_scale_matrix[:2, :2]).T[::-1]
        slanted = any(value for axis, _, value in wcs.wcs.get_pv() if axis == 2)
        skewed = abs(steps[0] @ steps[1]) > 1e-9 * abs(np.linalg.det(steps))
        if not wcs.wcs.ctype[0].endswith("-SIN") or slanted or skewed:
            raise AiriError(f"{self.path}: is not in the plain SIN projection; regrid it to that")
        ra, dec = np.radians(wcs.wcs.crval[:2]).tolist()
        found = Projection(
            PhaseCentre(ra, dec, self._frame(wcs.wcs)), wcs.wcs.crpix[1::-1] - 1, steps
        )
        # At the pole itself the standard's default turns by 180°, which no imager means.
        stated = "LONPOLE" in self.header or "PV1_3" in self.header
        return found.turned(math.radians(wcs.wcs.lonpole - 180)) if stated else found


@contextmanager
def open_planes(path: Path) -> Iterator[Planes]:
    """The first image in the file."""
    if not is_fits(path):
        raise AiriError(f"{path}: is not a FITS image")
    # Held by a stack, so that the caller's own errors are not blamed on this file.
    with closing(ExitStack()) as stack:
        yield Planes(path, first_image(path, stack.enter_context(open_fits(path, KIND))))
