"""Reading Measurement Sets, through python-casacore."""

import tarfile
import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from airi_lightning.errors import AiriError
from airi_lightning.io.files import reading, require_format
from airi_lightning.io.samples import (
    Array,
    Selection,
    choose,
    chunk_reader,
    parallel_hands,
    stokes_i,
)
from airi_lightning.records import (
    CHUNK,
    SPEED_OF_LIGHT,
    ImageGrid,
    Observation,
    PhaseCentre,
    Visibilities,
)

KIND = "a Measurement Set"
GRID_KEYWORD, GRID_FORMAT, GRID_VERSION = "AIRI_GRID", "airi-grid", 1
_HANDS = [(5, 8), (9, 12)]  # RR and LL; XX and YY.


def casacore_tables() -> Any:
    try:
        from casacore import tables
    except ImportError as error:
        raise AiriError(
            "Measurement Sets need python-casacore; install it, or use UVFITS"
        ) from error
    return tables


def _open(path: Path) -> Any:
    return casacore_tables().table(str(path), ack=False, lockoptions="autonoread")


@dataclass(frozen=True)
class _Window:
    """The rows of one data description. Shapes differ between them, so each is read apart."""

    rows: Array
    channels: list[int]
    frequencies_hz: Array
    hands: list[int]
    weight_column: str
    samples_per_row: int


def _weight_column(table: Any, row: int, data_column: str) -> str:
    """SIGMA belongs to DATA, and WEIGHT follows CORRECTED_DATA once there is one."""
    names = table.colnames()
    stem = "SIGMA" if data_column == "DATA" and "CORRECTED_DATA" in names else "WEIGHT"
    spectrum = f"{stem}_SPECTRUM"
    return spectrum if spectrum in names and table.iscelldefined(spectrum, row) else stem


def _field(path: Path, ids: Array, selection: Selection) -> tuple[int, str, PhaseCentre]:
    with _open(path / "FIELD") as fields:
        names = {int(n): fields.getcell("NAME", int(n)) for n in np.unique(ids)}
        number = selection.choose_field(path, names)
        ra, dec = fields.getcell("PHASE_DIR", number)[0]
        info = fields.getcolkeywords("PHASE_DIR").get("MEASINFO", {})
        frame = info.get("Ref", "J2000")
        if "VarRefCol" in info:
            code = fields.getcell(info["VarRefCol"], number)
            frames = dict(
                zip(info.get("TabRefCodes", []), info.get("TabRefTypes", []), strict=True)
            )
            frame = code if isinstance(code, str) else frames.get(code, frame)
    return number, names[number], PhaseCentre(float(ra), float(dec), frame)


def _windows(
    path: Path, table: Any, in_field: Array, column: str, selection: Selection
) -> list[_Window]:
    descriptions = table.getcol("DATA_DESC_ID")
    with _open(path / "DATA_DESCRIPTION") as lookup:
        spectral, polarisation = map(lookup.getcol, ("SPECTRAL_WINDOW_ID", "POLARIZATION_ID"))
    used = np.unique(descriptions[in_field])
    chosen = choose(path, "window", selection.windows, spectral[used].tolist())
    windows = []
    with _open(path / "SPECTRAL_WINDOW") as bands, _open(path / "POLARIZATION") as feeds:
        grids = {n: bands.getcell("CHAN_FREQ", n) for n in chosen}
        wanted = choose(path, "channel", selection.channels, range(max(map(len, grids.values()))))
        for description in (d for d in used if spectral[d] in chosen):
            frequencies = grids[spectral[description]]
            codes = feeds.getcell("CORR_TYPE", int(polarisation[description])).tolist()
            channels = [channel for channel in wanted if channel < len(frequencies)]
            rows = np.flatnonzero(in_field & (descriptions == description))
            weights = _weight_column(table, int(rows[0]), column)
            hands, size = parallel_hands(path, codes, _HANDS), len(frequencies) * len(codes)
            if channels:
                windows.append(_Window(rows, channels, frequencies[channels], hands, weights, size))
    return windows


def _block(
    part: Any, window: _Window, column: str, selection: Selection, dropped: Counter[str]
) -> Visibilities:
    def cube(name: str) -> Array:
        values = part.getcol(name)
        values = values[:, window.channels] if values.ndim == 3 else values[:, None]
        return values[..., window.hands]

    weights = cube(window.weight_column)
    if window.weight_column.startswith("SIGMA"):
        with np.errstate(divide="ignore"):
            weights = np.where(weights > 0, weights.astype(np.float64) ** -2, 0)
    uvw = part.getcol("UVW")[:, None] * (window.frequencies_hz / SPEED_OF_LIGHT)[:, None]
    flags = cube("FLAG") | part.getcol("FLAG_ROW")[:, None, None]
    own = (part.getcol("ANTENNA1") == part.getcol("ANTENNA2"))[:, None]
    return stokes_i(uvw, cube(column), selection.hand_weights(weights), flags, own, dropped)


def read_ms(path: Path, selection: Selection) -> Observation:
    selection.refuse(path, "frequency_hz")
    with reading(path, KIND), _open(path) as table:
        if not table.nrows():
            raise AiriError(f"{path}: the Measurement Set has no rows")
        available = [name for name in table.colnames() if name.endswith("DATA")]
        corrected = "CORRECTED_DATA" in available and table.iscelldefined("CORRECTED_DATA", 0)
        column = selection.column or ("CORRECTED_DATA" if corrected else "DATA")
        if column not in table.colnames():
            raise AiriError(f"{path}: has no column {column}; it has {', '.join(available)}")
        ids = table.getcol("FIELD_ID")
        number, name, centre = _field(path, ids, selection)
        windows = _windows(path, table, ids == number, column, selection)
        grid = None
        if GRID_KEYWORD in table.keywordnames():
            stored = table.getkeyword(GRID_KEYWORD)
            require_format(path, stored, GRID_FORMAT, GRID_VERSION)
            grid = ImageGrid((stored["rows"], stored["columns"]), stored["cell_rad"])

    def blocks(dropped: Counter[str]) -> Iterator[Visibilities]:
        with _open(path) as table:
            for window in windows:
                step = max(1, min(CHUNK // 4, CHUNK // window.samples_per_row))
                for start in range(0, len(window.rows), step):
                    with table.selectrows(window.rows[start : start + step]) as part:
                        yield _block(part, window, column, selection, dropped)

    chunks, dropped = chunk_reader(path, KIND, blocks)
    frequencies = np.concatenate([window.frequencies_hz for window in windows])
    weights = " and ".join(sorted({window.weight_column for window in windows}))
    note = (
        f"{path.name}: field {number} ({name}), {column} weighted by {weights}, "
        f"{len(frequencies)} channel(s) in {len(windows)} window(s)"
    )
    return Observation(chunks, float(frequencies.mean()), centre, grid, (note,), dropped)


def read_packed_ms(path: Path, selection: Selection) -> Observation:
    """A tar archive of one Measurement Set, unpacked for as long as the observation lives."""
    scratch = tempfile.TemporaryDirectory(prefix="airi-")
    with reading(path, "a tar archive"), tarfile.open(path) as archive:
        archive.extractall(scratch.name, filter="data")
    found = [table.parent for table in Path(scratch.name).rglob("DATA_DESCRIPTION")]
    if len(found) != 1:
        raise AiriError(f"{path}: holds {len(found)} Measurement Sets; it must hold one")
    try:
        observation = read_ms(found[0], selection)
    except AiriError as error:
        raise AiriError(str(error).replace(str(found[0]), str(path))) from error

    def chunks(_alive: object = scratch) -> Iterator[Visibilities]:
        return observation.chunks()

    return replace(observation, chunks=chunks)
