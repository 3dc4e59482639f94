"""Opening casacore tables, wherever and however they are kept."""

import os
from pathlib import Path
from typing import Any

from airi_lightning.errors import AiriError


def casacore_tables() -> Any:
    try:
        from casacore import tables
    except ImportError as error:
        raise AiriError(
            "Measurement Sets need python-casacore; install it, or use UVFITS"
        ) from error
    return tables


def open_table(path: Path) -> Any:
    return casacore_tables().table(str(path.absolute()), ack=False, lockoptions="autonoread")


def _refuse(error: OSError) -> None:
    raise AiriError(f"{error.filename}: no permission to read it") from error


def needs_a_stand_in(path: Path) -> bool:
    """casacore must make a lock file where there is none, and reads $ in a path as a variable."""
    needed = "$" in str(path.absolute())
    for folder, _, names in os.walk(path, onerror=_refuse):
        for name in names:
            file = Path(folder, name)
            if name.startswith("table.") and file.exists() and not os.access(file, os.R_OK):
                if name != "table.lock":
                    raise AiriError(f"{file}: no permission to read it")
                needed = True
        if "table.dat" in names and "table.lock" not in names:
            needed |= not os.access(folder, os.W_OK)
    return needed


def stand_in(path: Path, parent: Path) -> Path:
    """A tree of links to the table's files, in folders that can take lock files."""
    root = parent / path.absolute().name.replace("$", "_")
    for folder, _, names in os.walk(path, followlinks=True):
        copy = root / Path(folder).relative_to(path)
        copy.mkdir()
        for name in set(names) - {"table.lock"}:
            (copy / name).symlink_to(Path(folder, name).absolute())
    return root
