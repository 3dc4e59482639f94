"""Which part of a file the user wants."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from datetime import UTC, datetime, timedelta
from fnmatch import fnmatchcase
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airi_lightning.errors import AiriError
from airi_lightning.samples.records import DAY_SECONDS, Scan
from airi_lightning.validation import (
    BOOLEAN,
    TEXT,
    checked,
    instance,
    integer,
    number,
    optional,
    refusal,
    several,
)

Array = NDArray[Any]
Moment = datetime | float
_MJD_ZERO = datetime(1858, 11, 17)
_SAME_TIME_DAYS = 0.01 / DAY_SECONDS


def mjd_of(moment: datetime) -> float:
    naive = moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
    return (naive - _MJD_ZERO) / timedelta(days=1)


def iso_time(mjd: float) -> str:
    """Empty for a time that is no date, as in files that leave it unset."""
    if not 1 < mjd < 1e6:
        return ""
    moment = _MJD_ZERO + timedelta(milliseconds=round(mjd * DAY_SECONDS * 1000))
    return moment.isoformat(timespec="milliseconds")


def _label(name: str, value: Any) -> str:
    return str(instance(str | int, "a name or a number")(name, value)).strip()


def _moment(name: str, value: Any) -> Moment:
    if not isinstance(value, str | datetime):
        return number(0)(name, value)
    try:
        return datetime.fromisoformat(value) if isinstance(value, str) else value
    except ValueError:
        raise refusal(name, "seconds from the start, or an ISO date and time", value) from None


@dataclass(frozen=True, kw_only=True)
class Selection:
    """Which part of a file to read. Windows and channels count from 0, in the file's order.

    `field` has names or the file's own numbers, split by commas, or is "all". `antennas` keeps
    the baselines among those named, and `exclude_antennas` drops every baseline to one.
    `time_range` has dates, or seconds from the file's first sample, and `uv_range` has
    wavelengths; either end may be None. `frequency_hz` serves files that record none.
    `wsclean_weights` gives both hands the smaller of their weights, as WSClean does.
    `cross_hands` reads all four correlations, and not only the parallel hands. `scans` has the
    file's own numbers. A range of them may have gaps, and only their fields are on offer.
    """

    field: str | None = None
    windows: tuple[int, ...] | None = None
    channels: tuple[int, ...] | None = None
    column: str | None = None
    frequency_hz: float | None = None
    wsclean_weights: bool = False
    antennas: tuple[str, ...] | None = None
    exclude_antennas: tuple[str, ...] | None = None
    time_range: tuple[Moment | None, Moment | None] | None = None
    uv_range: tuple[float | None, float | None] | None = None
    cross_hands: bool = False
    scans: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        checked(
            self,
            field=optional(_label),
            windows=optional(several(integer(0))),
            channels=optional(several(integer(0))),
            column=optional(TEXT),
            frequency_hz=optional(number(1, 1e16)),
            wsclean_weights=BOOLEAN,
            antennas=optional(several(_label)),
            exclude_antennas=optional(several(_label)),
            time_range=optional(several(optional(_moment), 2)),
            uv_range=optional(several(optional(number(0)), 2)),
            cross_hands=BOOLEAN,
            scans=optional(several(integer(0))),
        )
        low, high = self.uv_range or (None, None)
        if high is not None and high <= (low or 0):
            raise refusal("uv_range", "a rising pair of wavelengths", self.uv_range)

    def hand_weights(self, weights: Array) -> Array:
        if not self.wsclean_weights:
            return weights
        return np.where(weights > 0, weights[..., :2].min(-1, keepdims=True), weights)

    def allow_only(self, path: Path, *applicable: str) -> None:
        if self.cross_hands and "cross_hands" not in applicable:
            raise AiriError(f"{path}: this format holds Stokes I alone, and no cross hands")
        for name in (item.name for item in fields(self)):
            anywhere = name in ("wsclean_weights", "uv_range", "cross_hands")
            if not anywhere and name not in applicable and getattr(self, name) is not None:
                raise AiriError(f"{path}: this format offers no choice of {name}")

    def choose_fields(self, path: Path, names: Mapping[int, str]) -> list[int]:
        """A source that is listed under several numbers is one field."""
        listed = ", ".join(f"{number} ({name})" for number, name in names.items())
        if self.field is None and len(set(names.values())) > 1:
            raise AiriError(f"{path}: holds several fields; choose one with --field: {listed}")
        if self.field is None or (self.field == "all" and "all" not in names.values()):
            return list(names)
        chosen: set[int] = set()
        for label in [self.field] if self.field in names.values() else self.field.split(","):
            if not (matches := _matching(label.strip(), names)):
                raise AiriError(f"{path}: {label!r} does not name a field of: {listed}")
            chosen.update(matches)
        return sorted(chosen)

    def fields_in_scans(
        self, path: Path, names: Mapping[int, str], scans: Callable[[], Sequence[Scan]]
    ) -> list[int]:
        """`choose_fields`, among those of the scans that are wanted."""
        if not self.scans:
            return self.choose_fields(path, names)
        if not (listed := [scan for scan in scans() if scan.field in names]):
            raise AiriError(f"{path}: records no times, and so no scans to select by")
        wanted, present = set(self.scans), {scan.number for scan in listed}
        # A split file keeps its numbers, so 3-9 may well lack the calibrator's 4.
        for first in sorted(n for n in wanted if n - 1 not in wanted):
            if present.isdisjoint(takewhile(wanted.__contains__, count(first))):
                choose(path, "scan", [first], present)
        seen = {scan.field: names[scan.field] for scan in listed if scan.number in wanted}
        chosen = self.choose_fields(path, seen if self.field is None else names)
        if seen.keys().isdisjoint(chosen):
            own = spans(scan.number for scan in listed if scan.field in chosen) or "none"
            raise AiriError(f"{path}: those scans are of other fields; {self.field} has {own}")
        return sorted(seen.keys() & chosen)


def spans(numbers: Iterable[int]) -> str:
    """As "0-3,7"."""
    given = set(numbers)
    starts, ends = (sorted(n for n in given if n + step not in given) for step in (-1, 1))
    return ",".join(f"{a}-{b}" if b > a else f"{a}" for a, b in zip(starts, ends, strict=True))


def _matching(label: str, names: Mapping[int, str]) -> list[int]:
    """By name; else by number or range of numbers; else by pattern, in any case."""
    if exact := [number for number, name in names.items() if name == label]:
        return exact
    if span := re.fullmatch(r"(\d{1,9})(?:[-~](\d{1,9}))?", label):
        return [number for number in names if int(span[1]) <= number <= int(span[2] or span[1])]
    return [number for number, name in names.items() if fnmatchcase(name.lower(), label.lower())]


def choose(
    path: Path, what: str, wanted: Sequence[int] | None, present: Iterable[int]
) -> list[int]:
    present = sorted(set(present))
    missing = sorted(set(wanted or ()) - set(present))
    if missing:
        span = ", ".join(map(str, present))
        span = spans(present).replace("-", " to ").replace(",", ", ") if len(present) > 8 else span
        raise AiriError(f"{path}: has no {what} {missing[0]}; it has {span}")
    return present if wanted is None else sorted(set(wanted))


class RowFilter:
    """A selection's antennas and times in one file's terms. It is false if it keeps every row."""

    CHOICES = ("antennas", "exclude_antennas", "time_range", "scans")

    def __init__(
        self, path: Path, selection: Selection, names: Mapping[int, str], start_mjd: float | None
    ) -> None:
        self.path, self.names = path, names
        self.allowed: list[int] | None = None
        if selection.antennas or selection.exclude_antennas:
            wanted = self._numbers(selection.antennas) if selection.antennas else set(names)
            self.allowed = sorted(wanted - self._numbers(selection.exclude_antennas or ()))
            if len(self.allowed) < 2:
                raise AiriError(f"{path}: a baseline needs two antennas, and fewer are selected")
        self.span: tuple[float, float] | None = None
        if selection.time_range:
            if start_mjd is None:
                raise AiriError(f"{path}: records no times to select by")
            begin, end = selection.time_range
            self.span = _mjd(begin, start_mjd, -math.inf), _mjd(end, start_mjd, math.inf)
            if self.span[0] > self.span[1] or self.span[1] + _SAME_TIME_DAYS < start_mjd:
                raise AiriError(
                    f"{path}: time_range must rise, and end after the first sample, "
                    f"at {iso_time(start_mjd)}"
                )

    def _numbers(self, labels: Sequence[str]) -> set[int]:
        matches = {label: _matching(label, self.names) for label in labels}
        for label in (label for label, found in matches.items() if not found):
            listed = ", ".join(f"{n} ({name})" for n, name in list(self.names.items())[:30])
            listed += ", …" * (len(self.names) > 30)
            raise AiriError(f"{self.path}: has no antenna {label!r}; it has {listed or 'no names'}")
        return {number for found in matches.values() for number in found}

    def __bool__(self) -> bool:
        return self.allowed is not None or self.span is not None

    def keeps(self, antennas: Sequence[Array] | None, mjd: Array | None) -> Array:
        tests = []
        if self.allowed is not None:
            if antennas is None:
                raise AiriError(f"{self.path}: records no antennas to select by")
            tests += [np.isin(end, self.allowed) for end in antennas]
        if self.span is not None and mjd is not None:
            tests += [mjd >= self.span[0] - _SAME_TIME_DAYS, mjd <= self.span[1] + _SAME_TIME_DAYS]
        return np.all(tests, axis=0)


def _mjd(moment: Moment | None, start_mjd: float, otherwise: float) -> float:
    if moment is None:
        return otherwise
    return mjd_of(moment) if isinstance(moment, datetime) else start_mjd + moment / DAY_SECONDS
