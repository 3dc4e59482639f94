"""`airi data`."""

import argparse
from pathlib import Path

from airi_lightning.cli.commands.prepare import print_counts
from airi_lightning.errors import AiriError
from airi_lightning.evaluation import paper_skies
from airi_lightning.training.stellarium import write_database

_DATABASE = Path("data", "database.h5")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("what", choices=("skies", "database"), help="3c353 and Cygnus A, or pictures to train on")
    add("-o", "--output", type=Path, help=f"default: {paper_skies.FOLDER}, or {_DATABASE}")
    add(
        "--source",
        "--from",
        metavar="FOLDER|URL",
        help="where the originals are, in place of their hosts; for a database, any pictures too",
    )
    add("--size", type=int, choices=(64, 128, 256, 512), help="bin the skies; default 512")


def run(arguments: argparse.Namespace) -> None:
    if arguments.what == "skies":
        output = arguments.output or paper_skies.FOLDER
        paper_skies.write_skies(output, arguments.source, arguments.size or paper_skies.SIZE)
        print(f"Wrote {output}: {', '.join(sky.name for sky in paper_skies.SKIES)}")
    elif arguments.size:
        raise AiriError("--size applies only to the skies")
    else:
        output = arguments.output or _DATABASE
        print_counts(output, write_database(output, arguments.source))
