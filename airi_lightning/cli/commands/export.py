"""`airi export`."""

import argparse

from airi_lightning.networks.export import export_shelf


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("denoiser", help="a shipped name, weights, a checkpoint or a shelf")
    parser.add_argument("-o", "--output", required=True, help="folder for shelf.csv and its files")


def run(arguments: argparse.Namespace) -> None:
    print(f"Wrote {export_shelf(arguments.denoiser, arguments.output)}")
