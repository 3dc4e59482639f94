"""`airi prepare`."""

import argparse

from airi_lightning.training.database import prepare_database
from airi_lightning.training.transforms import DATABASE_FLOOR


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("pictures", help="a folder of pictures or FITS images")
    add("-o", "--output", required=True, help="the HDF5 database to write")
    add("--tile", type=int, default=512, help="pixels a side")
    add("--floor", type=float, default=DATABASE_FLOOR, help="noise to remove, for a peak of 1")
    add("--validation", type=float, default=0.1, help="share of the pictures held out")
    add("--max-side", type=int, help="shrink larger pictures to this many pixels")
    add("--subtract-sky", action="store_true", help="remove each picture's background level")
    add("--seed", type=int, default=0, help="of the split")


def print_counts(output: object, counts: dict[str, int]) -> None:
    print(f"Wrote {output}: {counts['train']} training and {counts['validation']} validation tiles")


def run(arguments: argparse.Namespace) -> None:
    names = "output", "tile", "floor", "validation", "max_side", "subtract_sky", "seed"
    counts = prepare_database(arguments.pictures, **{n: getattr(arguments, n) for n in names})
    print_counts(arguments.output, counts)
