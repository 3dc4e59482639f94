"""Stacking FITS images into a cube, a plane at a time."""

import io
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from airi_lightning.geometry.grids import ARCSEC, Beam

_BLOCK_BYTES = 2880
_BEAM_KEYS = "BMAJ", "BMIN", "BPA"
_UNITS = {"JY/BEAM": "Jy/beam", "JY/PIXEL": "Jy/pixel"}  # As astropy's parser spells them.


def _beam_table(beams: Sequence[Beam], stokes: int) -> bytes:
    """CASA's convention, which spectral-cube and CARTA follow."""
    major, minor, angle = np.array(
        [(b.major_rad, b.minor_rad, b.angle_rad) for b in beams] * stokes
    ).T
    parameters, channels = np.indices((stokes, len(beams))).reshape(2, -1)
    columns = [
        fits.Column("BMAJ", "E", "arcsec", array=major / ARCSEC),
        fits.Column("BMIN", "E", "arcsec", array=minor / ARCSEC),
        fits.Column("BPA", "E", "deg", array=np.degrees(angle)),
        fits.Column("CHAN", "J", array=channels),
        fits.Column("POL", "J", array=parameters),
    ]
    table = fits.BinTableHDU.from_columns(columns, name="BEAMS")
    table.header.update(EXTVER=1, NCHAN=len(beams), NPOL=stokes)
    content = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), table]).writeto(content)
    return content.getvalue()[_BLOCK_BYTES:]


def write_fits_cube(
    path: Path,
    header: Any,
    cards: Mapping[str, Any],
    planes: Iterable[NDArray[np.floating]],
    beams: Sequence[Beam],
) -> None:
    """`header` is that of one plane, and `cards` has what differs. There is a beam for each plane.

    They are written only if the planes have one, and as a table only if they differ. `planes`
    has every frequency of one Stokes parameter before the next.
    """
    header = header.copy()
    header.update(cards, NAXIS3=len(beams), BUNIT=_UNITS.get(header["BUNIT"], header["BUNIT"]))
    tabulated = "BMAJ" in header and len(set(beams)) > 1
    if tabulated:
        for key in _BEAM_KEYS:
            del header[key]
        header["CASAMBM"] = True
        header.set("EXTEND", True, after="NAXIS4")
    total = 0
    with path.open("wb") as file:
        file.write(header.tostring().encode())
        for plane in planes:
            stored = np.ascontiguousarray(plane, ">f4")
            total += int(stored.view(">u4").sum(dtype=np.uint64))
            file.write(stored.data)
        file.write(bytes(-file.tell() % _BLOCK_BYTES))
        if tabulated:
            file.write(_beam_table(beams, header["NAXIS4"]))
        # FITS adds the words in ones' complement.
        header["DATASUM"] = str(total and (total - 1) % 0xFFFFFFFF + 1)
        file.seek(0)
        file.write(header.tostring().encode())
