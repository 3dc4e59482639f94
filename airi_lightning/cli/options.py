"""Options that several subcommands share, and the parsing of quantities with units."""

import argparse
import math
import re
from collections.abc import Callable, Mapping

from airi_lightning.io.samples import Selection
from airi_lightning.records import ARCSEC, Observation

_ANGLES = {
    **dict.fromkeys(("uas", "µas", "μas"), 1e-6 * ARCSEC),
    **dict.fromkeys(("mas", "masec"), 1e-3 * ARCSEC),
    **dict.fromkeys(("asec", "arcsec"), ARCSEC),
    **dict.fromkeys(("amin", "arcmin"), 60 * ARCSEC),
    "deg": math.pi / 180,
    "rad": 1.0,
}
_FREQUENCIES = {"": 1.0, "hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}


def _quantity(units: Mapping[str, float], example: str) -> Callable[[str], float]:
    def parse(text: str) -> float:
        match = re.fullmatch(r"\s*((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*(\S*)\s*", text.lower())
        if not match or match[2] not in units or not 0 < float(match[1]) < math.inf:
            raise argparse.ArgumentTypeError(f"expected a positive value such as {example}")
        return float(match[1]) * units[match[2]]

    return parse


angle = _quantity(_ANGLES, "0.4asec, 0.25mas, 2uas, 1amin or 0.01deg")
frequency = _quantity(_FREQUENCIES, "4.536GHz or 150MHz")


def format_angle(radians: float) -> str:
    """Three digits, in a form that `angle` reads back."""
    unit = next((u for u in ("deg", "amin", "asec", "mas") if radians >= _ANGLES[u]), "uas")
    return f"{radians / _ANGLES[unit]:.3g}{unit}"


def size(text: str) -> tuple[int, int]:
    """ "512", or width by height as "640x480", to (rows, columns)."""
    if not (match := re.fullmatch(r"(\d{1,9})(?:[x×](\d{1,9}))?", text.lower())):
        raise argparse.ArgumentTypeError("expected pixels such as 512, or WIDTHxHEIGHT")
    return int(match[2] or match[1]), int(match[1])


def indices(text: str) -> tuple[int, ...]:
    spans = [re.fullmatch(r"(\d{1,6})(?:[-~](\d{1,6}))?", part.strip()) for part in text.split(",")]
    ranges = [range(int(s[1]), int(s[2] or s[1]) + 1) if s else range(0) for s in spans]
    if not all(ranges):
        raise argparse.ArgumentTypeError("expected numbers and rising ranges such as 0,2,8-15")
    return tuple(index for span in ranges for index in span)


def add_input_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("visibilities", nargs="+", help="Measurement Set, UVFITS, .mat or HDF5")
    group = parser.add_argument_group("selection")
    group.add_argument("--field", help="name or number; needed if there are several")
    group.add_argument("--windows", type=indices, help="spectral windows or IFs from 0, as 0,2-3")
    group.add_argument("--channels", type=indices, help="channels of each window from 0, as 4-59")
    group.add_argument("--column", help="default: CORRECTED_DATA if there is one, else DATA")
    group.add_argument("--frequency", type=frequency, help="for a .mat file that records none")
    group.add_argument(
        "--wsclean-weights", action="store_true", help="weight Stokes I by its weaker hand"
    )


def read_input(arguments: argparse.Namespace) -> Observation:
    from airi_lightning.io.visibilities import read_visibilities

    selection = Selection(
        field=arguments.field,
        windows=arguments.windows,
        channels=arguments.channels,
        column=arguments.column,
        frequency_hz=arguments.frequency,
        wsclean_weights=arguments.wsclean_weights,
    )
    return read_visibilities(arguments.visibilities, selection)


def print_reading(observation: Observation, count: int) -> None:
    dropped = ", ".join(f"{n:,} {reason}" for reason, n in observation.dropped.items())
    print(*observation.notes, sep="\n")
    print(f"{count:,} visibilities; dropped {dropped or 'none'}")
