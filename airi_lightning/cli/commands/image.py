"""`airi image`."""

import argparse
import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airi_lightning import progress
from airi_lightning.cli import options, quantities
from airi_lightning.cli.commands import cube
from airi_lightning.errors import AiriError
from airi_lightning.geometry.grids import ARCSEC
from airi_lightning.imaging.calibration.account import sentence
from airi_lightning.imaging.cubes import reruns
from airi_lightning.imaging.products.outputs import file_names, settings_of, write_images
from airi_lightning.imaging.reconstruct import reconstruct
from airi_lightning.imaging.settings import SELF_CAL, ImagingSettings
from airi_lightning.io.images.pictures import read_sky
from airi_lightning.io.output.writing import claiming
from airi_lightning.methods import (
    METHODS,
    find_method,
    make_method,
    method_settings,
    parse_settings,
    takes,
)
from airi_lightning.methods.wsclean import PRESETS, WSClean
from airi_lightning.networks.shelves import load_denoiser
from airi_lightning.samples.records import Observation
from airi_lightning.samples.stokes import STOKES
from airi_lightning.samples.weighting import SCHEMES
from airi_lightning.validation import integer

_SWITCH = {"auto": None, "on": True, "off": False}
_INPUT_SETTINGS = ("truth", "mask", "primary_beam", "denoiser", "weights")
_MOST_DRAWS = 1000
_INTERRUPTED = "interrupted"  # A status, and the subfolder for such an image.
_METHOD_OPTIONS: dict[str, dict[str, Any]] = {
    "--iterations": {"type": int, "help": "denoiser calls for airi; the limit for the others"},
    "--denoiser": {"help": "a shipped name, weights, a checkpoint, a run's folder or a shelf"},
    "--multiple": {"type": float, "help": "σ or γλ as a multiple of the heuristic"},
    "--tolerance": {"type": float, "help": "of the stopping rule; 0 runs every iteration"},
    "--seed": {"type": int, "help": "of the random flips"},
    "--from-zero": {"action": "store_const", "const": True, "help": "airi-fb: the paper's start"},
    "--published": {
        "dest": "accelerated",
        "action": "store_const",
        "const": False,
        "help": "usara: Algorithms 1 and 2, unaccelerated",
    },
    "--weights": {"help": "unet: weights or a checkpoint"},
    "--preset": {
        "choices": ("auto", *PRESETS),
        "help": "wsclean: default auto, which suits the data",
    },
    "--time-limit": {"dest": "time_limit_s", "type": float, "help": "wsclean: seconds"},
}


def _noise(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_input_arguments(parser)
    add = parser.add_argument
    add("-o", "--output", type=Path, required=True, help="folder for the images")
    add("--method", default="airi", help=f"{', '.join(METHODS)}, or the import path of your own")
    add("--size", type=quantities.size, help="pixels, or WIDTHxHEIGHT; default: from the coverage")
    add("--cell", type=quantities.angle, help="such as 0.4asec; default: from the coverage")
    add(
        "--centre",
        "--center",
        type=quantities.direction,
        metavar="RA,DEC",
        help="as 12h29m07s,-2d03m09s or 187.278,-2.0525; default: the phase centre",
    )
    add("--stokes", type=str.upper, choices=STOKES, default="I")
    add("--weighting", choices=SCHEMES, help="default: natural")
    add("--robust", type=float, help="for briggs; default 0")
    add("--taper", type=quantities.beam, help="widen the PSF by a Gaussian, such as 5asec")
    add(
        "--beam",
        type=lambda text: text if text == cube.COMMON else quantities.beam(text),
        help="to restore with, as 0.5mas,0.3mas,-26, or common for a cube; default: fitted",
    )
    add("--mask", type=Path, help="where emission may be: FITS, or DS9 or CASA regions")
    add(
        "--bands",
        type=int,
        help="frequencies at which the sky is modelled; 1 fits no spectrum; default: from the data",
    )
    add(
        "--primary-beam",
        default="auto",
        metavar="auto|off|BEAM.fits",
        help="auto: from the telescope or its dish's size",
    )
    add(
        "--outliers",
        choices=_SWITCH,
        default="auto",
        help="find and subtract bright sources beyond the image",
    )
    add("--absorption", choices=("auto", "off"), default="auto", help="model negative sky too")
    add(
        "--self-cal",
        choices=SELF_CAL,
        default="auto",
        help="solve gains and weight down bad samples, where the data clearly ask for it",
    )
    add(
        "--total-flux",
        type=float,
        metavar="JY",
        help="for data with arbitrary phases: solve them anew, and scale to this flux",
    )
    add("--noise", type=_noise, default="estimate", help="estimate, weights, or Jy a visibility")
    add("--w-term", choices=_SWITCH, default="auto")
    add(
        "--sparse",
        choices=_SWITCH,
        default="auto",
        help="the penalty on flux that the array cannot see",
    )
    add("--device", default="auto", help="cpu, cuda, cuda:1, ...")
    add(
        "--uncertainty", type=int, nargs="?", const=4, default=0, metavar="DRAWS", help="error bars"
    )
    add("--truth", help="a sky to score against")
    add("-q", "--quiet", action="store_true", help="show no progress")
    cube.add_arguments(parser)
    group = parser.add_argument_group("method")
    for flag, definition in _METHOD_OPTIONS.items():
        group.add_argument(flag, **definition)
    group.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="any other setting"
    )


def _method(arguments: argparse.Namespace) -> Any:
    kind, chosen = find_method(arguments.method), parse_settings(arguments.set)
    for flag, definition in _METHOD_OPTIONS.items():
        name = definition.get("dest", flag[2:].replace("-", "_"))
        if (value := getattr(arguments, name)) is not None:
            if not takes(kind, name):
                raise AiriError(f"{flag} does not apply to --method {arguments.method}")
            chosen[name] = value
    if kind is WSClean and arguments.weighting == "natural":
        if chosen.get("preset") == "paper":
            raise AiriError("--preset paper weights uniformly, unlike --weighting natural")
        chosen["preset"] = "natural"
    return make_method(kind, chosen)


def _holds_a_finished_image(folder: Path) -> bool:
    try:
        return bool(json.loads((folder / "summary.json").read_bytes())["status"] != _INTERRUPTED)
    except (OSError, ValueError, KeyError):
        return any(folder.glob("*.fits"))


def image_to_folder(
    observation: Observation,
    name: str,
    method: Any,
    settings: ImagingSettings,
    folder: Path,
    truth: NDArray[np.float32] | None = None,
    draws: int = 0,
    also_recorded: Mapping[str, Any] | None = None,
) -> None:
    """Image, write the results, and say what they are."""
    recorded = {"method": name, **method_settings(method), **settings_of(settings)}
    recorded |= also_recorded or {}
    inputs = [*observation.provenance.paths, *map(recorded.get, _INPUT_SETTINGS)]
    if name in METHODS and hasattr(method, "denoiser"):
        # A bad file should fail before the data are gridded.
        method = replace(method, denoiser=load_denoiser(method.denoiser))
    with claiming(folder):
        reruns.require_same_kind(folder, cube=False)
        reruns.require_unchanged(folder, file_names(bool(draws)), inputs)
        result = reconstruct(observation, method, settings, uncertainty_draws=draws)
        progress.begin("writing")
        if set_aside := result.status == _INTERRUPTED and _holds_a_finished_image(folder):
            folder /= _INTERRUPTED
        recorded |= {"weighting": result.details.get("weighting", settings.weighting)}
        summary = write_images(folder, result, observation, truth, recorded, inputs)
    if observation.notes:
        options.print_reading(observation, summary["visibilities"])
    _print_summary(name, summary)
    if result.status == _INTERRUPTED:
        beside = "; the finished image that was there is untouched" * set_aside
        print(f"Wrote the UNFINISHED image to {folder}{beside}")
    else:
        print(f"Wrote {folder}")
    if result.status == "diverged":
        raise AiriError(
            f"the solver diverged at iteration {result.iterations}; the last good image was kept"
        )


def _what_was_modelled(summary: Mapping[str, Any]) -> list[str]:
    parts = []
    if summary["bands"] > 1:
        parts += [f"{summary['bands']} bands about {summary['reference_hz'] / 1e9:.4g} GHz"]
    if beam := summary.get("primary_beam"):
        parts += [f"mosaic of {len(beam['pointings'])} pointings"] * beam["mosaic"]
        parts += [f"primary beam: {beam['name']}"]
    return parts


def _print_summary(name: str, summary: Mapping[str, Any]) -> None:
    rows, columns = summary["shape"]
    cell = quantities.format_angle(summary["cell_arcsec"] * ARCSEC)
    major, minor = (quantities.format_angle(width * ARCSEC) for width in summary["beam_arcsec"])
    extras = [f"beam {major} x {minor} at {summary['beam_angle_deg']:.0f} deg"]
    extras += ["w term"] if summary.get("w_term") else []
    noise = f"noise {summary['noise_jy']:.3g} Jy a visibility"
    print(", ".join([f"{columns}x{rows} pixels of {cell}", noise, *extras]))
    if modelled := _what_was_modelled(summary):
        print(", ".join(modelled))
    if account := summary.get("self_calibration"):
        print(sentence(account, summary["settings"].get("total_flux_jy")))
    print(
        f"{name}: {summary['iterations']} iterations in {summary['seconds']:.1f} s "
        f"({summary['status']}); flux {summary['flux_jy']:.4g} Jy, "
        f"residual rms {summary['residual_rms_jy']:.3g} Jy/beam"
    )
    for stokes, own in summary.get("polarisation", {}).items():
        flux, rms = own["flux_jy"], own["residual_rms_jy"]
        print(f"{stokes}: flux {flux:.4g} Jy, residual rms {rms:.3g} Jy/beam")
    if outliers := summary.get("outliers"):
        brightest = outliers[0].get("pointing")  # Each of a mosaic's pointings lists its own.
        outliers = [outlier for outlier in outliers if outlier.get("pointing") == brightest]
        flux = sum(outlier["flux_jy"] for outlier in outliers)
        sources = "1 source" if len(outliers) == 1 else f"{len(outliers)} sources"
        print(f"Subtracted {sources} beyond the image, of {flux:.3g} Jy; see summary.json")
    if absorbed := summary.get("absorbed_jy"):
        print(f"The sky is negative in places, by {absorbed:.3g} Jy in all (see --absorption)")
    if "snr" in summary:
        print(f"SNR {summary['snr']:.2f} dB, logSNR {summary['log_snr']:.2f} dB")


def run(arguments: argparse.Namespace) -> int:
    cube.check_arguments(arguments)
    if arguments.robust is not None and arguments.weighting != "briggs":
        raise AiriError("--robust needs --weighting briggs")
    truth = read_sky(arguments.truth) if arguments.truth else None
    if truth is not None and arguments.size not in (None, truth.shape):
        raise AiriError(f"{arguments.truth}: is {truth.shape[1]}x{truth.shape[0]}, unlike --size")
    settings = ImagingSettings(
        size=arguments.size if truth is None else (truth.shape[0], truth.shape[1]),
        cell_rad=arguments.cell,
        weighting=arguments.weighting or "natural",
        robust=arguments.robust or 0.0,
        noise=arguments.noise,
        w_term=_SWITCH[arguments.w_term],
        sparse=_SWITCH[arguments.sparse],
        device=arguments.device,
        beam=arguments.beam,
        taper=arguments.taper,
        mask=arguments.mask,
        bands=arguments.bands,
        primary_beam=arguments.primary_beam,
        absorption=arguments.absorption == "auto",
        self_cal=arguments.self_cal,
        total_flux_jy=arguments.total_flux,
        outliers=_SWITCH[arguments.outliers],
        stokes=arguments.stokes,
    )
    arguments.cross_hands = arguments.stokes != "I"
    method, folder = _method(arguments), arguments.output.expanduser()
    draws = integer(0, _MOST_DRAWS)("--uncertainty", arguments.uncertainty)
    recorded = {**settings_of(options.selection_of(arguments)), "truth": arguments.truth}
    progress.begin("reading")
    observation = options.read_input(arguments)
    if arguments.centre:
        settings = replace(settings, centre=arguments.centre.beside(observation.phase_centre))
    if arguments.cube:
        return cube.run(arguments, observation, method, settings, draws, recorded)
    image_to_folder(observation, arguments.method, method, settings, folder, truth, draws, recorded)
    return 0
