"""Dispatch to a subcommand. Only the chosen one is imported, so imaging never loads Lightning."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from typing import NoReturn

from airi_lightning import __version__, plugins
from airi_lightning.cli import process
from airi_lightning.cli.interrupts import attended
from airi_lightning.cli.process import complain, import_for_good

COMMANDS = {
    "demo": "simulate a MeerKAT observation, image it and show the result",
    "simulate": "observe a FITS sky with an array",
    "inspect": "summarise visibilities and suggest a size and cell",
    "image": "make an image from visibilities",
    "measure": "give the flux in regions of an image or cube, with its error",
    "predict": "write a model's visibilities into a Measurement Set or a copy of UVFITS",
    "apply": "write a copy of the data with an image's gains, weights and flags applied",
    "data": "fetch the test skies, or build the shipped networks' training database",
    "prepare": "turn a folder of pictures into a training database",
    "train": "train a denoiser or the UNet (Hydra overrides)",
    "check": "measure a denoiser's stability",
    "export": "write a denoiser or shelf as ONNX files listed in a CSV",
    "evaluate": "score methods on simulated cases (Hydra overrides)",
    "report": "make tables, figures and a page from results",
    "figures": "draw the paper's figures from results, as PDF and PNG",
}
_ATTENDED = {"demo", "image", "predict", "apply"}  # These show progress, and stop in good order.


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        complain(f"{message} (see {self.prog} --help)")
        self.exit(2)


def _run(arguments: list[str]) -> int:
    parser = _Parser(
        prog="airi", description="Radio-interferometric imaging with learned denoisers."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    parsers = {n: commands.add_parser(n, help=h, description=h) for n, h in COMMANDS.items()}
    if not arguments or arguments[0] not in COMMANDS:
        parser.parse_args(arguments)
    chosen = parsers[arguments[0]]
    process.prepare_process()
    command = import_for_good(f"airi_lightning.cli.commands.{arguments[0]}")
    command.add_arguments(chosen)
    chosen.add_argument("--debug", action="store_true", help="show an error's traceback")
    chosen.add_argument(
        "--plugin",
        action="append",
        default=[],
        metavar="MODULE",
        help="allow this module's classes to be loaded; may be repeated",
    )
    parsed = chosen.parse_intermixed_args(arguments[1:])
    with plugins.allowing(parsed.plugin):
        return int(command.run(parsed) or 0)


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    debug = "--debug" in arguments  # Before the command's name too.
    with warnings.catch_warnings(), process.running_a_command(debug):
        try:
            arguments = [argument for argument in arguments if argument != "--debug"]
            with attended(arguments) if _ATTENDED & {*arguments[:1]} else nullcontext():
                return _run(arguments)
        except Exception as error:
            complain(error)
        except KeyboardInterrupt:
            complain("interrupted")
            return 130
        except process.Terminated:
            complain("terminated")
            return 143
    return 1
