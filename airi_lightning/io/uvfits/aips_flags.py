"""The `AIPS FG` table of a UVFITS file: flags that the weights do not show."""

import re
from datetime import datetime
from typing import Any

import numpy as np

from airi_lightning.errors import AiriError
from airi_lightning.io.sample_reading import Array
from airi_lightning.io.uvfits.random_groups import Groups
from airi_lightning.samples.selection import mjd_of


def reference_day(header: Any, start_mjd: float | None) -> float:
    """The table's times count from the midnight that begins the observation's date."""
    date = str(header.get("DATE-OBS", "")).strip()
    if re.match(r"\d{4}-\d\d-\d\d", date):
        return mjd_of(datetime.fromisoformat(date[:10]))
    if re.fullmatch(r"\d\d/\d\d/\d\d", date):
        return mjd_of(datetime.strptime(date, "%d/%m/%y"))
    return float(np.floor(start_mjd or 0))


def _span(limits: Array) -> slice:
    """From 1 and inclusive, with 0 for no limit."""
    return slice(max(int(limits[0]) - 1, 0), int(limits[1]) if limits[1] > 0 else None)


class FlagTable:
    """In each entry, a source, subarray, frequency set-up or antenna of 0 stands for all."""

    def __init__(self, table: Any, groups: Groups, day_mjd: float) -> None:
        self.groups, self.day_mjd = groups, day_mjd
        self.columns = {name.upper(): np.array(table[name]) for name in table.names}
        for name in ("ANTS", "TIME RANGE", "IFS", "CHANS", "PFLAGS"):
            if name not in self.columns:
                raise AiriError(f"{groups.path}: its AIPS FG table has no column {name}")
        limits = self.columns["TIME RANGE"].astype(np.float64)
        limits[~limits.any(1)] = -np.inf, np.inf
        # The limits are in single precision, and are often a sample's own time.
        self.limits = limits + np.maximum(np.abs(limits), 1) * np.array([-2e-7, 2e-7])

    @staticmethod
    def newest(units: Any, groups: Groups, start_mjd: float | None) -> "FlagTable | None":
        """AIPS copies a table's flags into its next version, and applies the highest alone."""
        tables = [unit for unit in units if unit.name == "AIPS FG"]
        newest = max(tables, key=lambda unit: unit.ver, default=None)
        if newest is None or not newest.header["NAXIS2"]:
            return None
        return FlagTable(newest.data, groups, reference_day(groups.header, start_mjd))

    def of(self, block: Array) -> Array:
        """(rows, IF, FREQ, STOKES), true where flagged."""
        groups, columns = self.groups, self.columns
        flags = np.zeros((len(block), *map(groups.length, ("IF", "FREQ", "STOKES"))), bool)
        mjd, pair = groups.mjd(block), groups.antennas(block)
        if pair is None or (mjd is None and np.isfinite(self.limits).any()):
            raise AiriError(f"{groups.path}: has flags by antenna and time, but records neither")
        days = np.zeros(len(block)) if mjd is None else mjd - self.day_mjd
        labels = {"SUBARRAY": groups.subarrays(block)}
        for column, parameter in (("SOURCE", "SOURCE"), ("FREQ ID", "FREQSEL")):
            if parameter in groups.names:
                labels[column] = groups.index(block, parameter)
        order = np.argsort(days)
        begins, ends = np.searchsorted(days[order], self.limits.T)
        for entry in np.flatnonzero(ends > begins):
            rows = order[begins[entry] : ends[entry]]
            for name, values in labels.items():
                if name in columns and columns[name][entry] > 0:
                    rows = rows[values[rows] == columns[name][entry]]
            for antenna in filter(None, columns["ANTS"][entry]):
                rows = rows[(pair[0][rows] == antenna) | (pair[1][rows] == antenna)]
            if 0 < columns["ANTS"][entry][0] == columns["ANTS"][entry][1]:
                rows = rows[pair[0][rows] == pair[1][rows]]
            products = np.resize(columns["PFLAGS"][entry], flags.shape[-1]).astype(bool)
            flags[rows, _span(columns["IFS"][entry]), _span(columns["CHANS"][entry])] |= products
        return flags
