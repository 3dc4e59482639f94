"""Where a Measurement Set's fields point, and what it says of its observation."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airi_lightning.errors import AiriError, AiriWarning
from airi_lightning.geometry.directions import FRAMES, PhaseCentre, converted, warn_of_no_position
from airi_lightning.instrument.dishes import Dishes
from airi_lightning.io.files import require_format
from airi_lightning.io.model_rows import alike
from airi_lightning.io.ms.tables import open_subtable, open_table, selected, subtable
from airi_lightning.io.output.ownership import CREATOR
from airi_lightning.io.sample_reading import require_frequencies
from airi_lightning.samples.records import DAY_SECONDS, Provenance, Scan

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
_LARGEST_FEED_OFFSET_RAD = 1e-4


def names_in(path: Path, listing: str, column: str = "NAME") -> dict[int, str]:
    with open_subtable(path, listing) as table:
        return dict(enumerate(name.strip() for name in table.getcol(column) or ()))


def antenna_names(path: Path) -> tuple[str, ...]:
    return tuple(name or str(number) for number, name in names_in(path, "ANTENNA").items())


def listed_only(ends: Iterable[NDArray[Any]], count: int) -> list[NDArray[np.int16]]:
    """With −1 for any antenna but the `count` that are listed."""
    return [np.where((end >= 0) & (end < count), end, -1).astype(np.int16) for end in ends]


def antennas_of(rows: Any, count: int) -> list[NDArray[np.int16]]:
    """Both ends of each row's baseline."""
    return listed_only(map(rows.getcol, ("ANTENNA1", "ANTENNA2")), count)


def bands_of(path: Path, descriptions: NDArray[Any]) -> dict[int, tuple[int, Any, list[int]]]:
    """By data description: the window, its frequencies, and the correlations."""
    found = {}
    with (
        open_subtable(path, "DATA_DESCRIPTION") as lookup,
        open_subtable(path, "SPECTRAL_WINDOW") as windows,
        open_subtable(path, "POLARIZATION") as feeds,
    ):
        for number in np.unique(descriptions).tolist():
            window = lookup.getcell("SPECTRAL_WINDOW_ID", number)
            require_frequencies(path, hertz := windows.getcell("CHAN_FREQ", window))
            codes = feeds.getcell("CORR_TYPE", lookup.getcell("POLARIZATION_ID", number))
            found[number] = window, hertz, codes.tolist()
    return found


def scans_in(path: Path, field: int | None = None) -> list[Scan]:
    """Of one field, or of all. A mosaic's scan is listed for each of its fields."""
    with open_table(path) as main:
        numbers, fields, seconds = map(main.getcol, ("SCAN_NUMBER", "FIELD_ID", "TIME"))
    own = np.flatnonzero(fields == field) if field is not None else np.arange(len(fields))
    scans = []
    for rows in (own[group] for group in alike(fields[own], numbers[own])):
        span = (float(end(seconds[rows])) / DAY_SECONDS for end in (np.min, np.max))
        scans.append(Scan(int(numbers[rows[0]]), int(fields[rows[0]]), *span))
    return scans


def dishes_of(path: Path, main: Any, rows: NDArray[Any], telescope: str) -> Dishes:
    """Those of the antennas in these rows."""
    with open_subtable(path, "ANTENNA") as antennas:
        count = len(antennas)
        sizes = antennas.getcol("DISH_DIAMETER") if count else np.zeros(0)
    if telescope == CREATOR and BEAM_KEYWORD in main.keywordnames():
        require_format(path, stored := main.getkeyword(BEAM_KEYWORD), BEAM_FORMAT, BEAM_VERSION)
        return Dishes(np.full(count, stored["dish_m"]))
    if len(np.unique(sizes)) > 1:
        with selected(main, rows) as part:
            ends = np.concatenate(antennas_of(part, count))
        sizes = sizes * (np.bincount(ends + 1, minlength=count + 1)[1:] > 0)
    return Dishes(sizes * (telescope != CREATOR))


def require_central_feeds(path: Path, shown: Path, main: Any) -> None:
    """ASKAP lists a whole footprint's centre as each beam's, and its hands hold half of I."""
    with open_subtable(path, "FEED") as feeds:
        rows = (n for n in range(len(feeds)) if feeds.iscelldefined("BEAM_OFFSET", n))
        # The receptors' mean, since a squint parts them without moving the beam.
        offsets = {n: np.hypot(*feeds.getcell("BEAM_OFFSET", n).mean(0)) for n in rows}
        far = [n for n, offset in offsets.items() if offset > _LARGEST_FEED_OFFSET_RAD]
        used = np.unique(main.getcol("FEED1")) if far else np.zeros(0)
        largest = max((offsets[n] for n in far if feeds.getcell("FEED_ID", n) in used), default=0)
    if largest:
        raise AiriError(
            f"{shown}: its beam lies {math.degrees(largest):.3g} deg from its field's position "
            "(FEED::BEAM_OFFSET), as ASKAP writes it; first run fix_ms on it (pip install fixms), "
            "which mends both the position and the flux scale"
        )


def _rest_frequency(path: Path, field: int, window: int) -> float | None:
    if not subtable(path, "SOURCE").is_dir():
        return None
    with open_subtable(path, "FIELD") as fields, open_subtable(path, "SOURCE") as sources:
        if "REST_FREQUENCY" not in sources.colnames() or not len(sources):
            return None
        ours = sources.getcol("SOURCE_ID") == fields.getcell("SOURCE_ID", field)
        ours &= np.isin(sources.getcol("SPECTRAL_WINDOW_ID"), (window, -1))
        rows = (int(r) for r in np.flatnonzero(ours) if sources.iscelldefined("REST_FREQUENCY", r))
        lines = (hertz for row in rows for hertz in sources.getcell("REST_FREQUENCY", row))
        return next((float(hertz) for hertz in lines if hertz > 0), None)


def line_of(path: Path, field: int, window: int) -> dict[str, Any]:
    """The `frame` and `rest_frequency_hz` of a window's channels."""
    with open_subtable(path, "SPECTRAL_WINDOW") as bands:
        frame = dict(enumerate(_SPECTRAL_FRAMES)).get(bands.getcell("MEAS_FREQ_REF", window))
    return {"frame": frame or "TOPOCENT", "rest_frequency_hz": _rest_frequency(path, field, window)}


def provenance_of(path: Path, main: Any, row: int, window: int, **known: Any) -> Provenance:
    with open_subtable(path, "ANTENNA") as antennas:
        positions = [*map(tuple, antennas.getcol("POSITION").tolist())] if len(antennas) else []
    line = line_of(path, main.getcell("FIELD_ID", row), window)
    known = {"spectral_frame": line.pop("frame"), **line, **known}
    telescopes = names_in(path, "OBSERVATION", "TELESCOPE_NAME")
    return Provenance(
        telescope=telescopes.get(main.getcell("OBSERVATION_ID", row), ""),
        site_m=next((p for p in positions if 6e6 < math.hypot(*p) < 7e6), None),
        stations_m=tuple(zip(antenna_names(path), positions, strict=True)),
        time_scale=main.getcolkeywords("TIME").get("MEASINFO", {}).get("Ref", "UTC"),
        **known,
    )


def _frame(fields: Any, column: str, number: int) -> str:
    info = fields.getcolkeywords(column).get("MEASINFO", {})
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


def _listed(fields: Any, column: str, number: int, mjd: float) -> PhaseCentre:
    terms = fields.getcell(column, number)[: fields.getcell("NUM_POLY", number) + 1]
    elapsed = mjd * DAY_SECONDS - fields.getcell("TIME", number)
    ra, dec = np.polynomial.polynomial.polyval(elapsed, terms).tolist()
    return PhaseCentre(ra, dec, _frame(fields, column, number))


def _ephemeris(path: Path, fields: Any, number: int) -> Path | None:
    listed = fields.getcell("EPHEMERIS_ID", number) if "EPHEMERIS_ID" in fields.colnames() else -1
    return min(subtable(path, "FIELD").glob(f"EPHEM{listed}_*"), default=None)


def phase_centre(path: Path, shown: Path, number: int, provenance: Provenance) -> PhaseCentre:
    """A moving target is placed where it was at the first sample."""
    mjd = provenance.start_mjd or 0.0
    with open_subtable(path, "FIELD") as fields:
        centre, table = _listed(fields, "PHASE_DIR", number, mjd), _ephemeris(path, fields, number)
    unset = centre.ra_rad == centre.dec_rad == 0
    if table and (position := _from_ephemeris(table, mjd)):
        ra, dec, frame = position  # PHASE_DIR is then an offset from it.
        centre = PhaseCentre(ra + centre.ra_rad / math.cos(dec), dec + centre.dec_rad, frame)
    elif unset and centre.frame in FRAMES and provenance.telescope != CREATOR:
        warn_of_no_position(shown)
    if centre.frame in FRAMES:
        return centre
    try:
        return _in_j2000(centre, provenance)
    except (RuntimeError, TypeError):
        message = f"its {centre.frame} position cannot be converted, so the images' is not J2000"
        warnings.warn(f"{shown}: {message}", AiriWarning, stacklevel=2)
        return centre


def pointing_centre(
    path: Path, number: int, provenance: Provenance, centre: PhaseCentre
) -> PhaseCentre:
    """Where the dishes pointed, in the frame of `centre`, which is the field's phase centre.

    Tools that shift the phases change PHASE_DIR, and leave the other directions as observed.
    """
    mjd = provenance.start_mjd or 0.0
    with open_subtable(path, "FIELD") as fields:
        columns = (c for c in ("DELAY_DIR", "REFERENCE_DIR") if fields.iscelldefined(c, number))
        listed = (_listed(fields, column, number, mjd) for column in columns)
        aim = next((each for each in listed if each.ra_rad or each.dec_rad), None)
        phased, moves = _listed(fields, "PHASE_DIR", number, mjd), _ephemeris(path, fields, number)
    if not aim or moves or centre.frame not in FRAMES or replace(aim, frame=phased.frame) == phased:
        return centre
    return converted(aim if aim.frame in FRAMES else _in_j2000(aim, provenance), centre.frame)[0]
