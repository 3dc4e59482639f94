"""`airi measure`."""

import argparse
import json
import math
from collections.abc import Mapping
from typing import Any

from airi_lightning.cli import quantities
from airi_lightning.imaging.photometry.region_fluxes import measure_regions


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", help="a folder from `airi image`")
    add("--region", required=True, metavar="FILE.reg|FILE.crtf", help="DS9 or CASA regions")
    add("--planes", type=quantities.indices, help="of a cube, from 0, as 40-59; default: all")
    add("--json", action="store_true", help="print a JSON list, with an entry for each region")


def _with_error(value: float, error: float, unit: str) -> str:
    """To the error's second digit."""
    digits = max(1 - math.floor(math.log10(error)), 0) if error > 0 else 6
    return f"{value:.{digits}f} +- {error:.{digits}f} {unit}"


def _flux(entry: Mapping[str, Any]) -> str:
    flux, error, limit = entry["flux_jy"], entry["flux_error_jy"], entry["upper_limit_jy"]
    if flux is None:
        return "blank"
    size = max(abs(flux), limit or 3 * error)
    scale, unit = (1, "Jy") if size >= 1 else (1e3, "mJy") if size >= 1e-3 else (1e6, "uJy")
    text = _with_error(scale * flux, scale * error, unit)
    return text if limit is None else f"{text}, under {scale * limit:.3g} {unit} at 3 sigma"


def _polarisation(entry: Mapping[str, Any]) -> str:
    parts = [
        f"{name.upper()} {_with_error(1e3 * entry[f'{name}_jy'], 1e3 * error, 'mJy')}"
        for name in "quvp"
        if (error := entry.get(f"{name}_error_jy"))
    ]
    if fraction := entry["polarised_fraction"]:
        parts += [_with_error(100 * fraction, 100 * entry["polarised_fraction_error"], "%")]
    if error := entry["polarisation_angle_error_deg"]:
        parts += [f"at {_with_error(entry['polarisation_angle_deg'], error, 'deg')}"]
    return ", ".join(parts)


def run(arguments: argparse.Namespace) -> None:
    entries = measure_regions(arguments.folder, arguments.region, arguments.planes)
    if arguments.json:
        print(json.dumps(entries, indent=1))
        return
    for entry in entries:
        mean = ", as a mean over the planes" * ("spectrum" in entry)
        print(f"{entry['name']}: {_flux(entry)}, in {entry['beams']:.1f} beams{mean}")
        if "p_jy" in entry:
            print(f"  {_polarisation(entry)}")
        if mean:
            line = entry["line_flux_jy_km_s"], entry["line_flux_error_jy_km_s"]
            print(f"  integral: {_with_error(*line, 'Jy km/s')}")
            for plane in entry["spectrum"]:
                print(f"  {plane['frequency_hz'] / 1e6:.6f} MHz: {_flux(plane)}")
