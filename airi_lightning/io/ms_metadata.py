"""Where a Measurement Set's fields point, and what it says of its observation."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airi_lightning.errors import AiriWarning
from airi_lightning.io.directions import FRAMES, warn_of_no_position
from airi_lightning.io.files import require_format
from airi_lightning.io.ownership import CREATOR
from airi_lightning.io.tables import open_table
from airi_lightning.records import DAY_SECONDS, PhaseCentre, Provenance

# Marks a simulation that was seen through a primary beam.
BEAM_KEYWORD, BEAM_FORMAT, BEAM_VERSION = "AIRI_BEAM", "airi-beam", 1
_SPECTRAL_FRAMES = [
    "SOURCE",
    "LSRK",
    "LSRD",
    "BARYCENT",
    "GEOCENTR",
    "TOPOCENT",
    "GALACTOC",
    "LOCALGRP",
    "CMBDIPOL",
]
# casacore's numbers for the frames, which a table need not repeat.
_DIRECTION_CODES = {0: "J2000", 3: "APP", 4: "B1950", 5: "B1950_VLA", 8: "GALACTIC", 21: "ICRS"}


def names_in(path: Path, subtable: str, column: str = "NAME") -> dict[int, str]:
    with open_table(path / subtable) as table:
        return dict(enumerate(name.strip() for name in table.getcol(column) or ()))


def dish_of(path: Path, main: Any, rows: NDArray[Any], telescope: str) -> float | None:
    """The median diameter of the antennas in these rows, in metres."""
    if telescope == CREATOR:
        if BEAM_KEYWORD not in main.keywordnames():
            return None
        require_format(path, stored := main.getkeyword(BEAM_KEYWORD), BEAM_FORMAT, BEAM_VERSION)
        return float(stored["dish_m"])
    with open_table(path / "ANTENNA") as antennas, main.selectrows(rows) as part:
        used = np.union1d(part.getcol("ANTENNA1"), part.getcol("ANTENNA2"))
        sizes = [antennas.getcell("DISH_DIAMETER", int(n)) for n in used if 0 <= n < len(antennas)]
    sizes = [size for size in sizes if 0 < size < math.inf]
    return float(np.median(sizes)) if sizes else None


def _rest_frequency(path: Path, field: int, window: int) -> float | None:
    if not (path / "SOURCE").is_dir():
        return None
    with open_table(path / "FIELD") as fields, open_table(path / "SOURCE") as sources:
        if "REST_FREQUENCY" not in sources.colnames() or not len(sources):
            return None
        ours = sources.getcol("SOURCE_ID") == fields.getcell("SOURCE_ID", field)
        ours &= np.isin(sources.getcol("SPECTRAL_WINDOW_ID"), (window, -1))
        rows = (int(r) for r in np.flatnonzero(ours) if sources.iscelldefined("REST_FREQUENCY", r))
        lines = (hertz for row in rows for hertz in sources.getcell("REST_FREQUENCY", row))
        return next((float(hertz) for hertz in lines if hertz > 0), None)


def provenance_of(path: Path, main: Any, row: int, window: int, **known: Any) -> Provenance:
    with open_table(path / "ANTENNA") as antennas, open_table(path / "SPECTRAL_WINDOW") as bands:
        positions = antennas.getcol("POSITION") if antennas.nrows() else []
        frame = dict(enumerate(_SPECTRAL_FRAMES)).get(bands.getcell("MEAS_FREQ_REF", window))
    telescopes = names_in(path, "OBSERVATION", "TELESCOPE_NAME")
    return Provenance(
        telescope=telescopes.get(main.getcell("OBSERVATION_ID", row), ""),
        site_m=next((tuple(p.tolist()) for p in positions if 6e6 < np.linalg.norm(p) < 7e6), None),
        time_scale=main.getcolkeywords("TIME").get("MEASINFO", {}).get("Ref", "UTC"),
        spectral_frame=frame or "TOPOCENT",
        rest_frequency_hz=_rest_frequency(path, main.getcell("FIELD_ID", row), window),
        **known,
    )


def _frame(fields: Any, number: int) -> str:
    info = fields.getcolkeywords("PHASE_DIR").get("MEASINFO", {})
    if "VarRefCol" not in info:
        return str(info.get("Ref", "J2000"))
    code = fields.getcell(info["VarRefCol"], number)
    listed = dict(zip(info.get("TabRefCodes", []), info.get("TabRefTypes", []), strict=True))
    return code if isinstance(code, str) else (listed or _DIRECTION_CODES).get(code, str(code))


def _from_ephemeris(table: Path, mjd: float) -> tuple[float, float, str] | None:
    with open_table(table) as rows:
        days, ra, dec = map(rows.getcol, ("MJD", "RA", "DEC"))
        system = str(rows.getkeywords().get("posrefsys", "APP")).upper()
    if not days[0] <= mjd <= days[-1]:
        return None
    names = [name for name in ("J2000", "B1950", "TOPO", "APP") if name in system]
    ra, dec = (np.interp(mjd, days, np.unwrap(np.radians(angles))) for angles in (ra, dec))
    return ra, dec, names[0] if names else "ICRS"


def _in_j2000(centre: PhaseCentre, provenance: Provenance) -> PhaseCentre:
    """For frames that depend on the time and place, such as APP, AZEL or a planet's name."""
    from casacore.measures import measures
    from casacore.quanta import quantity

    converter = measures()
    converter.do_frame(converter.epoch(provenance.time_scale, quantity(provenance.start_mjd, "d")))
    if provenance.site_m:
        converter.do_frame(converter.position("ITRF", *(f"{x!r}m" for x in provenance.site_m)))
    given = converter.direction(centre.frame, f"{centre.ra_rad!r}rad", f"{centre.dec_rad!r}rad")
    found = converter.measure(given, "J2000")
    return PhaseCentre(found["m0"]["value"], found["m1"]["value"])


def phase_centre(path: Path, shown: Path, number: int, provenance: Provenance) -> PhaseCentre:
    """A moving target is placed where it was at the first sample."""
    mjd = provenance.start_mjd or 0.0
    with open_table(path / "FIELD") as fields:
        elapsed = mjd * DAY_SECONDS - fields.getcell("TIME", number)
        terms = fields.getcell("PHASE_DIR", number)[: fields.getcell("NUM_POLY", number) + 1]
        ra, dec = np.polynomial.polynomial.polyval(elapsed, terms)
        frame = _frame(fields, number)
        listed = "EPHEMERIS_ID" in fields.colnames()
        ephemeris = fields.getcell("EPHEMERIS_ID", number) if listed else -1
    tables = sorted((path / "FIELD").glob(f"EPHEM{ephemeris}_*"))
    if tables and (position := _from_ephemeris(tables[0], mjd)):
        # PHASE_DIR is then an offset from the ephemeris.
        ra, dec, frame = position[0] + ra / math.cos(position[1]), position[1] + dec, position[2]
    elif ra == dec == 0 and frame in FRAMES and provenance.telescope != CREATOR:
        warn_of_no_position(shown)
    centre = PhaseCentre(float(ra), float(dec), frame)
    if frame in FRAMES:
        return centre
    try:
        return _in_j2000(centre, provenance)
    except (RuntimeError, TypeError):
        message = f"{shown}: its {frame} position cannot be converted, so the images' is not J2000"
        warnings.warn(message, AiriWarning, stacklevel=2)
        return centre
