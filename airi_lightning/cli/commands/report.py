"""`airi report`."""

import argparse
from pathlib import Path

from airi_lightning.cli.process import complain
from airi_lightning.evaluation.report import write_report
from airi_lightning.evaluation.results import read_results


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("results", type=Path, help="the output folder of `airi evaluate`")
    add("-o", "--output", type=Path, help="default: the results folder")
    add(
        "--metric",
        action="append",
        help="psnr, ssim or an import path, measured on the stored images; may be repeated",
    )
    add("--reference", metavar="LABEL", help="the method that the others are paired with")


def run(arguments: argparse.Namespace) -> None:
    output = arguments.output or arguments.results
    if arguments.metric:
        read_results(arguments.results, arguments.metric)
    for gap in write_report(arguments.results, output, reference=arguments.reference):
        complain(gap, "warning")
    print(f"Wrote {output / 'report.html'}")
