"""Dispatch to a subcommand. Only the chosen one is imported, so imaging never loads Lightning."""

import argparse
import sys
import warnings
from collections.abc import Sequence

from airi_lightning import __version__
from airi_lightning.cli.process import complain, import_for_good, prepare_process
from airi_lightning.errors import AiriError

COMMANDS = {
    "demo": "simulate a MeerKAT observation, image it and show the result",
    "simulate": "observe a FITS sky with an array",
    "inspect": "summarise visibilities and suggest a size and cell",
    "image": "make an image from visibilities",
    "prepare": "turn a folder of pictures into a training database",
    "train": "train a denoiser or the UNet (Hydra overrides)",
    "check": "measure a denoiser's stability",
    "export": "write a denoiser or shelf as ONNX files listed in a CSV",
    "evaluate": "score methods on simulated cases (Hydra overrides)",
    "report": "make tables, figures and a page from results",
}


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    parser = argparse.ArgumentParser(
        prog="airi", description="Radio-interferometric imaging with learned denoisers."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    parsers = {n: commands.add_parser(n, help=h, description=h) for n, h in COMMANDS.items()}
    if not arguments or arguments[0] not in COMMANDS:
        parser.parse_args(arguments)
    try:
        with warnings.catch_warnings():
            prepare_process()
            command = import_for_good(f"airi_lightning.cli.{arguments[0]}")
            command.add_arguments(parsers[arguments[0]])
            return int(command.run(parsers[arguments[0]].parse_intermixed_args(arguments[1:])) or 0)
    except (AiriError, OSError, MemoryError) as error:
        complain(error)
        return 1
    except KeyboardInterrupt:
        complain("interrupted")
        return 130
