"""`airi predict`."""

import argparse
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from airi_lightning.errors import AiriError
from airi_lightning.io.files import existing
from airi_lightning.io.images.fits import is_fits
from airi_lightning.io.model_rows import Block
from airi_lightning.io.ms.column import MODEL_COLUMN, replace_column
from airi_lightning.io.ms.parts import parts_of
from airi_lightning.io.output.ownership import is_table
from airi_lightning.io.uvfits.copying import Template
from airi_lightning.prediction.predicting import predict
from airi_lightning.prediction.stored_models import open_model

_MOST_NAMED = 8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", help="a folder from `airi image`, or a FITS image or cube in Jy/pixel")
    add("data", help="the Measurement Set to write to, or a UVFITS file to copy")
    add("-o", "--output", type=Path, help="for UVFITS: the new file")
    add("--column", default=MODEL_COLUMN, help="made if it is not there; default: %(default)s")
    add("--field", help="names or numbers, as 0,1, or all; default: those that were imaged")
    add(
        "--missing-channels",
        choices=("refuse", "keep"),
        default="refuse",
        help="keep leaves unflagged channels as they are where a cube is blank or has no plane",
    )
    add(
        "--primary-beam",
        choices=("auto", "off"),
        default="off",
        help="auto takes a FITS model as the true sky, and applies each field's beam",
    )
    add("-q", "--quiet", action="store_true", help="show no progress")


def _listed(fields: Mapping[int, str]) -> str:
    if len(fields) > _MOST_NAMED:
        return f"{len(fields)} fields"
    return "field " + ", ".join(f"{number} ({name})" for number, name in fields.items())


def _destination(arguments: argparse.Namespace, data: Path) -> tuple[list[Block], Any, str]:
    """The data's blocks, what writes their values, and where to."""
    if is_table(data):
        if arguments.output:
            raise AiriError(f"{data}: a Measurement Set takes the model itself, so leave out -o")
        parts, column = parts_of(data), arguments.column
        return parts.blocks, partial(replace_column, parts, column), f"{column} of {data}"
    if not is_fits(data):
        raise AiriError(f"{data}: is not a Measurement Set or UVFITS; if it is packed, unpack it")
    template = Template(data)
    if not arguments.output or arguments.column != MODEL_COLUMN:
        raise AiriError(f"{data}: UVFITS has no columns; name a new file with -o, and no --column")
    output = arguments.output.expanduser()
    return template.blocks, partial(template.write, output, inputs=[arguments.model]), str(output)


def run(arguments: argparse.Namespace) -> None:
    source, data = existing(arguments.model), existing(arguments.data)
    through_beam = arguments.primary_beam == "auto"
    with open_model(source, through_beam) as model:
        blocks, write, where = _destination(arguments, data)
        keep = arguments.missing_channels == "keep"
        done = predict(model, data, blocks, write, arguments.field, keep)
    if done.skipped:
        how = "with its observed values" if arguments.output else "as before, or 0 in a new column"
        print(f"Left {_listed(done.skipped)} {how} (see --field)")
    print(f"Wrote {where}: {done.rows:,} rows of {_listed(done.fields)}")
