"""A catalogue's files: an ECSV table, and DS9 regions."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airi_lightning.geometry.grids import ARCSEC, Beam
from airi_lightning.io.files import reading, require_format

Columns = dict[str, NDArray[Any]]

FORMAT, VERSION = "airi-sources", 1
SOURCE_FILES = TABLE_FILE, REGIONS_FILE = "sources.ecsv", "sources.reg"
_UNITS = {"deg": "deg", "arcsec": "arcsec", "jy": "Jy", "hz": "Hz"}
_RADIUS = 1.3  # In full widths under the beam. It encloses 99% of a Gaussian.


def _unit(name: str) -> str | None:
    return "Jy/beam" if name.startswith(("peak", "rms")) else _UNITS.get(name.split("_")[-1])


def _ellipses(columns: Columns, beam: Beam) -> list[str]:
    """Each source's shape under the beam. DS9's angles run from west to north."""

    def matrix(major: Any, minor: Any, angle: Any) -> Any:
        axes = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        return np.einsum("ik...,k...,jk...->...ij", axes, np.square([major, minor]), axes)

    angles = np.radians(np.nan_to_num(columns["angle_deg"]))
    own = matrix(columns["major_arcsec"], columns["minor_arcsec"], angles)
    blur = matrix(beam.major_rad / ARCSEC, beam.minor_rad / ARCSEC, beam.angle_rad)
    squares, axes = np.linalg.eigh(own + blur)
    turned = (np.degrees(np.arctan2(axes[:, 1, 1], axes[:, 0, 1])) + 90) % 180
    rows = np.c_[columns["ra_deg"], columns["dec_deg"], _RADIUS * np.sqrt(squares[:, ::-1]), turned]
    digits = max(math.ceil(-math.log10(math.degrees(beam.minor_rad))) + 3, 1)
    return [
        f'ellipse({ra:.{digits}f},{dec:.{digits}f},{major:.{digits - 3}f}",{minor:.{digits - 3}f}",'
        f"{angle:.1f}) # text={{{number}}}"
        for number, (ra, dec, major, minor, angle) in enumerate(rows.tolist(), 1)
    ]


def write_sources(folder: Path, columns: Columns, beam: Beam, meta: Mapping[str, Any]) -> None:
    """`meta` has the coordinates' `frame`, and whatever else the table's header should hold."""
    from astropy.table import Table  # Slow to load, and not needed at start-up.

    columns = {"id": 1 + np.arange(len(columns["ra_deg"]))} | {
        name: values
        if name in ("ra_deg", "dec_deg", "frequency_hz") or values.dtype.kind != "f"
        else values.astype(np.float32)
        for name, values in columns.items()
        if name != "id"
    }
    units = {name: unit for name in columns if (unit := _unit(name))}
    table = Table(columns, units=units, meta={"format": FORMAT, "version": VERSION, **meta})
    table.write(folder / TABLE_FILE, format="ascii.ecsv")
    heading = ["# Region file format: DS9 version 4.1", f"# format: {FORMAT}, version: {VERSION}"]
    lines = [*heading, "icrs" if meta["frame"] == "ICRS" else "fk5", *_ellipses(columns, beam)]
    (folder / REGIONS_FILE).write_text("\n".join(lines) + "\n", encoding="ascii")


def read_sources(folder: Path) -> tuple[Columns, dict[str, Any]]:
    from astropy.table import Table

    with reading(path := folder / TABLE_FILE, FORMAT):
        table = Table.read(path, format="ascii.ecsv")
    require_format(path, table.meta, FORMAT, VERSION)
    return {name: np.array(table[name]) for name in table.colnames}, dict(table.meta)
