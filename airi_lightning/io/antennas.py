"""Antenna tables: one antenna a line, with its ITRF X, Y and Z in metres."""

import csv
import re
import unicodedata
from importlib import resources
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from airi_lightning.errors import AiriError
from airi_lightning.io.files import PathLike, is_remark, read_text, reading

SHIPPED = ("meerkat", "vla-a")
_COORDINATE = re.compile(r"\d{5}[.,]\d|(?<![\w-])-?\d{6,7}(?!\w)|\d[eE]\+?0?[56]\b")
# With thousands marks. A lone mark, as in 601.614, is the decimal one.
_GROUPED = re.compile(r"-?\d{1,3}([,. '])\d{3}(?=\D)(\1\d{3})?((?!\1)[.,]\d+)?")
_UNITS_OR_RULE = re.compile(r"[(\[]?(m|met(re|er)s?)[)\]]?|[-=_]+", re.IGNORECASE)


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [field.strip('",;') for field in line.split()]
    return [field.strip() for field in next(csv.reader([line], delimiter=delimiter), [])]


def _delimiter(line: str) -> str | None:
    """The first that gives three numbers or the axes' names; None for spaces."""
    for delimiter in ";\t,":
        fields = _split(line, delimiter)
        if sum(map(_is_number, fields)) >= 3 or {*"xyz"} <= set(map(_name, fields)):
            return delimiter
    return None


def _number(field: str) -> float:
    text = unicodedata.normalize("NFKC", field).strip().replace("−", "-")
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    return float(text.replace(",", "."))


def _is_number(field: str) -> bool:
    try:
        _number(field)
    except ValueError:
        return False
    return True


def _name(field: str) -> str:
    return re.sub(r"^itrf[ _]?|[ _]?[(\[]?m[)\]]?$", "", field.strip().strip('"').lower())


def _position(numbers: list[float]) -> list[float] | None:
    """The run of three numbers that lies on the Earth's surface, not counting small columns."""
    runs = [numbers[i : i + 3] for i in range(len(numbers) - 2)]
    plausible = [run for run in runs if 6.3e6 < np.linalg.norm(run) < 6.4e6]
    return max(plausible, key=lambda run: min(map(abs, run)), default=None)


def _precedes_the_rows(line: str, fields: list[str], under_header: bool) -> bool:
    """A title or a line of units, as against a first antenna whose position is damaged."""
    if under_header:
        return all(map(_UNITS_OR_RULE.fullmatch, fields))
    return not _COORDINATE.search(line) and 2 * sum(map(_is_number, fields)) <= len(fields)


def nominal_names(count: int) -> tuple[str, ...]:
    return tuple(f"A{k:03}" for k in range(count))


def read_antennas(array: PathLike = "meerkat") -> NDArray[np.float64]:
    """(antennas, 3) positions of a shipped array ("meerkat", "vla-a") or from a table."""
    if str(array).lower() in SHIPPED:
        array = str(resources.files("airi_lightning") / "assets" / f"{str(array).lower()}.csv")
    path = Path(array).expanduser()
    if not path.exists():
        raise AiriError(f"{path}: no such antenna table; the shipped ones are {', '.join(SHIPPED)}")
    positions: list[list[float]] = []
    columns: list[int] | None = None
    header_delimiter = None
    for number, line in enumerate(read_text(path).split("\n"), 1):
        with reading(path, "an antenna table"):
            delimiter = header_delimiter or _delimiter(line)
            fields = _split(line, delimiter)
        if not any(fields) or is_remark(fields[0] or line):
            continue
        if {*"xyz"} <= {*(names := list(map(_name, fields)))} and not _COORDINATE.search(line):
            names = names if delimiter else list(filter(None, names))  # "X (m)" is one column.
            columns = [names.index(axis) for axis in "xyz"]
            header_delimiter = delimiter
            continue
        if columns:
            fields = [fields[column] if column < len(fields) else "" for column in columns]
        if not positions and _precedes_the_rows(line, fields, bool(columns)):
            continue
        position = _position([_number(f) if _is_number(f) else np.nan for f in fields])
        if position is None:
            raise AiriError(
                f"{path}, line {number}: expected geocentric (ITRF) X, Y, Z in metres, "
                f"not {line.strip()[:80]!r}"
            )
        positions.append(position)
    if len(np.unique(positions, axis=0)) < max(2, len(positions)):
        raise AiriError(f"{path}: needs at least two antennas, each at its own position")
    return np.array(positions)
