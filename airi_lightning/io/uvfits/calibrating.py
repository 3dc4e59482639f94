"""A calibrated copy of a UVFITS file."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from airi_lightning import progress
from airi_lightning.errors import AiriError
from airi_lightning.io.files import reading
from airi_lightning.io.gain_rows import Cells, Correct, RowChoice
from airi_lightning.io.images.fits import open_fits
from airi_lightning.io.model_rows import alike
from airi_lightning.io.output.writing import Inputs
from airi_lightning.io.sample_reading import Array
from airi_lightning.io.uvfits import reading as uvfits
from airi_lightning.io.uvfits.copying import correlation_codes, write_copy
from airi_lightning.io.uvfits.random_groups import Groups


class Original:
    """The file to be copied, which answers as a Measurement Set of one column does."""

    columns = ("its values",)

    def __init__(self, path: Path) -> None:
        with open_fits(path, uvfits.KIND) as units:
            uvfits.require_groups(path, units)
            self._groups, self._stations = Groups(path, units[0]), uvfits.Stations(units)
            sources = uvfits.rows_of(units, "AIPS SU", "ID. NO.")
            setups = uvfits.rows_of(units, "AIPS FQ", "FRQSEL") or {1: None}
            self._hertz = {
                field: {
                    n: uvfits.channel_grid(self._groups, setup, sources.get(field))[0]
                    for n, setup in setups.items()
                }
                for field in uvfits.fields_and_start(self._groups)[0]
            }
        self.antennas = self._stations.names
        if self._groups.length("COMPLEX") < 3:
            raise AiriError(f"{path}: has no weights, so a copy could hold neither those nor flags")

    def _labels(self, records: Array) -> tuple[Array, Array]:
        times, known = self._groups.seconds(records), self._stations.labels(self._groups, records)
        ends = [known.get(end, np.full(len(records), -1)) for end in ("antenna1", "antenna2")]
        return np.full(len(records), np.nan) if times is None else times, np.array(ends)

    def _windows(self, records: Array, cube: Array) -> Iterator[tuple[Array, int, Cells]]:
        groups, (times, ends) = self._groups, self._labels(records)
        fields, chosen = groups.index(records, "SOURCE"), groups.index(records, "FREQSEL")
        for rows in alike(fields, chosen):
            setups = self._hertz[fields[rows[0]]]
            hertz = setups[chosen[rows[0]]] if len(setups) > 1 else next(iter(setups.values()))
            for window, own in enumerate(hertz):
                pairs = np.ascontiguousarray(cube[rows, window, ..., :2])
                values = pairs.view(np.result_type(pairs, np.complex64))[..., 0]
                yield (
                    rows,
                    window,
                    Cells(values, times[rows], ends[:, rows], own, correlation_codes(groups)),
                )

    def cells(self, column: str, choice: RowChoice) -> Iterator[Cells]:
        with reading(self._groups.path, uvfits.KIND):
            for records in self._groups.blocks():
                if len(chosen := records[choice(*self._labels(records))]):
                    yield from (
                        cells for *_, cells in self._windows(chosen, self._groups.cube(chosen))
                    )

    def _correct(self, correct: Correct, _: int, records: Array) -> None:
        cube, header = self._groups.cube(records), self._groups.header
        for rows, window, cells in self._windows(records, cube):
            done = correct(cells)
            weights = cube[rows, window, ..., 2] * done.weighting
            weights = np.where(done.flags, -np.abs(weights), weights)
            cube[rows, window, ..., :3] = np.stack(
                [done.values.real, done.values.imag, weights], -1
            )
        records[:, self._groups.places()] = (cube - header.get("BZERO", 0.0)) / header.get(
            "BSCALE", 1.0
        )
        progress.advance(len(records))

    def write(
        self, path: Path, column: str, correct: Correct, by_channel: bool, inputs: Inputs
    ) -> None:
        progress.begin("calibrating", self._groups.count)
        write_copy(path, self._groups, partial(self._correct, correct), inputs)
