"""A calibrated copy of a Measurement Set: one plain table, with the new values in DATA."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from airi_lightning import progress
from airi_lightning.errors import AiriError
from airi_lightning.io.files import reading
from airi_lightning.io.gain_rows import Cells, Correct, RowChoice
from airi_lightning.io.model_rows import alike, pieces
from airi_lightning.io.ms.metadata import antenna_names, antennas_of, bands_of
from airi_lightning.io.ms.parts import Rows
from airi_lightning.io.ms.reading import KIND, has_cells, read_weights, weight_columns
from airi_lightning.io.ms.tables import (
    casacore_tables,
    needs_a_stand_in,
    open_table,
    own_keywords,
    require_plain_name,
    stand_in,
    subtable,
    tiled,
)
from airi_lightning.io.ms.writing import FORMAT
from airi_lightning.io.output.disk import require_space, scratch
from airi_lightning.io.output.ownership import is_table
from airi_lightning.io.output.writing import Inputs, writing
from airi_lightning.io.sample_reading import Array

_REWRITTEN = {"DATA": "complex", "FLAG": "boolean"}
_SPECTRA = {"WEIGHT_SPECTRUM": "float", "SIGMA_SPECTRUM": "float"}
_CELL_BYTES = {"boolean": 1, "float": 4, "dcomplex": 16}
_FIXED_BYTES, _ROW_BYTES = 4 << 20, 400  # With a margin.


def _cube(part: Any, name: str) -> Array:
    values = part.getcol(name)
    return values[:, None] if values.ndim == 2 else values


def _sigmas(weights: Array) -> Array:
    """CASA gives −1 where there is no weight."""
    return np.power(weights, -0.5, out=np.full_like(weights, -1), where=weights > 0)


class Original:
    """The set to be copied. `columns` could hold what was imaged, the likeliest first."""

    def __init__(self, path: Path, shown: Path, table: Any) -> None:
        if "UVW" not in table.colnames() or not len(table):
            raise AiriError(f"{shown}: is a casacore table, but not a Measurement Set with rows")
        self._path, self._shown, self._table = path, shown, table
        self.antennas, self._times = antenna_names(path), table.getcol("TIME")
        self._ends = np.array(antennas_of(table, len(self.antennas)))
        self._descriptions = table.getcol("DATA_DESC_ID")
        self._bands = bands_of(path, self._descriptions)
        self._groups = alike(self._descriptions, table.getcol("FIELD_ID"))
        names = dict.fromkeys(["CORRECTED_DATA", "DATA", *table.colnames()])
        self.columns = [
            n for n in names if self._is_filled(n) and "complex" in table.coldatatype(n)
        ]

    def _is_filled(self, name: str) -> bool:
        """With a value for each channel and correlation, in some field."""
        filled = (int(rows[0]) for rows in self._groups if has_cells(self._table, name, rows))
        return any(np.ndim(self._table.getcell(name, row)) == 2 for row in filled)

    def _band(self, rows: Rows) -> tuple[Array, list[int]]:
        return self._bands[self._descriptions[rows[0]]][1:]

    def _cells(self, column: str, rows: Rows) -> Cells:
        with reading(self._shown, KIND), self._table.selectrows(rows) as part:
            values = part.getcol(column)
        return Cells(values, self._times[rows], self._ends[:, rows], *self._band(rows))

    def cells(self, column: str, choice: RowChoice) -> Iterator[Cells]:
        chosen = choice(self._times, self._ends)
        for group in (rows for rows in self._groups if has_cells(self._table, column, rows)):
            for rows in pieces(group[chosen[group]], len(self._band(group)[0])):
                yield self._cells(column, rows)

    def _size(self, cubes: dict[str, str]) -> int:
        cell = sum(_CELL_BYTES.get(kind, 8) for kind in cubes.values())
        bands = ((len(rows), *self._band(rows)) for rows in self._groups)
        main = sum(rows * (_ROW_BYTES + cell * len(hz) * len(codes)) for rows, hz, codes in bands)
        folders = filter(is_table, (subtable(self._path, n) for n in self._table.keywordnames()))
        return _FIXED_BYTES + main + sum(f.stat().st_size for d in folders for f in d.rglob("*"))

    def _laid_out(self, path: Path, fresh: dict[str, str]) -> Any:
        """A copy with the `fresh` columns empty.

        It takes none of the old storage managers, which may compress what is written to them, or
        pass it on to the original.
        """
        table = self._table
        shapes = {(len(hertz), len(codes)) for _, hertz, codes in self._bands.values()}
        kept = [n for n in table.colnames() if n not in {*fresh, *_SPECTRA, "CORRECTED_DATA"}]
        cubes = {name: table.coldatatype(name) for name in kept if self._is_filled(name)}
        require_space(path.parent, self._size(cubes | fresh))
        large = [name for name in cubes if table.getcoldesc(name)["ndim"] == 2]
        managers = [tiled(name, cubes[name], max(shapes), False)[1] for name in large]
        small = [name for name in kept if name not in large]
        managers.append({"TYPE": "StandardStMan", "NAME": "Standard", "SPEC": {}, "COLUMNS": small})
        layout = {f"*{number}": manager for number, manager in enumerate(managers, 1)}
        with table.query(columns=",".join(kept)) as view:
            view.copy(str(path), deep=True, valuecopy=True, dminfo=layout).close()
        copy = casacore_tables().table(str(path), readonly=False, ack=False)
        copy.putinfo(copy.info() | {"type": "Measurement Set"})
        for name, kind in fresh.items():
            column, manager = tiled(name, kind, max(shapes), len(shapes) == 1)
            column["desc"]["keywords"] = own_keywords(table, name)
            copy.addcols(casacore_tables().maketabdesc(column), manager)
        return copy

    def _corrected(self, column: str, weighted_by: list[str], rows: Rows, correct: Correct) -> Any:
        done = correct(self._cells(column, rows))
        with reading(self._shown, KIND), self._table.selectrows(rows) as part:
            weights = read_weights(lambda name: _cube(part, name), weighted_by) * done.weighting
            flags, by_row = part.getcol("FLAG") | done.flags, part.getcell("WEIGHT", 0).ndim == 1
        means = weights.mean(1) if by_row else weights
        new = {"DATA": done.values, "FLAG": flags, "WEIGHT": means, "SIGMA": _sigmas(means)}
        return new | {"WEIGHT_SPECTRUM": weights, "SIGMA_SPECTRUM": _sigmas(weights)}

    def write(
        self, path: Path, column: str, correct: Correct, by_channel: bool, inputs: Inputs
    ) -> None:
        """`by_channel` adds a WEIGHT_SPECTRUM if there is none."""
        require_plain_name(path.resolve())
        fresh = _REWRITTEN | {
            name: kind for name, kind in _SPECTRA.items() if self._is_filled(name)
        }
        fresh |= {"WEIGHT_SPECTRUM": "float"} if by_channel else {}
        sources = [self._shown, *self._table.partnames(recursive=True), *inputs]
        progress.begin("copying")
        with writing(path, FORMAT, sources) as staged, self._laid_out(staged, fresh) as copy:
            progress.begin("calibrating", len(self._table))
            for group in self._groups:
                own = column if has_cells(self._table, column, group) else "DATA"
                weighted_by = weight_columns(self._table, group, own)
                for rows in pieces(group, len(self._band(group)[0])):
                    new = self._corrected(own, weighted_by, rows, correct)
                    with copy.selectrows(rows) as part:
                        for name in (*fresh, "WEIGHT", "SIGMA"):
                            part.putcol(name, new[name])
                    progress.advance(len(rows))


@contextmanager
def open_original(shown: Path) -> Iterator[Original]:
    with ExitStack() as stack:
        with reading(shown, KIND):
            needed = needs_a_stand_in(shown)
            path = stand_in(shown, stack.enter_context(scratch())) if needed else shown
            original = Original(path, shown, stack.enter_context(open_table(path)))
        yield original
