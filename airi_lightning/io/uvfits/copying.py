"""A copy of a UVFITS file with other values. Every other byte is kept."""

import gzip
import shutil
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from airi_lightning import progress
from airi_lightning.errors import AiriError
from airi_lightning.geometry.directions import SPEED_OF_LIGHT
from airi_lightning.geometry.doppler import correlator_site
from airi_lightning.io.images.fits import open_bytes, open_fits
from airi_lightning.io.model_rows import Block, Field, Values, alike
from airi_lightning.io.output.writing import Inputs, writing
from airi_lightning.io.sample_reading import Array, require_frequencies
from airi_lightning.io.uvfits import reading as uvfits
from airi_lightning.io.uvfits.aips_flags import FlagTable
from airi_lightning.io.uvfits.random_groups import Groups

FORMAT = "airi-uvfits"
_CARD, _RECORD = 80, 2880  # Bytes.
# From UVFITS's codes of the correlations to the Measurement Set's.
_CODES = {1: 1, 2: 2, 3: 3, 4: 4, -1: 5, -2: 8, -3: 6, -4: 7, -5: 9, -6: 12, -7: 10, -8: 11}
_UVW = "UU", "VV", "WW"


def correlation_codes(groups: Groups) -> list[int]:
    first, pixels, step = groups.coordinates("STOKES")
    return [_CODES.get(code, code) for code in np.rint(first + pixels * step).astype(int).tolist()]


def _blocks(units: Any, groups: Groups) -> Iterator[list[Block]]:
    """For each of the file's own blocks, in which `rows` are counted."""
    path, sources = groups.path, uvfits.rows_of(units, "AIPS SU", "ID. NO.")
    setups = uvfits.rows_of(units, "AIPS FQ", "FRQSEL") or {1: None}
    numbers, start = uvfits.fields_and_start(groups)
    flags, stations = FlagTable.newest(units, groups, start), uvfits.Stations(units)
    codes = correlation_codes(groups)
    texts = (str(groups.header.get(key, "")).strip() for key in ("OBJECT", "TELESCOP", "SPECSYS"))
    (target, telescope, frame), fields = texts, {}
    site = correlator_site(stations.positions_m.items(), telescope)
    scale = uvfits.provenance_of(units).time_scale
    for number in numbers:
        centre = uvfits.phase_centre(groups, source := sources.get(number))
        aims = stations.dishes.pointings(uvfits.pointing_centre(units, source, centre), telescope)
        name = target if source is None else source["SOURCE"].strip()
        fields[number] = Field(number, name, centre, aims, frame or "TOPOCENT", site, scale)
    for records in groups.blocks():
        if any(groups.parameter(records, name) is None for name in _UVW):
            raise AiriError(f"{path}: lacks one of the parameters UU, VV and WW")
        cube, ends = groups.cube(records), groups.antennas(records)
        usable = cube[..., 2] > 0 if cube.shape[-1] > 2 else np.ones(cube.shape[:-1], bool)
        usable &= ~flags.of(records) if flags else True
        usable &= (ends[0] != ends[1])[:, None, None, None] if ends else True
        ids, chosen = groups.index(records, "SOURCE"), groups.index(records, "FREQSEL")
        pairs = stations.labels(groups, records).get("pointing")
        pairs, blocks = np.zeros(len(records), int) if pairs is None else pairs, []
        seconds = np.zeros(len(records)) if (own := groups.seconds(records)) is None else own
        for rows in alike(ids, chosen, pairs):
            field = fields[ids[rows[0]]]
            setup = setups[chosen[rows[0]]] if len(setups) > 1 else next(iter(setups.values()))
            hertz = uvfits.channel_grid(groups, setup, sources.get(field.number))[0].ravel()
            require_frequencies(path, hertz)
            used = usable[rows].any((0, 3)).ravel().copy
            aim = field.pointings[pairs[rows[0]]]
            blocks.append(Block(rows, field, aim, hertz, codes, used, seconds[rows]))
        yield blocks


def _header(raw: bytes, widened: bool) -> bytes:
    """Without the checksums, which would no longer hold."""
    cards = [raw[start : start + _CARD] for start in range(0, len(raw), _CARD)]
    changes = dict.fromkeys((b"CHECKSUM", b"DATASUM "), b" " * _CARD)
    if widened:
        changes |= {b"BITPIX  ": fits.Card("BITPIX", -64).image.encode(), b"BLANK   ": b" " * _CARD}
    return b"".join(changes.get(card[:8], card) for card in cards)


def write_copy(
    path: Path, groups: Groups, edit: Callable[[int, Array], None], inputs: Inputs
) -> None:
    """`edit` gets each block's number, and its records to change.

    A file of integers, which could not hold the new values, is made float64.
    """
    widened, header = groups.header["BITPIX"] > 0, groups.header
    opener: Any = partial(gzip.open, compresslevel=1) if path.suffix == ".gz" else open
    with (
        writing(path, FORMAT, [groups.path, *inputs]) as staged,
        open_bytes(groups.path) as source,
        opener(staged, "wb") as target,
    ):
        target.write(_header(source.read(groups.offset), widened))
        for number, records in enumerate(groups.blocks()):
            copy = records.astype(">f8" if widened else records.dtype)
            if widened and "BLANK" in header:
                data = copy[:, groups.parameter_count :]
                data[data == header["BLANK"]] = np.nan
            edit(number, copy)
            target.write(copy.tobytes())
        target.write(bytes(-target.tell() % _RECORD))
        source.seek(groups.offset + groups.span)
        shutil.copyfileobj(source, target)


class Template:
    """The file whose copy is to hold a model."""

    def __init__(self, path: Path) -> None:
        with open_fits(path, uvfits.KIND) as units:
            uvfits.require_groups(path, units)
            self._groups = Groups(path, units[0])
            self._blocks = list(_blocks(units, self._groups))
        self.blocks = [block for blocks in self._blocks for block in blocks]

    def _fill(self, values: Values, number: int, records: Array) -> None:
        groups, header = self._groups, self._groups.header
        places = groups.places().reshape(-1, groups.length("STOKES"), groups.length("COMPLEX"))
        for block in self._blocks[number]:
            if (new := values.channels(block)).any():
                seconds = [groups.parameter(records[block.rows], name) for name in _UVW]
                cells = values.at(block, np.transpose(np.array(seconds)) * SPEED_OF_LIGHT)
                pairs = np.stack([cells.real, cells.imag], -1) - header.get("BZERO", 0.0)
                where = block.rows[:, None, None, None], places[new, :, :2]
                records[where] = pairs / header.get("BSCALE", 1.0)
            progress.advance(len(block.rows))

    def write(self, path: Path, values: Values, inputs: Inputs = ()) -> None:
        """Whatever gets no new value keeps the one that it had."""
        progress.begin("predicting", self._groups.count)
        write_copy(path, self._groups, partial(self._fill, values), inputs)
