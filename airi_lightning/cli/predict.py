"""`airi predict`."""

import argparse
from collections.abc import Mapping

from airi_lightning.imaging.prediction import predict
from airi_lightning.imaging.stored_models import open_model
from airi_lightning.io.files import existing

_MOST_NAMED = 8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", help="a folder from `airi image`, or a FITS image or cube in Jy/pixel")
    add("data", help="the Measurement Set to write to")
    add("--column", default="MODEL_DATA", help="made if it is not there; default: MODEL_DATA")
    add("--field", help="names or numbers, as 0,1, or all; default: those that can see the model")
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


def run(arguments: argparse.Namespace) -> None:
    source, data = existing(arguments.model), existing(arguments.data)
    through_beam = arguments.primary_beam == "auto"
    with open_model(source, through_beam) as model:
        done = predict(model, data, arguments.column, arguments.field)
    if done.skipped:
        print(f"Left {_listed(done.skipped)} as before, or at 0 in a new column (see --field)")
    print(f"Wrote {arguments.column} of {data}: {done.rows:,} rows of {_listed(done.fields)}")
