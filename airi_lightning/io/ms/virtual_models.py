"""CASA's virtual models, which it uses in place of MODEL_DATA for any field that has one.

A keyword of the SOURCE table, or else of the main one, gives each such field the name of another
keyword. That is the model, or its row in the column SOURCE_MODEL.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from airi_lightning.io.ms.tables import open_table, subtable

_LINK = "definedmodel_field_"


def _links(table: Any) -> dict[int, str]:
    names = (name for name in table.keywordnames() if name.startswith(_LINK))
    return {int(name.removeprefix(_LINK)): table.getkeyword(name) for name in names}


def holders(path: Path, fields: Iterable[int]) -> list[Path]:
    """The set's tables that hold a virtual model of one of these fields."""
    found, fields = [], set(fields)
    for table in filter(Path.is_dir, (path, subtable(path, "SOURCE"))):
        with open_table(table) as opened:
            found += [table.resolve()] if fields & _links(opened).keys() else []
    return found


def remove(table: Any, fields: Iterable[int]) -> None:
    """A model stays for as long as another field shares it."""
    links = _links(table)
    for field in links.keys() & fields:
        table.removekeyword(f"{_LINK}{field}")
        if (key := links.pop(field)) in links.values() or key not in table.keywordnames():
            continue
        row = table.getkeyword(key)
        table.removekeyword(key)
        others = [table.getkeyword(k) for k in links.values() if k in table.keywordnames()]
        if "SOURCE_MODEL" in table.colnames() and row not in others and 0 <= row < len(table):
            table.putcell("SOURCE_MODEL", row, {})
    table.flush()
