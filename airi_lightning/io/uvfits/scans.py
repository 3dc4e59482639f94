"""The scans of a UVFITS file, whose records carry no scan number."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from airi_lightning.io.sample_reading import Array
from airi_lightning.io.uvfits.aips_flags import reference_day
from airi_lightning.io.uvfits.random_groups import Groups
from airi_lightning.samples.records import DAY_SECONDS, Scan

_PAUSE_DAYS = 300 / DAY_SECONDS  # A longer one ends a scan, as in CASA's importuvfits.
_NEEDED = {"TIME", "TIME INTERVAL", "SOURCE ID"}


def _indexed(units: Any, groups: Groups, start_mjd: float | None) -> list[Scan]:
    """The rows of the `AIPS NX` table, from 1."""
    index = units["AIPS NX"].data if "AIPS NX" in units else None
    if index is None or start_mjd is None or not {*index.names} >= _NEEDED:
        return []
    scans, day = [], reference_day(groups.header, start_mjd)
    for number, row in enumerate(index, 1):
        middle, half = day + float(row["TIME"]), float(row["TIME INTERVAL"]) / 2
        field = int(row["SOURCE ID"]) if "SOURCE" in groups.names else 1
        scans.append(Scan(number, field, middle - half, middle + half))
    return scans


def _spans(groups: Groups) -> Iterator[tuple[float, float, int]]:
    times: dict[int, list[Array]] = {}
    for block in groups.blocks():
        if (mjd := groups.mjd(block)) is None:
            return
        sources = groups.index(block, "SOURCE")
        for source in np.unique(sources).tolist():
            own = mjd[(sources == source) & ~np.isnan(mjd)]
            times.setdefault(source, []).append(np.unique(own))
    every = np.unique(np.concatenate([part for parts in times.values() for part in parts]))
    for source, parts in times.items():
        own = np.unique(np.concatenate(parts))
        ends = (np.diff(own) > _PAUSE_DAYS) | (np.diff(np.searchsorted(every, own)) > 1)
        for run in filter(len, np.split(own, np.flatnonzero(ends) + 1)):
            yield float(run[0]), float(run[-1]), source


def _found(groups: Groups) -> list[Scan]:
    """From 1. Each ends at a change of source or at a pause. This reads the whole file."""
    spans = enumerate(sorted(_spans(groups)), 1)
    return [Scan(number, source, start, end) for number, (start, end, source) in spans]


class Scans:
    """Those of the file's index, or else those that its records show, found when first needed."""

    def __init__(self, units: Any, groups: Groups, start_mjd: float | None) -> None:
        self._groups, self._known = groups, _indexed(units, groups, start_mjd)

    def __call__(self, field: int | None = None) -> list[Scan]:
        self._known = self._known or _found(self._groups)
        return [scan for scan in self._known if field in (None, scan.field)]

    def numbers(self, field: int, block: Array) -> Array:
        """Of the field's scan that is nearest each record, since the index's times are rounded."""
        numbers, _, starts, ends = np.array(sorted(self(field), key=lambda s: s.start_mjd)).T
        mjd: Any = self._groups.mjd(block)
        return numbers[np.searchsorted((ends[:-1] + starts[1:]) / 2, mjd)]
