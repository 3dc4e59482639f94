"""`airi report`."""

import argparse
from pathlib import Path

from airi_lightning.cli.process import complain
from airi_lightning.evaluation.report import write_report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("results", type=Path, help="the output folder of `airi evaluate`")
    parser.add_argument("-o", "--output", type=Path, help="default: the results folder")


def run(arguments: argparse.Namespace) -> None:
    output = arguments.output or arguments.results
    for gap in write_report(arguments.results, output):
        complain(gap, "warning")
    print(f"Wrote {output / 'report.html'}")
