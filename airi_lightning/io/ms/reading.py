"""Reading Measurement Sets, through python-casacore."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from airi_lightning.errors import AiriError
from airi_lightning.geometry.directions import SPEED_OF_LIGHT
from airi_lightning.geometry.grids import ImageGrid
from airi_lightning.instrument.dishes import Dishes
from airi_lightning.io.files import reading, require_format
from airi_lightning.io.joining import joined
from airi_lightning.io.ms.metadata import (
    antenna_names,
    dishes_of,
    line_of,
    listed_only,
    names_in,
    phase_centre,
    pointing_centre,
    provenance_of,
    require_central_feeds,
    scans_in,
)
from airi_lightning.io.ms.tables import open_subtable, open_table, selected
from airi_lightning.io.sample_reading import (
    Array,
    chunk_reader,
    hands_among,
    listed_channels,
    note_on_hands,
    require_frequencies,
    shared_correlations,
    spectral_facts,
    stokes_i_alone,
    usable_samples,
)
from airi_lightning.samples.records import CHUNK, DAY_SECONDS, Observation, Visibilities
from airi_lightning.samples.selection import RowFilter, Selection, choose, iso_time

KIND = "a Measurement Set"
GRID_KEYWORD, GRID_FORMAT, GRID_VERSION = "AIRI_GRID", "airi-grid", 1
_PRODUCTS = dict(enumerate(["I", "Q", "U", "V", "RR", "RL", "LR", "LL", "XX", "XY", "YX", "YY"], 1))
_SAMPLED_ROWS = 2000


@dataclass(frozen=True)
class _Window:
    """The rows of one field and data description. Shapes differ between descriptions.

    `weights` names the weights' column, and after it any other whose zeros mark bad samples.
    """

    number: int
    rows: Array
    channels: list[int]
    frequencies_hz: Array
    widths_hz: Array
    hands: dict[str, int]
    weights: list[str]
    samples_per_row: int


def has_cells(table: Any, column: str, rows: Array) -> bool:
    ends = (int(rows[0]), int(rows[-1]))
    return column in table.colnames() and all(table.iscelldefined(column, row) for row in ends)


def _data_column(path: Path, table: Any, rows: Array, wanted: str | None) -> str:
    available = [
        name
        for name in table.colnames()
        if table.coldatatype(name).endswith("complex") and has_cells(table, name, rows)
    ]
    wanted = wanted or ("CORRECTED_DATA" if "CORRECTED_DATA" in available else "DATA")
    for name in (wanted, wanted.upper()):
        if name in available:
            return name
    listed = ", ".join(available) or "none"
    raise AiriError(f"{path}: has no column {wanted} of visibilities; it has {listed}")


def weight_columns(table: Any, rows: Array, data_column: str) -> list[str]:
    """CASA keeps SIGMA for DATA once WEIGHT follows CORRECTED_DATA. Others never fill SIGMA."""
    weight, sigma = (
        f"{stem}_SPECTRUM" if has_cells(table, f"{stem}_SPECTRUM", rows) else stem
        for stem in ("WEIGHT", "SIGMA")
    )
    if data_column != "DATA" or not all(
        has_cells(table, c, rows) for c in ("CORRECTED_DATA", sigma)
    ):
        return [weight]
    with table.selectrows(rows[:: 1 + len(rows) // _SAMPLED_ROWS]) as sample:
        values = np.unique(sample.getcol(sigma))
    values = values[values > 0]
    unfilled = not len(values) or (len(values) == 1 and (values[0] == 1 or weight != "WEIGHT"))
    return [weight] if unfilled else [sigma, weight]


def read_weights(cube: Callable[[str], Array], columns: list[str]) -> Array:
    """From the `weight_columns`, each of which `cube` reads."""
    values = cube(columns[0])
    if not columns[0].startswith("SIGMA"):
        return values
    with np.errstate(divide="ignore"):
        return np.where((values > 0) & (cube(columns[1]) > 0), values.astype(np.float64) ** -2, 0)


def _windows(
    path: Path, shown: Path, table: Any, ids: Array, column: str, selection: Selection
) -> dict[int, list[_Window]]:
    """By field. `ids` has each row's field, or −1 where the row is not wanted."""
    descriptions = table.getcol("DATA_DESC_ID")
    with open_subtable(path, "DATA_DESCRIPTION") as lookup:
        spectral, polarisation = map(lookup.getcol, ("SPECTRAL_WINDOW_ID", "POLARIZATION_ID"))
    used = np.unique(descriptions[ids >= 0])
    chosen = choose(shown, "window", selection.windows, spectral[used].tolist())
    windows: dict[int, list[_Window]] = {}
    with (
        open_subtable(path, "SPECTRAL_WINDOW") as bands,
        open_subtable(path, "POLARIZATION") as feeds,
    ):
        grids = {n: bands.getcell("CHAN_FREQ", n) for n in chosen}
        wanted = choose(shown, "channel", selection.channels, range(max(map(len, grids.values()))))
        for description in (d for d in used if spectral[d] in chosen):
            number = int(spectral[description])
            channels = [channel for channel in wanted if channel < len(grids[number])]
            if not channels:
                continue
            frequencies, widths = grids[number][channels], np.zeros(len(channels))
            require_frequencies(shown, frequencies)
            if bands.iscelldefined("CHAN_WIDTH", number):
                widths = bands.getcell("CHAN_WIDTH", number)[channels]
            codes = feeds.getcell("CORR_TYPE", int(polarisation[description])).tolist()
            present = [_PRODUCTS.get(code, f"code {code}") for code in codes]
            hands = hands_among(shown, present, selection.cross_hands)
            size = len(grids[number]) * len(codes)
            described = np.flatnonzero((descriptions == description) & (ids >= 0))
            weights = weight_columns(table, described, column)
            for field in np.unique(ids[described]).tolist():
                rows = described[ids[described] == field]
                window = _Window(number, rows, channels, frequencies, widths, hands, weights, size)
                windows.setdefault(field, []).append(window)
    return dict(sorted(windows.items()))


def _taken(values: Array, places: list[int], axis: int) -> Array:
    return values if places == [*range(values.shape[axis])] else values.take(places, axis)


@dataclass(frozen=True)
class _Reader:
    path: Path
    shown: Path
    column: str
    selection: Selection
    antennas: tuple[str, ...]

    def _labels(self, part: Any, ends: list[Array], dishes: Dishes) -> dict[str, Array]:
        first, second = listed_only(ends, len(self.antennas))
        labels = {"time_s": part.getcol("TIME"), "pointing": dishes.numbers(first, second)}
        labels |= {"antenna1": first, "antenna2": second} if self.antennas else {}
        return {name: rows[:, None] for name, rows in labels.items() if rows is not None}

    def _block(
        self,
        part: Any,
        window: _Window,
        hands: list[int],
        own: Array,
        dropped: Counter[str],
        **labels: Any,
    ) -> Visibilities:
        def cube(name: str) -> Array:
            if name in ("WEIGHT", "SIGMA") and part.getcell(name, 0).ndim == 1:
                return part.getcol(name)[:, None].take(hands, -1)
            first, last = window.channels[0], window.channels[-1]
            if last - first < window.samples_per_row // 16:  # Whole cells are faster otherwise.
                values = part.getcolslice(name, [first, -1], [last, -1])
                return values.take(np.subtract(window.channels, first), 1).take(hands, -1)
            return _taken(_taken(part.getcol(name), window.channels, 1), hands, 2)

        uvw = part.getcol("UVW")[:, None] * (window.frequencies_hz / SPEED_OF_LIGHT)[:, None]
        flags = cube("FLAG") | part.getcol("FLAG_ROW")[:, None, None]
        weights = self.selection.hand_weights(read_weights(cube, window.weights))
        return usable_samples(uvw, cube(self.column), weights, flags, own, dropped, **labels)

    def _blocks(
        self, windows: list[_Window], dishes: Dishes, which: slice, dropped: Counter[str]
    ) -> Iterator[Visibilities]:
        labelled = bool(np.ptp(np.concatenate([window.frequencies_hz for window in windows])))
        with open_table(self.path) as table:
            for window in windows:
                hands = list(window.hands.values())[which]
                step = max(1, min(CHUNK // 4, CHUNK // window.samples_per_row))
                for start in range(0, len(window.rows), step):
                    with selected(table, window.rows[start : start + step]) as part:
                        ends = [part.getcol("ANTENNA1"), part.getcol("ANTENNA2")]
                        labels, own = self._labels(part, ends, dishes), np.equal(*ends)[:, None]
                        labels |= {"frequency_hz": window.frequencies_hz} if labelled else {}
                        yield self._block(part, window, hands, own, dropped, **labels)

    def field(
        self, table: Any, number: int, name: str, windows: list[_Window], mjd: Array
    ) -> Observation:
        frequencies = np.concatenate([window.frequencies_hz for window in windows])
        channels = []
        for w in windows:
            line = line_of(self.path, number, w.number)
            channels += listed_channels(w.number, w.channels, w.frequencies_hz, w.widths_hz, **line)
        provenance = provenance_of(
            self.path,
            table,
            int(windows[0].rows[0]),
            windows[0].number,
            target=name,
            start_mjd=min(float(mjd[window.rows].min()) for window in windows),
            scan_lists=(partial(scans_in, self.path, number),),
            **spectral_facts(channels),
        )
        weights = " and ".join(sorted({window.weights[0] for window in windows}))
        note = (
            f"{self.shown.name}: field {number} ({name}), {self.column} weighted by {weights}, "
            f"{len(frequencies)} channel(s) in {len(windows)} window(s)"
            f"{note_on_hands([window.hands for window in windows])}"
        )
        centre = phase_centre(self.path, self.shown, number, provenance)
        frequency, grid = float(frequencies.mean()), _recorded_grid(self.shown, table)
        rows = np.sort(np.concatenate([window.rows for window in windows]))
        dishes = dishes_of(self.path, table, rows, provenance.telescope)
        aim = pointing_centre(self.path, number, provenance, centre)
        pointings = dishes.pointings(aim, provenance.telescope)
        both, *alone = (partial(self._blocks, windows, dishes, at) for at in np.s_[:, :1, -1:])
        hands = shared_correlations([window.hands for window in windows])
        chunks, dropped = chunk_reader(self.shown, KIND, both, alone * (len(hands) in (0, 2)))
        facts = (note,), dropped, provenance, pointings, self.antennas, hands
        observation = Observation(chunks, frequency, centre, grid, *facts)
        return observation if hands else observation.mapped(stokes_i_alone)


def _recorded_grid(path: Path, table: Any) -> ImageGrid | None:
    if GRID_KEYWORD not in table.keywordnames():
        return None
    stored = table.getkeyword(GRID_KEYWORD)
    require_format(path, stored, GRID_FORMAT, GRID_VERSION)
    return ImageGrid((stored["rows"], stored["columns"]), stored["cell_rad"])


def read_ms(path: Path, selection: Selection, shown: Path | None = None) -> Observation:
    """`shown` is the user's name for it, if `path` is an unpacked copy or a stand-in."""
    shown = shown or path
    offered = "field", "windows", "channels", "column", "cross_hands", *RowFilter.CHOICES
    selection.allow_only(shown, *offered)
    with reading(shown, KIND), open_table(path) as table:
        if "UVW" not in table.colnames():
            raise AiriError(f"{shown}: is a casacore table, but not a Measurement Set")
        if not table.nrows():
            raise AiriError(f"{shown}: the Measurement Set has no rows")
        ids, mjd = table.getcol("FIELD_ID"), table.getcol("TIME") / DAY_SECONDS
        listed = names_in(path, "FIELD")
        names = {number: listed[number] for number in np.unique(ids).tolist()}
        wanted = np.isin(ids, selection.fields_in_scans(shown, names, partial(scans_in, path)))
        wanted &= np.isin(table.getcol("SCAN_NUMBER"), selection.scans) if selection.scans else True
        require_central_feeds(path, shown, table)
        antennas = names_in(path, "ANTENNA")
        if rows := RowFilter(shown, selection, antennas, float(mjd.min())):
            wanted &= rows.keeps([table.getcol("ANTENNA1"), table.getcol("ANTENNA2")], mjd)
        if not wanted.any():
            raise AiriError(
                f"{shown}: no row has the antennas and times selected; "
                f"it runs from {iso_time(mjd.min())} to {iso_time(mjd.max())}"
            )
        column = _data_column(shown, table, np.flatnonzero(wanted), selection.column)
        reader = _Reader(path, shown, column, selection, antenna_names(path))
        fields = _windows(path, shown, table, np.where(wanted, ids, -1), column, selection)
        parts = {
            f"{shown}, field {number}": reader.field(table, number, names[number], windows, mjd)
            for number, windows in fields.items()
        }
    return joined(parts)
