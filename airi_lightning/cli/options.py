"""The options of the subcommands that read visibilities."""

import argparse
from dataclasses import fields

from airi_lightning.cli import quantities
from airi_lightning.errors import AiriError
from airi_lightning.io.sample_reading import NO_FREQUENCY, counted
from airi_lightning.io.visibilities import read_visibilities
from airi_lightning.samples.records import Observation
from airi_lightning.samples.selection import Selection


def add_input_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("visibilities", nargs="+", help="Measurement Set, UVFITS, .mat or HDF5")
    add = parser.add_argument_group("selection").add_argument
    add("--field", help="names or numbers, as 0,1, or all; needed if there are several")
    add("--windows", type=quantities.indices, help="spectral windows or IFs from 0, as 0,2-3")
    add("--channels", type=quantities.indices, help="channels of each window from 0, as 4-59")
    add("--scans", "--scan", type=quantities.indices, help="the file's own numbers, as 3,5-9")
    add("--uv-range", type=quantities.uv_range, help="as 10klambda:2Mlambda; an end may be empty")
    add("--antennas", type=quantities.names, help="keep the baselines among these, as ea01,5,CS*")
    add("--exclude-antennas", type=quantities.names, help="drop every baseline to these")
    add(
        "--time-range",
        type=quantities.time_range,
        help="as 10min~2h from the first sample, or 2017-04-11T02:00~2017-04-11T04:30",
    )
    add("--column", help="default: CORRECTED_DATA if it exists and is filled, else DATA")
    add(
        "--frequency",
        dest="frequency_hz",
        metavar="FREQUENCY",
        type=quantities.frequency,
        help="for a .mat file that records none",
    )
    add("--wsclean-weights", action="store_true", help="weight Stokes I by its weaker hand")


def selection_of(arguments: argparse.Namespace) -> Selection:
    names = {field.name for field in fields(Selection)}
    return Selection(**{name: value for name, value in vars(arguments).items() if name in names})


def read_input(arguments: argparse.Namespace) -> Observation:
    observation = read_visibilities(arguments.visibilities, selection_of(arguments))
    if not observation.frequency_hz:
        raise AiriError(f"{' or '.join(arguments.visibilities)}: {NO_FREQUENCY}")
    return observation


def print_reading(observation: Observation, count: int) -> None:
    print(*observation.notes, sep="\n")
    print(f"{count:,} visibilities; dropped {counted(observation.dropped) or 'none'}")
