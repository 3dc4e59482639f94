"""Writing an observation as a Measurement Set of one channel."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airi_lightning.errors import AiriError
from airi_lightning.io.disk import require_space
from airi_lightning.io.ms import GRID_FORMAT, GRID_KEYWORD, GRID_VERSION
from airi_lightning.io.ownership import CREATOR
from airi_lightning.io.samples import NO_FREQUENCY
from airi_lightning.io.tables import casacore_tables
from airi_lightning.io.writing import PathLike, writing
from airi_lightning.records import DAY_SECONDS, NOMINAL_BANDWIDTH_HZ, SPEED_OF_LIGHT, Observation

_START_SECONDS = 58849 * DAY_SECONDS  # The first of January 2020, as a modified Julian date.
FORMAT = "airi-visibilities"
_FIXED_BYTES, _BYTES_PER_ROW = 600_000, 160  # Both with a margin.
_NOMINAL_ANTENNAS = np.array([[6378137.0, 10.0 * k, 0] for k in range(64)])


def _fill(path: Path, subtable: str, **columns: Any) -> None:
    with casacore_tables().table(str(path / subtable), readonly=False, ack=False) as table:
        table.addrows(len(next(iter(columns.values()))))
        for name, values in columns.items():
            table.putcol(name, values if isinstance(values[0], str) else np.asarray(values))


def _describe_feeds(path: Path, count: int, span: tuple[float, float]) -> None:
    """One ideal linear feed on each antenna, for every window and time."""
    each = {
        "SPECTRAL_WINDOW_ID": -1,
        "BEAM_ID": -1,
        "TIME": (span[0] + span[1]) / 2,
        "INTERVAL": 1e30,
        "NUM_RECEPTORS": 2,
        "BEAM_OFFSET": np.zeros((2, 2)),
        "POLARIZATION_TYPE": ["X", "Y"],
        "POL_RESPONSE": np.eye(2, dtype=np.complex64),
        "POSITION": np.zeros(3),
        "RECEPTOR_ANGLE": [0, np.pi / 2],
    }
    columns = {name: [value] * count for name, value in each.items()}
    _fill(path, "FEED", ANTENNA_ID=np.arange(count), **columns)


def _describe(
    path: Path, observation: Observation, antennas_m: NDArray[np.float64], span: tuple[float, float]
) -> None:
    frequency, count = observation.frequency_hz, len(antennas_m)
    width = min(NOMINAL_BANDWIDTH_HZ, frequency)
    _describe_feeds(path, count, span)
    names = [f"A{k:03}" for k in range(count)]
    _fill(
        path,
        "ANTENNA",
        NAME=names,
        STATION=names,
        POSITION=antennas_m,
        TYPE=["GROUND-BASED"] * count,
        MOUNT=["ALT-AZ"] * count,
        DISH_DIAMETER=[13.5] * count,
    )
    widths = dict.fromkeys(("CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"), [[width]])
    _fill(
        path,
        "SPECTRAL_WINDOW",
        NUM_CHAN=[1],
        CHAN_FREQ=[[frequency]],
        REF_FREQUENCY=[frequency],
        TOTAL_BANDWIDTH=[width],
        MEAS_FREQ_REF=[5],
        NET_SIDEBAND=[1],
        **widths,
    )
    _fill(path, "POLARIZATION", NUM_CORR=[2], CORR_TYPE=[[9, 12]], CORR_PRODUCT=[[[0, 0], [1, 1]]])
    _fill(path, "DATA_DESCRIPTION", SPECTRAL_WINDOW_ID=[0], POLARIZATION_ID=[0])
    _fill(path, "OBSERVATION", TELESCOPE_NAME=[CREATOR], TIME_RANGE=[span])
    _fill(path, "PROCESSOR", TYPE=["CORRELATOR"], TYPE_ID=[-1], MODE_ID=[-1])
    centre = observation.phase_centre
    direction = [[[centre.ra_rad, centre.dec_rad]]]
    directions = dict.fromkeys(("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"), direction)
    _fill(path, "FIELD", NAME=["target"], TIME=[span[0]], SOURCE_ID=[-1], **directions)
    with casacore_tables().table(str(path / "FIELD"), readonly=False, ack=False) as table:
        for name in directions:
            table.putcolkeyword(name, "MEASINFO", {"type": "direction", "Ref": centre.frame})


def write_ms(
    path: PathLike,
    observation: Observation,
    antennas_m: NDArray[np.float64] | None = None,
    interval_s: float = 36.0,
) -> None:
    """Stokes I goes into XX and YY. Rows take the antennas' baselines in turn, at nominal times.

    That is the order of `simulate`. For other data only the stored UVW describes the array.
    """
    if "$" in str(Path(path).resolve()):
        raise AiriError(f"{path}: casacore reads $ in a path as a variable; choose another name")
    if not observation.frequency_hz > 0:
        raise AiriError(f"the observation {NO_FREQUENCY}")
    tables = casacore_tables()
    antennas_m = _NOMINAL_ANTENNAS if antennas_m is None else antennas_m
    first, second = np.triu_indices(len(antennas_m), 1)
    fixed = [
        tables.makearrcoldesc("DATA", 0j, shape=[1, 2], valuetype="complex", options=1),
        tables.makearrcoldesc("FLAG", False, shape=[1, 2], options=1),
        tables.makearrcoldesc("WEIGHT", 0.0, shape=[2], valuetype="float", options=1),
        tables.makearrcoldesc("SIGMA", 0.0, shape=[2], valuetype="float", options=1),
    ]
    with writing(path, FORMAT) as partial:
        # casacore aborts the process on a full disk, so the space is asked for before each write.
        require_space(partial.parent, _FIXED_BYTES)
        with tables.default_ms(str(partial), tables.maketabdesc(fixed)) as table:
            for chunk in observation.chunks():
                start, count = table.nrows(), len(chunk)
                require_space(partial.parent, _FIXED_BYTES + _BYTES_PER_ROW * count)
                step, baseline = np.divmod(start + np.arange(count), len(first))
                # A hand's real part has the variance of the mean's complex value.
                sigma = np.repeat(chunk.noise_jy[:, None], 2, 1)
                columns = {
                    "UVW": chunk.uvw_wavelengths * SPEED_OF_LIGHT / observation.frequency_hz,
                    "DATA": np.repeat(chunk.values_jy[:, None, None], 2, 2).astype(np.complex64),
                    "FLAG": np.zeros((count, 1, 2), bool),
                    "WEIGHT": sigma**-2.0,
                    "SIGMA": sigma,
                    "ANTENNA1": first[baseline],
                    "ANTENNA2": second[baseline],
                    "SCAN_NUMBER": np.ones(count, int),
                    "STATE_ID": np.full(count, -1),
                    **dict.fromkeys(("TIME", "TIME_CENTROID"), _START_SECONDS + interval_s * step),
                    **dict.fromkeys(("INTERVAL", "EXPOSURE"), np.full(count, interval_s)),
                }
                table.addrows(count)
                for name, values in columns.items():
                    table.putcol(name, values, start, count)
                table.flush()
            steps = -(-table.nrows() // len(first))
            table.putcolkeyword(
                "UVW", "MEASINFO", {"type": "uvw", "Ref": observation.phase_centre.frame}
            )
            if grid := observation.grid:
                shape = {"rows": grid.shape[0], "columns": grid.shape[1], "cell_rad": grid.cell_rad}
                stamp = {"format": GRID_FORMAT, "version": GRID_VERSION}
                table.putkeyword(GRID_KEYWORD, {**stamp, **shape})
        begin = _START_SECONDS - interval_s / 2
        _describe(partial, observation, antennas_m, (begin, begin + steps * interval_s))
