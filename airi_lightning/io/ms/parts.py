"""The plain tables behind a Measurement Set that is to take a model, and their rows.

A multi-MS has several. A reference table is a selection of another's rows.
"""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from airi_lightning.errors import AiriError
from airi_lightning.geometry.doppler import correlator_site
from airi_lightning.io.files import reading
from airi_lightning.io.model_rows import Block, Field, alike, pieces
from airi_lightning.io.ms.metadata import (
    antennas_of,
    bands_of,
    dishes_of,
    names_in,
    phase_centre,
    pointing_centre,
    provenance_of,
    require_central_feeds,
)
from airi_lightning.io.ms.reading import KIND
from airi_lightning.io.ms.row_counts import corrected_description
from airi_lightning.io.ms.tables import open_table, require_plain_name
from airi_lightning.samples.records import DAY_SECONDS

Rows = NDArray[np.intp]


class Part(NamedTuple):
    """A plain table. `blocks` has the rows that the set shows, and `hidden` the others."""

    path: Path
    blocks: list[Block]
    hidden: list[Block]


class Parts(NamedTuple):
    """`views` are the tables that only show the rows of the `plain` ones, innermost first."""

    plain: list[Part]
    views: list[Path]

    @property
    def blocks(self) -> list[Block]:
        return [block for part in self.plain for block in part.blocks]


def require_writable(path: Path) -> None:
    require_plain_name(path)
    if not all(os.access(part, os.W_OK) for part in (path, *path.glob("table.*"))):
        raise AiriError(f"{path}: no permission to write to it")
    if corrected_description(path) is not None:
        raise AiriError(f"{path}: its count of rows is out of date; copy it with CASA's split")


def _require_own_names(view: Any, path: Path, source: Path) -> None:
    """A selection may show a column under another's name."""
    with open_table(source) as table:
        for name in view.colnames():
            if name not in table.colnames() or (
                view.getdminfo(name)["SEQNR"] != table.getdminfo(name)["SEQNR"]
            ):
                raise AiriError(f"{path}: renames a column of {source}; predict into that, or copy")


def _shown(path: Path, views: list[Path]) -> list[tuple[Path, Rows]]:
    """The rows of each plain table that `path` shows, in its order if it is no selection."""
    require_writable(path)
    with open_table(path) as table:
        sources, rows = table.partnames(), np.array(table.rownumbers(), np.intp)
        if sources == [table.name()]:
            return [(path.resolve(), rows)]
        if len(sources) == 1:
            _require_own_names(table, path, Path(sources[0]))
    below = [part for source in sources for part in _shown(Path(source), views)]
    views.append(path)
    if len(sources) > 1:
        return below
    starts = np.cumsum([0, *(len(own) for _, own in below)])
    return [
        (plain, own[rows[(start <= rows) & (rows < start + len(own))] - start])
        for (plain, own), start in zip(below, starts, strict=False)
    ]


def _used(path: Path, rows: Rows) -> NDArray[np.bool_]:
    with reading(path, KIND), open_table(path) as table, table.selectrows(rows) as part:
        crossed = ~part.getcol("FLAG_ROW") & (part.getcol("ANTENNA1") != part.getcol("ANTENNA2"))
        spectral = "WEIGHT_SPECTRUM" in part.colnames() and part.iscelldefined("WEIGHT_SPECTRUM", 0)
        weights = part.getcol("WEIGHT_SPECTRUM") if spectral else part.getcol("WEIGHT")[:, None]
        return (~part.getcol("FLAG") & (weights > 0))[crossed].any((0, 2))


def _blocks(path: Path, table: Any, shown: NDArray[np.bool_]) -> Iterator[Block]:
    """Every row is in one, and its field is placed as the reader places it."""
    require_central_feeds(path, path, table)
    ids, descriptions, seconds = map(table.getcol, ("FIELD_ID", "DATA_DESC_ID", "TIME"))
    names, bands = names_in(path, "FIELD"), bands_of(path, descriptions)
    first, second = antennas_of(table, len(names_in(path, "ANTENNA")))
    for own in alike(ids):
        number, start = int(ids[own[0]]), float(seconds[own].min()) / DAY_SECONDS
        window = bands[descriptions[own[0]]][0]
        known = provenance_of(path, table, int(own[0]), window, start_mjd=start)
        dishes = dishes_of(path, table, own, known.telescope)
        centre = phase_centre(path, path, number, known)
        aims = dishes.pointings(pointing_centre(path, number, known, centre), known.telescope)
        frame = known.spectral_frame, correlator_site(known.stations_m, known.telescope)
        field = Field(number, names[number], centre, aims, *frame, known.time_scale)
        pairs = dishes.numbers(first[own], second[own])
        pairs = np.zeros(len(own), np.int16) if pairs is None else pairs
        for group in alike(descriptions[own], pairs, shown[own]):
            _, hertz, codes = bands[descriptions[own[group[0]]]]
            for rows in pieces(own[group], len(hertz)):
                used = partial(_used, path, rows)
                yield Block(rows, field, aims[pairs[group[0]]], hertz, codes, used, seconds[rows])


def _part(path: Path, rows: Rows) -> Part:
    with open_table(path) as table:
        if "UVW" not in table.colnames():
            raise AiriError(f"{path}: is a casacore table, but not a Measurement Set")
        shown, part = np.zeros(len(table), bool), Part(path, [], [])
        shown[rows] = True
        for block in _blocks(path, table, shown) if len(table) else ():
            (part.blocks if shown[block.rows[0]] else part.hidden).append(block)
    return part


def parts_of(path: Path) -> Parts:
    """It only reads, since a refusal must leave no mark."""
    views: list[Path] = []
    with reading(path, KIND):
        found = _shown(path, views)
        plain = [
            _part(table, np.concatenate([rows for other, rows in found if other == table]))
            for table in dict(found)
        ]
    if not any(part.blocks for part in plain):
        raise AiriError(f"{path}: the Measurement Set has no rows")
    return Parts(plain, views)
