"""Writing visibilities as a Measurement Set, a block of rows at a time."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from airi_lightning.errors import AiriError
from airi_lightning.geometry.directions import SPEED_OF_LIGHT, PhaseCentre
from airi_lightning.geometry.grids import ImageGrid
from airi_lightning.io.antennas import nominal_names
from airi_lightning.io.ms.metadata import BEAM_FORMAT, BEAM_KEYWORD, BEAM_VERSION
from airi_lightning.io.ms.reading import GRID_FORMAT, GRID_KEYWORD, GRID_VERSION
from airi_lightning.io.ms.tables import casacore_tables, require_plain_name, tiled
from airi_lightning.io.output.disk import require_space
from airi_lightning.io.output.ownership import CREATOR
from airi_lightning.io.output.writing import PathLike, writing
from airi_lightning.io.sample_reading import NO_FREQUENCY
from airi_lightning.samples.records import (
    NOMINAL_BANDWIDTH_HZ,
    NOMINAL_START_S,
    Observation,
    Visibilities,
)
from airi_lightning.samples.rephasing import shifted
from airi_lightning.samples.stokes import COLUMNS, hands_of

FORMAT = "airi-visibilities"
_FIXED_BYTES, _BYTES_PER_ROW, _BYTES_PER_VALUE = 900_000, 160, 10  # All with a margin.
_NOMINAL_DISH_M = 13.5
_CODES = {"RR": 5, "RL": 6, "LR": 7, "LL": 8, "XX": 9, "XY": 10, "YX": 11, "YY": 12}


def _nominal_antennas(count: int = 64) -> NDArray[np.float64]:
    return np.array([[6378137.0, 10.0 * k, 0] for k in range(count)])


@dataclass(frozen=True, kw_only=True)
class Layout:
    """All of a Measurement Set but its rows.

    `frequencies_hz` is (channels,) or (windows, channels), and `centres` has one for each field.
    `dish_m` is given if the values were seen through that dish's primary beam. By default a channel
    reaches to its neighbours. With four `correlations`, the rows have `polarised_jy`.
    """

    frequencies_hz: NDArray[np.float64]
    centres: Sequence[PhaseCentre]
    antennas_m: NDArray[np.float64] = field(default_factory=_nominal_antennas)
    antenna_names: Sequence[str] = ()
    interval_s: float = 36.0
    dish_m: float | None = None
    width_hz: float | None = None
    grid: ImageGrid | None = None
    correlations: tuple[str, ...] = ()

    @property
    def products(self) -> list[str]:
        """The correlations that are written, in the usual order."""
        named = self.correlations if self.correlations in COLUMNS else ("XX", "YY")
        return sorted(named, key=_CODES.__getitem__)

    @property
    def windows_hz(self) -> NDArray[np.float64]:
        return np.atleast_2d(self.frequencies_hz)


class Rows(NamedTuple):
    """`values_jy` is Stokes I, (rows, channels). `noise_jy` and `field` may differ by row.

    Without `antennas` and `time_s`, a window's rows take the baselines in turn, at nominal times.
    """

    uvw_m: NDArray[np.float64]
    values_jy: NDArray[np.complexfloating]
    noise_jy: NDArray[np.floating] | float
    field: NDArray[np.integer] | int = 0
    window: int = 0
    antennas: tuple[NDArray[np.integer], NDArray[np.integer]] | None = None
    time_s: NDArray[np.float64] | None = None
    polarised_jy: NDArray[np.complexfloating] | None = None  # As in `Visibilities`.


def _rows(samples: Visibilities, channels: int, first_hz: float, field: int = 0) -> Rows:
    """From samples that hold every channel of a baseline before the next."""
    each, values = samples[::channels], samples.values_jy.reshape(-1, channels)
    rows = Rows(each.uvw_wavelengths * SPEED_OF_LIGHT / first_hz, values, each.noise_jy, field)
    rows = rows._replace(polarised_jy=samples.polarised_jy)
    first, second = each.antenna1, each.antenna2
    if first is None or second is None or (np.minimum(first, second) < 0).any():
        return rows._replace(time_s=each.time_s)
    return rows._replace(antennas=(first, second), time_s=each.time_s)


def _fill(path: Path, subtable: str, **columns: Any) -> None:
    with casacore_tables().table(str(path / subtable), readonly=False, ack=False) as table:
        table.addrows(len(next(iter(columns.values()))))
        for name, values in columns.items():
            table.putcol(name, values if isinstance(values[0], str) else np.asarray(values))


def _describe_feeds(path: Path, count: int, products: list[str], span: tuple[float, float]) -> None:
    """One ideal feed on each antenna, for every window and time."""
    hands = [products[0][0], products[-1][0]]
    pairs = [[hands.index(hand) for hand in name] for name in products]
    codes = [_CODES[name] for name in products]
    _fill(path, "POLARIZATION", NUM_CORR=[len(codes)], CORR_TYPE=[codes], CORR_PRODUCT=[pairs])
    each = {
        "SPECTRAL_WINDOW_ID": -1,
        "BEAM_ID": -1,
        "TIME": (span[0] + span[1]) / 2,
        "INTERVAL": 1e30,
        "NUM_RECEPTORS": 2,
        "BEAM_OFFSET": np.zeros((2, 2)),
        "POLARIZATION_TYPE": hands,
        "POL_RESPONSE": np.eye(2, dtype=np.complex64),
        "POSITION": np.zeros(3),
        "RECEPTOR_ANGLE": [0, np.pi / 2 * ("X" in hands)],
    }
    columns = {name: [value] * count for name, value in each.items()}
    _fill(path, "FEED", ANTENNA_ID=np.arange(count), **columns)


def _describe_windows(path: Path, windows_hz: NDArray[np.float64], width_hz: float | None) -> None:
    count, channels = windows_hz.shape
    nominal = np.minimum(NOMINAL_BANDWIDTH_HZ, windows_hz)
    widths = np.gradient(windows_hz, axis=1) if channels > 1 else nominal
    widths = np.full_like(widths, width_hz) if width_hz else widths
    _fill(
        path,
        "SPECTRAL_WINDOW",
        NUM_CHAN=[channels] * count,
        CHAN_FREQ=windows_hz,
        REF_FREQUENCY=windows_hz.mean(1),
        TOTAL_BANDWIDTH=np.abs(widths).sum(1),
        MEAS_FREQ_REF=[5] * count,
        NET_SIDEBAND=[1] * count,
        CHAN_WIDTH=widths,
        **dict.fromkeys(("EFFECTIVE_BW", "RESOLUTION"), np.abs(widths)),
    )
    _fill(path, "DATA_DESCRIPTION", SPECTRAL_WINDOW_ID=range(count), POLARIZATION_ID=[0] * count)


def _describe_fields(path: Path, centres: Sequence[PhaseCentre], time: float) -> None:
    count = len(centres)
    names = ["target"] if count == 1 else [f"target-{k}" for k in range(count)]
    direction = [[[centre.ra_rad, centre.dec_rad]] for centre in centres]
    directions = dict.fromkeys(("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"), direction)
    _fill(path, "FIELD", NAME=names, TIME=[time] * count, SOURCE_ID=[-1] * count, **directions)
    with casacore_tables().table(str(path / "FIELD"), readonly=False, ack=False) as table:
        for name in directions:
            table.putcolkeyword(name, "MEASINFO", {"type": "direction", "Ref": centres[0].frame})


def _describe(path: Path, layout: Layout, span: tuple[float, float]) -> None:
    count = len(layout.antennas_m)
    _describe_feeds(path, count, layout.products, span)
    names = [*layout.antenna_names, *nominal_names(count)[len(layout.antenna_names) :]]
    _fill(
        path,
        "ANTENNA",
        NAME=names,
        STATION=names,
        POSITION=layout.antennas_m,
        TYPE=["GROUND-BASED"] * count,
        MOUNT=["ALT-AZ"] * count,
        DISH_DIAMETER=[layout.dish_m or _NOMINAL_DISH_M] * count,
    )
    _describe_windows(path, layout.windows_hz, layout.width_hz)
    _fill(path, "OBSERVATION", TELESCOPE_NAME=[CREATOR], TIME_RANGE=[span])
    _fill(path, "PROCESSOR", TYPE=["CORRELATOR"], TYPE_ID=[-1], MODE_ID=[-1])
    _describe_fields(path, layout.centres, span[0])


def _new_table(path: Path, channels: int, products: int) -> Any:
    tables = casacore_tables()
    cubes = {"DATA": "complex", "FLAG": "boolean"}
    stored = [tiled(name, kind, (channels, products)) for name, kind in cubes.items()]
    weights = [
        tables.makearrcoldesc(name, 0.0, shape=[products], valuetype="float", options=1)
        for name in ("WEIGHT", "SIGMA")
    ]
    columns = tables.maketabdesc([*(column for column, _ in stored), *weights])
    managers = {f"*{k}": manager for k, (_, manager) in enumerate(stored, 1)}
    return tables.default_ms(str(path), columns, managers)


def _columns(rows: Rows, layout: Layout, earlier: int) -> dict[str, NDArray[Any]]:
    """`earlier` counts this window's rows so far."""
    count, channels = rows.values_jy.shape
    first, second = np.triu_indices(len(layout.antennas_m), 1)
    step, baseline = np.divmod(earlier + np.arange(count), len(first))
    ends = rows.antennas or (first[baseline], second[baseline])
    times = NOMINAL_START_S + layout.interval_s * step if rows.time_s is None else rows.time_s
    # A hand's real part has the variance of the mean's complex value.
    sigma = np.repeat(np.broadcast_to(rows.noise_jy, count)[:, None], len(layout.products), 1)
    hands = dict.fromkeys(layout.products, rows.values_jy)
    if len(hands) == 4:
        named = hands_of(rows.values_jy.ravel(), rows.polarised_jy)
        hands = dict(zip(layout.correlations, named, strict=True))
    data = np.stack([hands[name] for name in layout.products], -1).reshape(count, channels, -1)
    return {
        "UVW": rows.uvw_m,
        "DATA": np.nan_to_num(data).astype(np.complex64),
        "FLAG": np.isnan(data),
        "WEIGHT": sigma**-2.0,
        "SIGMA": sigma,
        "ANTENNA1": ends[0].astype(np.int32),
        "ANTENNA2": ends[1].astype(np.int32),
        "FIELD_ID": np.full(count, rows.field, np.int32),
        "DATA_DESC_ID": np.full(count, rows.window),
        "SCAN_NUMBER": np.ones(count, int),
        "STATE_ID": np.full(count, -1),
        **dict.fromkeys(("TIME", "TIME_CENTROID"), times),
        **dict.fromkeys(("INTERVAL", "EXPOSURE"), np.full(count, layout.interval_s)),
    }


def write_rows(path: PathLike, layout: Layout, blocks: Iterable[Rows]) -> None:
    """Stokes I alone goes into XX and YY. With nominal antennas, only UVW describes the array."""
    require_plain_name(Path(path).resolve())
    channels, written = layout.windows_hz.shape[1], Counter[int]()
    products, extremes = len(layout.products), list[float]()
    with writing(path, FORMAT) as partial:
        # casacore aborts the process on a full disk, so the space is asked for before each write.
        require_space(partial.parent, _FIXED_BYTES)
        with _new_table(partial, channels, products) as table:
            for rows in blocks:
                start, count = table.nrows(), len(rows.uvw_m)
                size = count * (_BYTES_PER_ROW + _BYTES_PER_VALUE * channels * products)
                require_space(partial.parent, _FIXED_BYTES + size)
                table.addrows(count)
                columns = _columns(rows, layout, written[rows.window])
                extremes += [columns["TIME"].min(), columns["TIME"].max()] if count else []
                for name, values in columns.items():
                    table.putcol(name, values, start, count)
                table.flush()
                written[rows.window] += count
            table.putcolkeyword("UVW", "MEASINFO", {"type": "uvw", "Ref": layout.centres[0].frame})
            if layout.dish_m:
                stamp = {"format": BEAM_FORMAT, "version": BEAM_VERSION}
                table.putkeyword(BEAM_KEYWORD, {**stamp, "dish_m": float(layout.dish_m)})
            if grid := layout.grid:
                shape = {"rows": grid.shape[0], "columns": grid.shape[1], "cell_rad": grid.cell_rad}
                stamp = {"format": GRID_FORMAT, "version": GRID_VERSION}
                table.putkeyword(GRID_KEYWORD, {**stamp, **shape})
        times, half = extremes or [NOMINAL_START_S], layout.interval_s / 2
        _describe(partial, layout, (min(times) - half, max(times) + half))


def write_ms(
    path: PathLike,
    observation: Observation,
    antennas_m: NDArray[np.float64] | None = None,
    interval_s: float = 36.0,
) -> None:
    """Any observation as one channel of one field, with a row for each sample."""
    if not (frequency := observation.frequency_hz) > 0:
        raise AiriError(f"the observation {NO_FREQUENCY}")
    names = observation.antennas
    if antennas_m is None:
        antennas_m = _nominal_antennas(max(len(names), 64))
    if len(antennas_m) < len(names):
        raise AiriError(f"antennas_m needs a position for each of the {len(names)} antennas")
    layout = Layout(
        frequencies_hz=np.array([frequency]),
        centres=[observation.phase_centre],
        antennas_m=antennas_m,
        antenna_names=names,
        interval_s=interval_s,
        grid=observation.grid,
        correlations=observation.correlations,
    )
    write_rows(path, layout, (_rows(chunk, 1, frequency) for chunk in observation.chunks()))


def write_simulation(
    path: PathLike, observation: Observation, antennas_m: NDArray[np.float64], interval_s: float
) -> None:
    """What `simulate` made, with its channels. Each pointing is a field, phased to itself."""
    band, pointings = observation.provenance.channels, observation.pointings
    layout = Layout(
        frequencies_hz=np.array([c.frequency_hz for c in band] or [observation.frequency_hz]),
        centres=[pointing.centre for pointing in pointings] or [observation.phase_centre],
        antennas_m=antennas_m,
        interval_s=interval_s,
        dish_m=pointings[0].dish_m if pointings else None,
        width_hz=band[0].width_hz if band else None,
        grid=observation.grid,
        correlations=observation.correlations,
    )

    def runs(chunk: Visibilities) -> Iterator[Rows]:
        fields = np.zeros(len(chunk), int) if chunk.pointing is None else chunk.pointing
        starts = np.flatnonzero(np.diff(fields, prepend=-1)).tolist()
        for start, end in zip(starts, [*starts[1:], len(chunk)], strict=True):
            number = int(fields[start])
            run = shifted(chunk[start:end], observation.phase_centre, layout.centres[number])
            yield _rows(run, len(layout.frequencies_hz), layout.frequencies_hz[0], number)

    write_rows(path, layout, (rows for chunk in observation.chunks() for rows in runs(chunk)))
