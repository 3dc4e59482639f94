"""Replacing one column of visibilities in someone's Measurement Set, all at once or not at all."""

import os
import re
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from airi_lightning import progress
from airi_lightning.errors import AiriError
from airi_lightning.io.disk import naming_a_full_disk, require_space
from airi_lightning.io.files import reading
from airi_lightning.io.ms import KIND
from airi_lightning.io.ms_metadata import (
    antennas_of,
    dishes_of,
    names_in,
    phase_centre,
    pointing_centre,
    provenance_of,
    require_central_feeds,
)
from airi_lightning.io.ownership import is_table
from airi_lightning.io.row_counts import corrected_description
from airi_lightning.io.samples import require_frequencies
from airi_lightning.io.tables import casacore_tables, open_subtable, open_table, tiled
from airi_lightning.records import DAY_SECONDS, PhaseCentre, Pointing

_OBSERVED = "DATA", "CORRECTED_DATA", "FLOAT_DATA", "LAG_DATA"
_STAGED = "AIRI_UNFINISHED"  # The column that is being filled. A killed run leaves it behind.
_BLOCK_VALUES = 1 << 23
_SPARE_BYTES = 1 << 20


class Field(NamedTuple):
    """Its samples are phased to `centre`. It has one of `pointings` for each pair of dish sizes.

    With several, `numbers` says which for every row of the table.
    """

    name: str
    centre: PhaseCentre
    pointings: tuple[Pointing, ...]
    spectral_frame: str
    numbers: NDArray[np.int16] | None = None

    def by_pointing(self, rows: NDArray[np.intp]) -> Iterator[tuple[Pointing, NDArray[np.intp]]]:
        """Each pointing that these rows have, and its places among them."""
        numbers = np.zeros(len(rows), int) if self.numbers is None else self.numbers[rows]
        for number in np.unique(numbers):
            yield self.pointings[number], np.flatnonzero(numbers == number)


class Block(NamedTuple):
    """Rows of one field and one shape. `correlations` has the Measurement Set's codes."""

    rows: NDArray[np.intp]
    field: int
    frequencies_hz: NDArray[np.float64]
    correlations: list[int]

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.rows), len(self.frequencies_hz), len(self.correlations)


def _require_writable(path: Path) -> None:
    if not is_table(path):
        raise AiriError(f"{path}: is not a Measurement Set; only an unpacked one can take a model")
    if "$" in str(path.absolute()):
        raise AiriError(f"{path}: casacore reads $ in a path as a variable; choose another name")
    if not all(os.access(part, os.W_OK) for part in (path, *path.glob("table.*"))):
        raise AiriError(f"{path}: no permission to write to it")
    if corrected_description(path) is not None:
        raise AiriError(f"{path}: its count of rows is out of date; copy it with CASA's split")


@contextmanager
def inspecting(path: Path) -> Iterator[Any]:
    """The main table of a set that can be written to. A refusal must leave no mark."""
    _require_writable(path)
    with reading(path, KIND):
        table = open_table(path)
    with table:
        if "UVW" not in table.colnames():
            raise AiriError(f"{path}: is a casacore table, but not a Measurement Set")
        if not table.nrows():
            raise AiriError(f"{path}: the Measurement Set has no rows")
        yield table


def _locked(path: Path) -> Any:
    name = str(path.absolute())
    with reading(path, KIND):
        try:
            return casacore_tables().table(name, readonly=False, ack=False, lockoptions="permanent")
        except RuntimeError as error:
            if "lock" not in str(error).replace(name, "").lower():
                raise
            raise AiriError(f"{path}: another program has it open; close that, or wait") from None


def blocks_of(path: Path, table: Any) -> list[Block]:
    """Every row is in one."""
    blocks = []
    with (
        reading(path, KIND),
        open_subtable(path, "DATA_DESCRIPTION") as lookup,
        open_subtable(path, "SPECTRAL_WINDOW") as windows,
        open_subtable(path, "POLARIZATION") as feeds,
    ):
        fields, descriptions = table.getcol("FIELD_ID"), table.getcol("DATA_DESC_ID")
        order = np.lexsort((fields, descriptions))
        changes = (np.diff(fields[order]) != 0) | (np.diff(descriptions[order]) != 0)
        for rows in np.split(order, np.flatnonzero(changes) + 1):
            described = int(descriptions[rows[0]])
            hertz = windows.getcell("CHAN_FREQ", lookup.getcell("SPECTRAL_WINDOW_ID", described))
            codes = feeds.getcell("CORR_TYPE", lookup.getcell("POLARIZATION_ID", described))
            require_frequencies(path, hertz)
            step = max(1, _BLOCK_VALUES // (len(hertz) * max(len(codes), 4)))
            blocks += [
                Block(rows[start : start + step], int(fields[rows[0]]), hertz, codes.tolist())
                for start in range(0, len(rows), step)
            ]
    return blocks


def fields_of(path: Path, table: Any, blocks: list[Block]) -> dict[int, Field]:
    """Those that have rows, placed as the reader places them."""
    found = {}
    with reading(path, KIND), open_subtable(path, "DATA_DESCRIPTION") as lookup:
        names, mjd = names_in(path, "FIELD"), table.getcol("TIME") / DAY_SECONDS
        require_central_feeds(path, path, table)
        ends = antennas_of(table, len(names_in(path, "ANTENNA")))
        for number in sorted({block.field for block in blocks}):
            own = [block.rows for block in blocks if block.field == number]
            row, start = int(own[0][0]), min(float(mjd[rows].min()) for rows in own)
            window = lookup.getcell("SPECTRAL_WINDOW_ID", table.getcell("DATA_DESC_ID", row))
            known = provenance_of(path, table, row, window, start_mjd=start)
            dishes = dishes_of(path, table, np.sort(np.concatenate(own)), known.telescope)
            centre = phase_centre(path, path, number, known)
            aims = dishes.pointings(pointing_centre(path, number, known, centre), known.telescope)
            frame = known.spectral_frame
            found[number] = Field(names[number], centre, aims, frame, dishes.numbers(*ends))
    return found


def require_model_column(path: Path, table: Any, name: str) -> None:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,99}", name) or name == _STAGED:
        raise AiriError(f"--column must be a name such as MODEL_DATA, not {name!r}")
    if name.upper() in _OBSERVED:
        raise AiriError(
            f"{name} is for observed data, and is never overwritten; use another column"
        )
    if name in table.colnames():
        if not table.coldatatype(name).endswith("complex") or table.isscalarcol(name):
            raise AiriError(f"{path}: its column {name} holds no visibilities; use another")
    elif alike := [known for known in table.colnames() if known.upper() == name.upper()]:
        raise AiriError(f"{path}: has a column {alike[0]}, which {name} would be mistaken for")


def _add_staged(table: Any, name: str, blocks: list[Block]) -> None:
    shapes = {block.shape[1:] for block in blocks}
    # A manager keeps its name when its column is renamed, and no two may share one.
    group = f"Tiled{name}_{uuid.uuid4().hex[:8]}"
    column, manager = tiled(_STAGED, "complex", min(shapes), len(shapes) == 1, group)
    if like := next((known for known in (name, "DATA") if known in table.colnames()), None):
        column["desc"]["keywords"] = table.getcolkeywords(like)
    table.addcols(casacore_tables().maketabdesc(column), manager)
    table.flush()


def _earlier(table: Any, name: str, block: Block) -> NDArray[np.complex64]:
    with table.selectrows(block.rows) as part:
        if name in table.colnames() and all(
            part.iscelldefined(name, k) for k in (0, len(part) - 1)
        ):
            return part.getcol(name)
    return np.zeros(block.shape, np.complex64)


def _put(table: Any, name: str, block: Block, values: NDArray[Any]) -> None:
    with table.selectrows(block.rows) as part:
        part.putcol(name, values)


def _swap_in(table: Any, name: str, blocks: list[Block]) -> None:
    try:
        if name in table.colnames():
            table.removecols(name)
        table.renamecol(_STAGED, name)
    except RuntimeError:
        if name not in table.colnames():
            raise
        for block in blocks:  # Its files hold other columns too, so it is overwritten where it is.
            _put(table, name, block, _earlier(table, _STAGED, block))


def _drop_staged(table: Any) -> None:
    with progress.committing():
        if _STAGED in table.colnames():
            table.removecols(_STAGED)
            table.flush()


def replace_column(
    path: Path,
    name: str,
    blocks: list[Block],
    values_of: Callable[[Block, NDArray[np.float64]], NDArray[np.complex64] | None],
) -> None:
    """`values_of` gets a block and its uvw in metres. None keeps what was there, or else 0.

    The values go into a column of their own, which takes the name only once it is whole.
    """
    size = sum(8 * int(np.prod(block.shape)) for block in blocks)
    # casacore aborts the process on a full disk, even in closing a table that has not changed.
    with naming_a_full_disk(path):
        require_space(path, _SPARE_BYTES)
    with naming_a_full_disk(path), _locked(path) as table:
        if table.nrows() != sum(len(block.rows) for block in blocks):
            raise AiriError(f"{path}: has been changed by another program meanwhile")
        _drop_staged(table)
        require_space(path, size + size // 16 + _SPARE_BYTES)
        try:
            with progress.committing():
                _add_staged(table, name, blocks)
            progress.begin("predicting", table.nrows())
            for block in blocks:
                with table.selectrows(block.rows) as part:
                    values = values_of(block, part.getcol("UVW"))
                values = _earlier(table, name, block) if values is None else values
                with progress.committing():
                    _put(table, _STAGED, block, values)
                    table.flush()
                progress.advance(len(block.rows))
            with progress.committing():
                _swap_in(table, name, blocks)
                table.flush()
        finally:
            _drop_staged(table)
