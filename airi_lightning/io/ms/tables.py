"""Opening casacore tables, wherever and however they are kept."""

import os
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from airi_lightning.errors import AiriError
from airi_lightning.io.ms.row_counts import corrected_description

_TILE_VALUES = 1 << 14


def casacore_tables() -> Any:
    try:
        from casacore import tables
    except ImportError as error:
        raise AiriError(
            "Measurement Sets need python-casacore; install it, or use UVFITS"
        ) from error
    return tables


def require_plain_name(path: Path) -> None:
    if "$" in str(path.absolute()):
        raise AiriError(f"{path}: casacore reads $ in a path as a variable; choose another name")


def open_table(path: Path) -> Any:
    return casacore_tables().table(str(path.absolute()), ack=False, lockoptions="autonoread")


def subtable(path: Path, name: str) -> Path:
    """Where a table keeps it. A selection of rows shares those of the set that it came from."""
    with open_table(path) as table:
        listed = table.getkeyword(name) if name in table.keywordnames() else None
    return Path(listed.removeprefix("Table: ")) if isinstance(listed, str) else path / name


def open_subtable(path: Path, name: str) -> Any:
    return open_table(subtable(path, name))


class _Run(NamedTuple):
    """Consecutive rows, which are read faster from the table itself than from a selection."""

    table: Any
    start: int
    length: int

    def getcell(self, name: str, row: int) -> Any:
        return self.table.getcell(name, self.start + row)

    def getcol(self, name: str) -> Any:
        return self.table.getcol(name, self.start, self.length)

    def getcolslice(self, name: str, first: list[int], last: list[int]) -> Any:
        return self.table.getcolslice(name, first, last, [], self.start, self.length)


def selected(table: Any, rows: NDArray[np.intp]) -> AbstractContextManager[Any]:
    """The `rows` ascend."""
    if rows[-1] - rows[0] == len(rows) - 1:
        return nullcontext(_Run(table, int(rows[0]), len(rows)))
    return table.selectrows(rows)


def own_keywords(table: Any, column: str) -> dict[str, Any]:
    """Those of a column, if it is there, but for any with a _, which are its manager's."""
    keywords = table.getcolkeywords(column) if column in table.colnames() else {}
    return {key: value for key, value in keywords.items() if key[0] != "_"}


def tiled(
    name: str, kind: str, cell: tuple[int, int], fixed: bool = True, group: str = ""
) -> tuple[Any, Any]:
    """The descriptions of a column of (channels, correlations), and of the files that it has alone.

    Unless it is `fixed`, its cells may have other shapes too.
    """
    manager, group = "TiledColumnStMan" if fixed else "TiledShapeStMan", group or f"Tiled{name}"
    column = casacore_tables().makearrcoldesc(
        name, None, 2, cell if fixed else [], manager, group, valuetype=kind
    )
    tile = np.array([cell[1], cell[0], max(1, _TILE_VALUES // (cell[0] * cell[1]))], np.int32)
    settings = {"DEFAULTTILESHAPE": tile}
    return column, {"TYPE": manager, "NAME": group, "SPEC": settings, "COLUMNS": [name]}


def _refuse(error: OSError) -> None:
    raise AiriError(f"{error.filename}: no permission to read it") from error


def needs_a_stand_in(path: Path) -> bool:
    """casacore reads $ in a path as a variable, and depends on each table's lock file."""
    needed = "$" in str(path.absolute())
    for name, _, files in os.walk(path, onerror=_refuse):
        folder = Path(name)
        for file in (folder / file for file in files if file.startswith("table.")):
            if file.exists() and not os.access(file, os.R_OK):
                raise AiriError(f"{file}: no permission to read it")
        # A selection of another table's rows has no data files, and takes that table's lock.
        if "table.dat" in files and any(file.startswith("table.f") for file in files):
            needed |= "table.lock" not in files and not os.access(folder, os.W_OK)
            needed |= corrected_description(folder) is not None
    return needed


def stand_in(path: Path, parent: Path) -> Path:
    """A tree of links to a table's files, with true row counts, that can take lock files."""
    root = parent / "table"
    for name, _, files in os.walk(path, followlinks=True):
        folder = Path(name)
        copy = root / folder.relative_to(path)
        copy.mkdir()
        if "table.dat" in files and (description := corrected_description(folder)):
            (copy / "table.dat").write_bytes(description)
            files.remove("table.dat")
        for file in files:
            (copy / file).symlink_to((folder / file).absolute())
    return root
