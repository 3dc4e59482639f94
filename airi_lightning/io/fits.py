"""FITS images: read as people save them, and written with WSClean's header conventions."""

import gzip
import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from airi_lightning.errors import AiriError
from airi_lightning.io.files import PathLike, existing, reading
from airi_lightning.records import Beam, ImageGrid, PhaseCentre

_B1950_EPOCHS = {"B1950": "J2000", "B1950_VLA": "B1979.9"}  # As casacore takes them.


class FitsImage(NamedTuple):
    pixels: NDArray[np.float32]
    header: Any


def open_bytes(path: Path) -> io.BufferedIOBase:
    """The file's content, decompressed if it is gzipped."""
    with path.open("rb") as file:
        compressed = file.read(2) == b"\x1f\x8b"
    return gzip.GzipFile(path) if compressed else path.open("rb")


def is_fits(path: Path) -> bool:
    if not path.is_file():
        return False
    with reading(path, "FITS"), open_bytes(path) as file:
        return file.read(6) == b"SIMPLE"


@contextmanager
def open_fits(path: Path, kind: str) -> Iterator[Any]:
    """Tolerates malformed cards, which real files have, and refuses missing data."""
    with reading(path, kind):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            units = fits.open(path, lazy_load_hdus=False, ignore_missing_end=True)
        with units:
            where = units[-1].fileinfo()
            needed = where["datLoc"] + where["datSpan"] - 2879  # The last block's padding may lack.
            if not where["file"].compression and path.stat().st_size < needed:
                raise AiriError(f"{path}: the file is truncated")
            yield units


def read_fits_image(path: PathLike) -> FitsImage:
    """The first image in the file, as a plane. Blanks become 0, and colour planes are averaged."""
    path = existing(path)
    with open_fits(path, "a FITS image") as units, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        images = (u for u in units if u.is_image and not isinstance(u, fits.GroupsHDU))
        unit = next((u for u in images if u.header.get("NAXIS", 0) >= 2), None)
        if unit is None:
            raise AiriError(f"{path}: holds no image")
        pixels, header = np.array(unit.data, np.float32), unit.header.copy()
    pixels = np.nan_to_num(pixels, posinf=0, neginf=0)
    for axis in range(pixels.ndim, 2, -1):
        name, planes = str(header.get(f"CTYPE{axis}", "")).strip(), len(pixels)
        if planes == 1 or (name == "STOKES" and header.get(f"CRVAL{axis}", 1) == 1):
            pixels = pixels[0]
        elif planes == 3 and name in ("", "RGB"):
            pixels = pixels.mean(0)
        else:
            raise AiriError(f"{path}: is a cube of {planes} planes; save the one plane to use")
    return FitsImage(np.ascontiguousarray(pixels), header)


def _precessed(centre: PhaseCentre) -> tuple[PhaseCentre, float]:
    """A B1950 centre in J2000, and the position angle there of B1950's north, in degrees."""
    if centre.frame not in _B1950_EPOCHS:
        return centre, 0.0
    from astropy.coordinates import SkyCoord

    north = min(centre.dec_rad + 1e-5, math.pi / 2)
    old = {"frame": "fk4", "obstime": _B1950_EPOCHS[centre.frame], "unit": "rad"}
    here, above = SkyCoord([centre.ra_rad] * 2, [centre.dec_rad, north], **old).transform_to("fk5")
    angle = math.remainder(here.position_angle(above).deg, 360)
    return PhaseCentre(here.ra.rad, here.dec.rad), angle


def write_fits_image(
    path: Path,
    pixels: NDArray[np.floating],
    unit: str,
    grid: ImageGrid,
    centre: PhaseCentre,
    frequency_hz: float,
    beam: Beam | None = None,
) -> None:
    rows, columns = grid.shape
    centre, rotation = _precessed(centre)
    cell = math.degrees(grid.cell_rad)
    names = ("GLON-SIN", "GLAT-SIN") if centre.frame == "GALACTIC" else ("RA---SIN", "DEC--SIN")
    axes = [
        (names[0], columns // 2 + 1, math.degrees(centre.ra_rad) % 360, -cell, "deg"),
        (names[1], rows // 2 + 1, math.degrees(centre.dec_rad), cell, "deg"),
        ("FREQ", 1, frequency_hz, 1.0, "Hz"),
        ("STOKES", 1, 1.0, 1.0, ""),
    ]
    image = fits.PrimaryHDU(pixels.astype(np.float32)[None, None])
    header = image.header
    header.update(BUNIT=unit, BTYPE="Intensity", ORIGIN="airi-lightning", LONPOLE=180 + rotation)
    for number, values in enumerate(axes, 1):
        for key, value in zip(("CTYPE", "CRPIX", "CRVAL", "CDELT", "CUNIT"), values, strict=True):
            header[f"{key}{number}"] = value
    if centre.frame == "J2000":
        header.update(RADESYS="FK5", EQUINOX=2000.0)
    elif centre.frame == "ICRS":
        header["RADESYS"] = "ICRS"
    elif centre.frame != "GALACTIC":
        header["COMMENT"] = f"The phase centre is in the data's own frame, {centre.frame!a}."
    if beam:
        angles = map(math.degrees, (beam.major_rad, beam.minor_rad, beam.angle_rad))
        header.update(zip(("BMAJ", "BMIN", "BPA"), angles, strict=True))
    image.writeto(path)
