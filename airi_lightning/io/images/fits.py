"""FITS images: read as people save them, and written with WSClean's header conventions."""

import gzip
import io
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from textwrap import wrap
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from airi_lightning.errors import AiriError
from airi_lightning.geometry.directions import PhaseCentre, in_image_frame
from airi_lightning.geometry.grids import Beam, ImageGrid
from airi_lightning.io.files import PathLike, existing, reading
from airi_lightning.io.output.ownership import CREATOR, DATASUM_COMMENT
from airi_lightning.samples.records import NOMINAL_BANDWIDTH_HZ, Provenance
from airi_lightning.samples.selection import iso_time

STATUS_KEY = "AIRISTAT"  # How the run that made an image ended.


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
        with warnings.catch_warnings(action="ignore"):
            units = fits.open(path, lazy_load_hdus=False, ignore_missing_end=True)
        with units:
            where = units[-1].fileinfo()
            needed = where["datLoc"] + where["datSpan"] - 2879  # The last block's padding may lack.
            if not where["file"].compression and path.stat().st_size < needed:
                raise AiriError(f"{path}: the file is truncated")
            yield units


def first_image(path: Path, units: Any) -> Any:
    for unit in units:
        if unit.is_image and unit.header.get("NAXIS", 0) >= 2 and unit.header["NAXIS1"]:
            return unit  # Random groups have a first axis of no length.
    raise AiriError(f"{path}: holds no image")


def read_fits_image(path: PathLike) -> FitsImage:
    """The first image in the file, as a plane. Blanks become 0, and colour planes are averaged."""
    path = existing(path)
    with open_fits(path, "a FITS image") as units, warnings.catch_warnings(action="ignore"):
        unit = first_image(path, units)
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


def _card_text(text: str) -> str:
    """A header holds printable ASCII alone, so anything else is spelled as Python escapes it."""
    return "".join(c if " " <= c <= "~" else ascii(c)[1:-1] for c in text)


def _axis(number: int, name: str, pixel: float, value: float, step: float, unit: str) -> Any:
    values = name, float(pixel), float(value), float(step), unit
    keys = (f"{key}{number}" for key in ("CTYPE", "CRPIX", "CRVAL", "CDELT", "CUNIT"))
    return dict(zip(keys, values, strict=True))


def sky_cards(grid: ImageGrid, centre: PhaseCentre) -> dict[str, Any]:
    """The header's two celestial axes."""
    rows, columns = grid.shape
    centre, rotation = in_image_frame(centre)
    cell, ra, dec = map(math.degrees, (grid.cell_rad, centre.ra_rad % math.tau, centre.dec_rad))
    names = ("GLON-SIN", "GLAT-SIN") if centre.frame == "GALACTIC" else ("RA---SIN", "DEC--SIN")
    cards = _axis(1, names[0], columns // 2 + 1, ra, -cell, "deg")
    cards |= _axis(2, names[1], rows // 2 + 1, dec, cell, "deg")
    cards["LONPOLE"] = 180 + math.degrees(rotation)
    if centre.frame == "J2000":
        cards.update(RADESYS="FK5", EQUINOX=2000.0, OBSRA=ra, OBSDEC=dec)
    elif centre.frame == "ICRS":
        cards.update(RADESYS="ICRS", OBSRA=ra, OBSDEC=dec)
    elif centre.frame != "GALACTIC":
        cards["COMMENT"] = f"The phase centre is in the data's own frame, {centre.frame!a}."
    return cards


def _observation_cards(frequency_hz: float, known: Provenance) -> dict[str, Any]:
    cards: dict[str, Any] = {}
    if frequency_hz > 0:
        low, high = known.band_hz or (0, 0)
        cards |= _axis(3, "FREQ", 1, frequency_hz, high - low or NOMINAL_BANDWIDTH_HZ, "Hz")
        cards |= _axis(4, "STOKES", 1, 1, 1, "")
        cards["SPECSYS"] = _card_text(known.spectral_frame)
    for key, text in (("OBJECT", known.target), ("TELESCOP", known.telescope)):
        cards[key] = _card_text(text) or "UNKNOWN"
    if date := iso_time(known.start_mjd or 0):
        cards.update({"DATE-OBS": date, "MJD-OBS": known.start_mjd, "TIMESYS": known.time_scale})
    if known.site_m:
        cards.update(zip(("OBSGEO-X", "OBSGEO-Y", "OBSGEO-Z"), known.site_m, strict=True))
    return cards


def write_fits_image(
    path: Path,
    pixels: NDArray[np.floating],
    unit: str,
    grid: ImageGrid,
    centre: PhaseCentre,
    frequency_hz: float,
    beam: Beam | None = None,
    provenance: Provenance | None = None,
    history: Iterable[str] = (),
    texts: Mapping[str, str] | None = None,
) -> None:
    """Four axes, as WSClean writes, or the sky's two alone if the frequency is not known.

    A stack of `pixels` is of I, Q, U and perhaps V.
    """
    planes = pixels.astype(np.float32)
    image = fits.PrimaryHDU(
        planes.reshape(-1, 1, *planes.shape[-2:]) if frequency_hz > 0 else planes
    )
    cards: dict[str, Any] = {"BUNIT": unit, "BTYPE": "Intensity", "ORIGIN": CREATOR}
    cards |= sky_cards(grid, centre) | _observation_cards(frequency_hz, provenance or Provenance())
    cards |= {"POLCCONV": "IAU"} if planes.ndim > 2 else {}
    if provenance and provenance.pointing and "OBSRA" in cards:
        aimed = sky_cards(grid, provenance.pointing)
        cards.update(OBSRA=aimed["OBSRA"], OBSDEC=aimed["OBSDEC"])
    if beam:
        angles = map(math.degrees, (beam.major_rad, beam.minor_rad, beam.angle_rad))
        cards.update(zip(("BMAJ", "BMIN", "BPA"), angles, strict=True))
    cards |= {key: _card_text(text) for key, text in (texts or {}).items()}
    lines = (
        part for line in history for part in wrap(_card_text(line), 72, break_on_hyphens=False)
    )
    image.header.extend([*cards.items(), *(("HISTORY", line) for line in lines)])
    write_unit(path, image)


def write_unit(path: Path, image: fits.PrimaryHDU) -> None:
    image.add_datasum(DATASUM_COMMENT)
    content = io.BytesIO()  # Astropy hides the cause when a write fails.
    image.writeto(content)
    Path(path).write_bytes(content.getbuffer())
