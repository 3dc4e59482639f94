"""Small Measurement Sets and UVFITS files, written by casacore and astropy alone."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

C = 299_792_458.0
MJD = 60_000  # 2023-02-25.
SITE = (5109243.25, 2006797.75, -3239112.5)
FREQUENCIES = [np.array([3, 2, 1]) * C, np.array([5, 6]) * C]  # Descending, and of unequal size.


def editing(path):
    return pytest.importorskip("casacore.tables").table(str(path), readonly=False, ack=False)


def change(path, column, where, value):
    with editing(path) as opened:
        values = opened.getcol(column)
        values[where] = value
        opened.putcol(column, values)


def put(table, row, **cells):
    table.addrows(max(0, row + 1 - table.nrows()))
    for name, value in cells.items():
        table.putcell(name, row, value)


def make_ms(rows, codes=(9, 10, 11, 12), extra=(), name="test.ms", fields=None, frame="J2000"):
    """Data description 0 is window 1, and 1 is window 0. XX is 3 with weight 1; YY 1 with 3."""
    tables = pytest.importorskip("casacore.tables")
    columns = [
        tables.makearrcoldesc(key, 0, ndim=2, valuetype="complex" if "DATA" in key else "float")
        for key in ("DATA", *extra)
    ]
    with tables.default_ms(name, tables.maketabdesc(columns)) as main:
        for number, changes in enumerate(rows):
            shape = (len(FREQUENCIES[1 - changes.get("DATA_DESC_ID", 0)]), len(codes))
            cells = {
                "ANTENNA2": 1,
                "TIME": MJD * 86400.0,
                "UVW": np.array([1.0, 2, 3]),
                "DATA": np.ones(shape, complex) * [{9: 3, 12: 1}.get(c, np.nan) for c in codes],
                "FLAG": np.zeros(shape, bool),
                "WEIGHT": np.array([{9: 1.0, 12: 3.0}.get(c, 0.0) for c in codes]),
                "SIGMA": np.full(len(codes), 0.5),
            }
            put(main, number, **cells | changes)
    fields = fields or [("a", 0, 0.5), ("b", 1, 0.5)]
    for subtable, entries in {
        "ANTENNA": [{"NAME": n, "POSITION": np.array(SITE)} for n in ("ea01", "ea02", "ea03", "7")],
        "OBSERVATION": [{"TELESCOPE_NAME": "MeerKAT"}],
        "SPECTRAL_WINDOW": [
            {"CHAN_FREQ": f, "CHAN_WIDTH": np.full(len(f), C), "MEAS_FREQ_REF": 1}
            for f in FREQUENCIES
        ],
        "DATA_DESCRIPTION": [{"SPECTRAL_WINDOW_ID": 1}, {"SPECTRAL_WINDOW_ID": 0}],
        "POLARIZATION": [{"CORR_TYPE": np.array(codes)}],
        "FIELD": [{"NAME": n, "PHASE_DIR": np.array([at], float)} for n, *at in fields],
    }.items():
        with editing(f"{name}/{subtable}") as table:
            for number, cells in enumerate(entries):
                put(table, number, **cells)
    with editing(f"{name}/FIELD") as table:
        table.putcolkeyword("PHASE_DIR", "MEASINFO", {"type": "direction", "Ref": frame})
    return name


def table(name, **columns):
    formats = {"f": "D", "i": "J", "b": "X"}
    made = [
        fits.Column(key, f"{np.size(v[0])}{formats[np.asarray(v).dtype.kind]}", array=v)
        if not isinstance(v[0], str)
        else fits.Column(key, "8A", array=v)
        for key, v in columns.items()
    ]
    return fits.BinTableHDU.from_columns(made, name=name)


def make_uvfits(parameters=(), axes=None, extensions=(), cell=(2, 1, 4), header=()):
    """Rows, two by default, whose u is one second: in wavelengths it reads as the frequency."""
    axes = {"COMPLEX": (len(cell), 1, 1, 1), "STOKES": (2, -1, 1, -1), "FREQ": (3, 100, 1, 10)} | (
        axes or {}
    )
    named = {"BASELINE": [258, 259]} | dict(parameters)
    ones = np.ones(len(named["BASELINE"]))
    named = {"UU": ones, "VV": 0 * ones, "WW": 0 * ones} | named
    data = np.ones((len(ones), *[axis[0] for axis in reversed(axes.values())])) * cell
    names = [name.rstrip("+") for name in named]
    values = [np.array(v, float) for v in named.values()]
    unit = fits.GroupsHDU(fits.GroupData(data, parnames=list(named), pardata=values, bitpix=-32))
    for number, (name, (_, value, pixel, step)) in enumerate(axes.items(), 2):
        cards = {"CTYPE": name, "CRVAL": value, "CRPIX": pixel, "CDELT": step}
        unit.header.update({f"{key}{number}": card for key, card in cards.items()})
    unit.header.update(header)
    fits.HDUList([unit, *extensions]).writeto("test.uvfits", overwrite=True)
    raw = Path("test.uvfits").read_bytes()
    for given, name in zip(named, names, strict=True):  # Astropy merges parameters of one name.
        raw = raw.replace(f"'{given:8}'".encode(), f"'{name:8}'".encode())
    Path("test.uvfits").write_bytes(raw)
    return "test.uvfits"
