"""Writing an observation as a Measurement Set of one channel."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airi_lightning.errors import AiriError
from airi_lightning.io.files import PathLike, replacing
from airi_lightning.io.ms import GRID_FORMAT, GRID_KEYWORD, GRID_VERSION, casacore_tables
from airi_lightning.records import SPEED_OF_LIGHT, Observation

_START_SECONDS = 58849 * 86400.0  # The first of January 2020, as a modified Julian date.
_INTERVAL_SECONDS = 36.0
_NOMINAL_ANTENNAS = np.array([[6378137.0, 10.0 * k, 0] for k in range(64)])


def _fill(path: Path, subtable: str, **columns: Any) -> None:
    with casacore_tables().table(str(path / subtable), readonly=False, ack=False) as table:
        table.addrows(len(next(iter(columns.values()))))
        for name, values in columns.items():
            table.putcol(name, values if isinstance(values[0], str) else np.asarray(values))


def _describe(path: Path, observation: Observation, antennas_m: NDArray[np.float64]) -> None:
    frequency, width, count = observation.frequency_hz, 1e6, len(antennas_m)
    names = [f"A{k:03}" for k in range(count)]
    _fill(
        path,
        "ANTENNA",
        NAME=names,
        STATION=names,
        POSITION=antennas_m,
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
        **widths,
    )
    _fill(path, "POLARIZATION", NUM_CORR=[2], CORR_TYPE=[[9, 12]], CORR_PRODUCT=[[[0, 0], [1, 1]]])
    _fill(path, "DATA_DESCRIPTION", SPECTRAL_WINDOW_ID=[0], POLARIZATION_ID=[0])
    _fill(path, "OBSERVATION", TELESCOPE_NAME=["airi-lightning"], TIME_RANGE=[[_START_SECONDS] * 2])
    centre = observation.phase_centre
    direction = [[[centre.ra_rad, centre.dec_rad]]]
    directions = dict.fromkeys(("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"), direction)
    _fill(path, "FIELD", NAME=["target"], **directions)
    with casacore_tables().table(str(path / "FIELD"), readonly=False, ack=False) as table:
        for name in directions:
            table.putcolkeyword(name, "MEASINFO", {"type": "direction", "Ref": centre.frame})


def write_ms(
    path: PathLike, observation: Observation, antennas_m: NDArray[np.float64] | None = None
) -> None:
    """Stokes I goes into XX and YY. Rows take the antennas' baselines in turn, at nominal times.

    That is the order of `simulate`. For other data only the stored UVW describes the array.
    """
    if "$" in str(Path(path).absolute()):
        raise AiriError(f"{path}: casacore reads $ in a path as a variable; choose another name")
    tables = casacore_tables()
    antennas_m = _NOMINAL_ANTENNAS if antennas_m is None else antennas_m
    first, second = np.triu_indices(len(antennas_m), 1)
    fixed = [
        tables.makearrcoldesc("DATA", 0j, shape=[1, 2], valuetype="complex", options=1),
        tables.makearrcoldesc("FLAG", False, shape=[1, 2], options=1),
        tables.makearrcoldesc("WEIGHT", 0.0, shape=[2], valuetype="float", options=1),
        tables.makearrcoldesc("SIGMA", 0.0, shape=[2], valuetype="float", options=1),
    ]
    with replacing(path) as partial:
        with tables.default_ms(str(partial), tables.maketabdesc(fixed)) as table:
            for chunk in observation.chunks():
                start, count = table.nrows(), len(chunk)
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
                    "STATE_ID": np.full(count, -1),
                    **dict.fromkeys(
                        ("TIME", "TIME_CENTROID"), _START_SECONDS + _INTERVAL_SECONDS * step
                    ),
                    **dict.fromkeys(("INTERVAL", "EXPOSURE"), np.full(count, _INTERVAL_SECONDS)),
                }
                table.addrows(count)
                for name, values in columns.items():
                    table.putcol(name, values, start, count)
            if grid := observation.grid:
                shape = {"rows": grid.shape[0], "columns": grid.shape[1], "cell_rad": grid.cell_rad}
                stamp = {"format": GRID_FORMAT, "version": GRID_VERSION}
                table.putkeyword(GRID_KEYWORD, {**stamp, **shape})
        _describe(partial, observation, antennas_m)
