"""Replacing one column of visibilities in someone's Measurement Set, all at once or not at all."""

import re
import uuid
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airi_lightning import progress
from airi_lightning.errors import AiriError, AiriWarning
from airi_lightning.io.files import reading
from airi_lightning.io.model_rows import Block, Values
from airi_lightning.io.ms import virtual_models
from airi_lightning.io.ms.parts import Part, Parts, require_writable
from airi_lightning.io.ms.reading import KIND
from airi_lightning.io.ms.tables import casacore_tables, open_table, own_keywords, tiled
from airi_lightning.io.output.disk import naming_a_full_disk, require_space

MODEL_COLUMN = "MODEL_DATA"
_OBSERVED = "DATA", "CORRECTED_DATA", "FLOAT_DATA", "LAG_DATA"
_OTHER_COLUMNS = "WEIGHT", "SIGMA", "IMAGING_WEIGHT"
_STAGED = "AIRI_UNFINISHED"  # The column that is being filled. A killed run leaves it behind.
_STANDS_IN = "_AIRI_STANDS_IN"  # Its keyword, if it is to have the name only for a while.
_SPARE_BYTES = 1 << 20

# Gives the staged column a name, of which the blocks have new values.
Swap = Callable[[Any, str, list[Block]], None]


def _locked(path: Path) -> Any:
    name = str(path.absolute())
    with reading(path, KIND):
        try:
            return casacore_tables().table(name, readonly=False, ack=False, lockoptions="permanent")
        except RuntimeError as error:
            if "lock" not in str(error).replace(name, "").lower():
                raise
            raise AiriError(f"{path}: another program has it open; close that, or wait") from None


def _earlier(table: Any, name: str, block: Block) -> NDArray[np.complexfloating]:
    """0 in a cell that was never written."""
    blank = np.zeros(block.shape, np.complex64)
    if name not in table.colnames():
        return blank
    with table.selectrows(block.rows) as part:
        try:
            return part.getcol(name)
        except RuntimeError:
            rows = range(len(part))
            cells = [
                part.getcell(name, k) if part.iscelldefined(name, k) else blank[k] for k in rows
            ]
            return np.stack(cells)


def _put(table: Any, name: str, block: Block, values: NDArray[Any]) -> None:
    with table.selectrows(block.rows) as part:
        part.putcol(name, values)


def _rename(table: Any, name: str, _: list[Block]) -> None:
    table.renamecol(_STAGED, name)


def _exchange(table: Any, name: str, _: list[Block]) -> None:
    """Names reach the disk together, so `name` is whole whenever the process dies."""
    for old, new in (name, f"{_STAGED}_"), (_STAGED, name), (f"{_STAGED}_", _STAGED):
        table.renamecol(old, new)
    table.flush()


def _move_back(table: Any, name: str, blocks: list[Block]) -> None:
    for block in blocks:
        _put(table, _STAGED, block, _earlier(table, name, block))
    table.flush()
    _exchange(table, name, blocks)


def _overwrite(table: Any, name: str, blocks: list[Block]) -> None:
    """The staged column stands in for the old one while that is half written."""
    table.putcolkeyword(_STAGED, _STANDS_IN, True)
    _exchange(table, name, blocks)
    _move_back(table, name, blocks)


def _set_aside(table: Any, name: str, _: list[Block]) -> None:
    aside = next(new for k in count(1) if (new := f"{name}_EARLIER_{k}") not in table.colnames())
    table.renamecol(name, aside)
    table.renamecol(_STAGED, name)
    message = f"the earlier {name} is stored together with other columns, and stays as {aside}"
    warnings.warn(message, AiriWarning, stacklevel=2)


# For a column that shares its storage manager. Dysco would lose the places of its other columns if
# one were removed, and would round what is written to it. An incremental manager moves its other
# columns' values as it is written, so a kill would damage them.
_SWAPS: dict[str, Swap] = {
    **dict.fromkeys(("StandardStMan", "StManAipsIO"), _exchange),
    **{f"Tiled{kind}StMan": _overwrite for kind in ("Column", "Shape", "Data", "Cell")},
    "IncrementalStMan": _set_aside,
    "DyscoStMan": _set_aside,
}


def _safe_swap(part: Part, table: Any, name: str) -> Swap:
    path = part.path
    if name not in table.colnames():
        if alike := [known for known in table.colnames() if known.upper() == name.upper()]:
            raise AiriError(f"{path}: has a column {alike[0]}, which {name} would be mistaken for")
        return _rename
    if not table.coldatatype(name).endswith("complex") or table.isscalarcol(name):
        raise AiriError(f"{path}: its column {name} holds no visibilities; use another")
    for block in part.blocks + part.hidden:
        row = int(block.rows[0])
        if table.iscelldefined(name, row) and table.getcell(name, row).shape != block.shape[1:]:
            raise AiriError(f"{path}: its {name} has another shape than the data; use --column NEW")
    manager = next(each for each in table.getdminfo().values() if name in each["COLUMNS"])
    if len(manager["COLUMNS"]) > 1 and manager["TYPE"] not in _SWAPS:
        raise AiriError(
            f"{path}: its {name} shares a {manager['TYPE']} with other columns, which a change "
            "might harm; use --column NEW"
        )
    return _SWAPS[manager["TYPE"]] if len(manager["COLUMNS"]) > 1 else _exchange


def _require_safe_swaps(parts: Parts, name: str) -> None:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,99}", name) or name == _STAGED:
        raise AiriError(f"--column must be a name such as MODEL_DATA, not {name!r}")
    if name.upper() in _OBSERVED:
        raise AiriError(f"{name} is for observed data, and is never overwritten; use another")
    if name.upper().startswith(_OTHER_COLUMNS):
        raise AiriError(f"{name} would be read as weights; use a name such as MODEL_DATA")
    swaps = []
    for part in parts.plain:
        with reading(part.path, KIND), open_table(part.path) as table:
            swaps.append(_safe_swap(part, table, name))
    # casacore opens a multi-MS only if all its parts have the same columns.
    path = parts.plain[0].path
    if swaps in ([_rename], [_set_aside]) and path.parent.name == "SUBMSS" and not parts.views:
        raise AiriError(f"{path}: is part of a multi-MS; predict into {path.parents[1]}")
    if _set_aside in swaps and len(set(swaps)) > 1:
        raise AiriError(f"{path}: its {name} is stored unlike the other parts'; use --column NEW")


def _overriding(parts: Parts, values: Values) -> dict[Path, set[int]]:
    """The tables with virtual models that CASA would use in place of ours, and the fields."""
    found: dict[Path, set[int]] = {}
    for part in parts.plain:
        fields = {block.field.number for block in part.blocks if values.channels(block).any()}
        halved = fields & {block.field.number for block in part.hidden}
        with reading(part.path, KIND):
            if virtual_models.holders(part.path, halved):
                raise AiriError(
                    f"{part.path}: has a virtual model for rows outside this selection too; "
                    "predict into it whole, or first run CASA's delmod"
                )
            for holder in virtual_models.holders(part.path, fields):
                require_writable(holder)
                found.setdefault(holder, set()).update(fields)
    return found


def _add_staged(table: Any, name: str, blocks: list[Block]) -> None:
    shapes = {block.shape[1:] for block in blocks}
    kind = table.coldatatype(name) if name in table.colnames() else "complex"
    # A manager keeps its name when its column is renamed, and no two may share one.
    group = f"Tiled{name}_{uuid.uuid4().hex[:8]}"
    column, manager = tiled(_STAGED, kind, min(shapes, default=(1, 1)), len(shapes) == 1, group)
    column["desc"]["keywords"] = own_keywords(table, name if name in table.colnames() else "DATA")
    table.addcols(casacore_tables().maketabdesc(column), manager)
    table.flush()


def _drop_staged(tables: list[Any], every: list[list[Block]]) -> None:
    """casacore deletes a column's files before it records that, and cannot open the set between.

    Files that are still open go in an instant, however large they are.
    """
    with progress.committing(), ExitStack() as held:
        staged = [pair for pair in zip(tables, every, strict=True) if _STAGED in pair[0].colnames()]
        for table, blocks in staged:
            for name in table.colnames():
                if name != _STAGED and _STANDS_IN in table.colkeywordnames(name):
                    _move_back(table, name, blocks)
        for table, _ in staged:
            for file in Path(table.name()).glob(f"table.f{table.getdminfo(_STAGED)['SEQNR']}_*"):
                held.enter_context(file.open("rb"))
            table.removecols(_STAGED)
            table.flush()


def _fill(table: Any, name: str, block: Block, values: Values | None) -> None:
    new = values.channels(block) if values else np.zeros(1, bool)
    cells = np.zeros(block.shape, np.complex64) if new.all() else _earlier(table, name, block)
    if values and new.any():
        with table.selectrows(block.rows) as part:
            cells[:, new] = values.at(block, part.getcol("UVW"))
    with progress.committing():
        _put(table, _STAGED, block, cells)
        table.flush()
    progress.advance(len(block.rows))


def _show_in(view: Path, name: str, description: Any) -> None:
    """A selection lists its own columns, and does not gain those of the table behind it."""
    with casacore_tables().table(str(view.absolute()), readonly=False, ack=False) as table:
        if name not in table.colnames():
            table.addcols({name: description}, addtoparent=False)


def replace_column(parts: Parts, name: str, values: Values) -> None:
    """Whatever gets no new value keeps its own, or is 0 in a new column.

    The values go into a column of their own, which takes the name only once it is whole.
    """
    _require_safe_swaps(parts, name)
    overriding = _overriding(parts, values) if name == MODEL_COLUMN else {}
    every = [part.blocks + part.hidden for part in parts.plain]
    size = 8 * sum(int(np.prod(block.shape)) for blocks in every for block in blocks)
    with naming_a_full_disk(parts.plain[0].path), ExitStack() as stack:
        paths = dict.fromkeys([*(part.path for part in parts.plain), *overriding])
        for path in paths:  # casacore aborts the process on a full disk, even in closing a table.
            require_space(path, _SPARE_BYTES)
        locked = {path: stack.enter_context(_locked(path)) for path in paths}
        tables = [locked[part.path] for part in parts.plain]
        for part, table, blocks in zip(parts.plain, tables, every, strict=True):
            if len(table) != sum(len(block.rows) for block in blocks):
                raise AiriError(f"{part.path}: has been changed by another program meanwhile")
        _drop_staged(tables, every)
        # What a killed run left may have hidden how the column is stored.
        swaps = [_safe_swap(*pair, name) for pair in zip(parts.plain, tables, strict=True)]
        for part, table in zip(parts.plain, tables, strict=True):
            double = name in table.colnames() and table.coldatatype(name) == "dcomplex"
            require_space(part.path, (size + size // 16) * (1 + double) + _SPARE_BYTES)
        stack.callback(_drop_staged, tables, every)
        with progress.committing():
            for table, blocks in zip(tables, every, strict=True):
                _add_staged(table, name, blocks)
        progress.begin("predicting", sum(map(len, tables)))
        for part, table in zip(parts.plain, tables, strict=True):
            for block in part.blocks:
                _fill(table, name, block, values)
            for block in part.hidden:
                _fill(table, name, block, None)
        with progress.committing():
            for part, table, swap in zip(parts.plain, tables, swaps, strict=True):
                swap(table, name, [block for block in part.blocks if values.channels(block).any()])
                table.flush()
            for path, fields in overriding.items():
                virtual_models.remove(locked[path], fields)
        description = tables[0].getcoldesc(name)
    for view in parts.views:
        _show_in(view, name, description)
