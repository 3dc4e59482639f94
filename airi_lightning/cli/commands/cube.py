"""`airi image --cube`."""

import argparse
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from airi_lightning import progress
from airi_lightning.cli import options, quantities
from airi_lightning.cli.process import complain
from airi_lightning.cli.workers import default_jobs, in_workers
from airi_lightning.errors import AiriError
from airi_lightning.geometry.doppler import COMMON_FRAMES
from airi_lightning.geometry.grids import ARCSEC
from airi_lightning.imaging.calibration.account import account_of, sentence
from airi_lightning.imaging.cubes import reruns
from airi_lightning.imaging.cubes.all_channels import AllChannels
from airi_lightning.imaging.cubes.common_beam import with_common_beam
from airi_lightning.imaging.cubes.continuum import Continuum
from airi_lightning.imaging.cubes.moments import MOMENT_FILES
from airi_lightning.imaging.cubes.planes import Plane, PlaneImager, Report
from airi_lightning.imaging.cubes.regridding import Regridding
from airi_lightning.imaging.cubes.spectral_axes import ON_THE_AXIS, SpectralAxis, spectral_axes
from airi_lightning.imaging.cubes.splitting import (
    Cube,
    channels_in,
    on_one_grid,
    require_one_velocity,
    split,
)
from airi_lightning.imaging.cubes.stacking import Summary, write_cubes
from airi_lightning.imaging.fitter import may_widen
from airi_lightning.imaging.products.outputs import file_names, settings_of
from airi_lightning.imaging.resources import require_memory
from airi_lightning.imaging.settings import ImagingSettings
from airi_lightning.io.images.masks import require_planes
from airi_lightning.io.output.disk import scratch
from airi_lightning.io.output.ownership import remove_output
from airi_lightning.io.output.writing import claiming
from airi_lightning.methods import method_settings
from airi_lightning.samples.records import Channel, Observation
from airi_lightning.samples.selection import spans
from airi_lightning.validation import integer, optional

COMMON = "common"  # As --beam.
_OVERRIDE = re.compile(r"[+~]*hydra[./][\w./@]+=")
_HIGHEST_ORDER = 5


def _ranges(text: str) -> dict[int | None, tuple[int, ...]]:
    """As in CASA, a window's number holds for the ranges that follow it."""
    found: dict[int | None, tuple[int, ...]] = {}
    window = None
    for part in re.split("[,;]", text):
        if prefix := re.match(r"\s*(\d{1,6}|\*)\s*:", part):
            window, part = None if prefix[1] == "*" else int(prefix[1]), part[prefix.end() :]
        found[window] = (*found.get(window, ()), *quantities.indices(part))
    return found


def _frame(text: str) -> str:
    """By its FITS name, CASA's or the whole word."""
    name = text.strip().upper()
    found = [frame for frame in COMMON_FRAMES if frame[: len(name)] == name[: len(frame)]]
    if len(found) != 1 or len(name) < 3:
        raise argparse.ArgumentTypeError("expected LSRK, BARY, LSRD, HELIO or GEO")
    return found[0]


_OPTIONS: dict[str, dict[str, Any]] = {
    "--cube-width": {"type": int, "metavar": "CHANNELS", "help": "in each plane; default 1"},
    "--rest-frequency": {
        "type": quantities.frequency,
        "help": "default: the file's, or the middle",
    },
    "--continuum": {
        "type": _ranges,
        "metavar": "CHANNELS",
        "help": "line-free ones, as 0-9,90-99, or for one window as 1:0-9; subtracts their fit",
    },
    "--continuum-order": {"type": int, "help": "of that fit; default: 1, or 0 if it extrapolates"},
    "--frame": {"type": _frame, "help": "regrid to LSRK, BARY, LSRD, HELIO or GEO"},
    "--jobs": {"type": int, "help": "planes at once; default: the cores. Or hydra/launcher=NAME"},
    "--force": {"action": "store_const", "const": True, "help": "replace a finished cube"},
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("cubes")
    group.add_argument(
        "--cube", action="store_true", help="a plane for each channel, or --bands planes in all"
    )
    for flag, definition in _OPTIONS.items():
        group.add_argument(flag, **definition)


def check_arguments(arguments: argparse.Namespace) -> None:
    """This also moves Hydra's overrides from among the files to `arguments.overrides`."""
    words = arguments.visibilities
    arguments.overrides = [w for w in words if _OVERRIDE.match(w) and not Path(w).exists()]
    arguments.visibilities = [word for word in words if word not in arguments.overrides]
    given = [f for f in _OPTIONS if getattr(arguments, f[2:].replace("-", "_")) is not None]
    if common := arguments.beam == COMMON:
        given, arguments.beam = [*given, f"--beam {COMMON}"], None
    arguments.common_beam = common
    if not arguments.cube:
        for name in given + arguments.overrides:
            raise AiriError(f"{name} needs --cube")
        return
    if arguments.truth:
        raise AiriError("--truth is one image, so it cannot score --cube")
    if optional(integer())("--cube-width", arguments.cube_width) and arguments.bands:
        raise AiriError("give either --cube-width or --bands, which is the number of planes")
    order = optional(integer(0, _HIGHEST_ORDER))("--continuum-order", arguments.continuum_order)
    if order is not None and not arguments.continuum:
        raise AiriError("--continuum-order needs --continuum")
    if optional(integer(1, 10_000))("--jobs", arguments.jobs) and arguments.overrides:
        raise AiriError("give either --jobs or hydra/launcher")


def _launch(
    imager: PlaneImager, planes: Sequence[Plane], arguments: argparse.Namespace, folder: Path
) -> list[Report]:
    progress.begin("imaging")
    if overrides := arguments.overrides:
        from airi_lightning.cli.hydra import launching, sweeps  # Hydra is slow to load.

        return launching.launch(imager, planes, sweeps.Request("cube", overrides), folder)
    jobs = min(arguments.jobs or default_jobs(len(planes), imager.settings), len(planes))
    reports = in_workers(imager, planes, jobs) if jobs > 1 else map(imager, planes)
    return list(progress.parts(reports, len(planes)))


def _describe(folder: Path, summary: Summary) -> None:
    """Each kind of warning is given once, with the planes that it is about."""
    planes = summary["planes"]
    rows, columns = summary["shape"]
    cell = quantities.format_angle(summary["cell_arcsec"] * ARCSEC)
    print(
        f"{columns}x{rows} pixels of {cell}, {len(planes)} plane(s) "
        f"from {planes[0]['frequency_hz'] / 1e6:.9g} MHz in steps of "
        f"{summary['step_hz'] / 1e3:.6g} kHz ({summary['spectral_frame']})"
    )
    if rest := summary["rest_frequency_hz"]:
        print(f"Rest frequency {rest / 1e6:.9g} MHz")
    else:
        print(
            "No rest frequency is known, so velocities count from the band's centre "
            "(see --rest-frequency)"
        )
    if (folder / MOMENT_FILES[0]).exists():
        imaged = next(plane for plane in planes if "beam_arcsec" in plane)
        major, minor = (quantities.format_angle(w * ARCSEC) for w in imaged["beam_arcsec"])
        print(
            f"One beam of {major} x {minor} at {imaged['beam_angle_deg']:.0f} deg, and moment maps"
        )
    if mended := [k for k, plane in enumerate(planes) if "self_calibration" in plane]:
        print(f"Plane(s) {spans(mended)} were self-calibrated on their own; see summary.json")
    if blank := [k for k, plane in enumerate(planes) if plane["status"] == "no data"]:
        print(f"No data in plane(s) {spans(blank)}, which are blank")
    if signed := [k for k, plane in enumerate(planes) if "absorbed_jy" in plane]:
        print(f"The sky is negative in places, in plane(s) {spans(signed)} (see --absorption)")
    doubts: dict[str, dict[int, str]] = defaultdict(dict)
    for k, plane in enumerate(planes):
        for doubt in plane.get("warnings", ()):
            doubts[doubt["kind"]][k] = doubt["message"]
    for messages in doubts.values():
        first, message = next(iter(messages.items()))
        among = f" (figures are of {first})" * (len(set(messages.values())) > 1)
        complain(f"plane(s) {spans(messages)}{among}: {message}", "warning")
    print(f"Wrote {folder}")


def _warn_of_uneven_channels(cubes: Sequence[Cube], summaries: Mapping[Path, Summary]) -> None:
    if len(cubes) > 1:
        print(f"The channels lie on no one even axis, so they make {len(cubes)} cubes")
    offset = max(
        abs(summaries[plane.folder]["reference_hz"] - axis.frequency_hz(k)) / axis.step_hz
        for axis, planes, _ in cubes
        for k, plane in enumerate(planes)
        if plane and plane.folder in summaries
    )
    if offset > ON_THE_AXIS:
        complain(
            f"the samples do not fill the planes evenly, so a plane's data lie up to {offset:.2f} "
            "of a step from its frequency; summary.json gives each plane's own as reference_hz",
            "warning",
        )


def _finished(planes: Sequence[Plane]) -> dict[Path, Summary]:
    return {plane.folder: summary for plane in planes if (summary := plane.summary())}


def _image_planes(
    imager: PlaneImager, planes: Sequence[Plane], arguments: argparse.Namespace, folder: Path
) -> tuple[dict[Path, Summary], dict[float, Report]]:
    """Every finished plane's summary, and by frequency the reports of those that were run now."""
    summaries = {} if arguments.force else _finished(planes)
    due = [plane for plane in planes if plane.folder not in summaries]
    for plane in due:
        reruns.require_unchanged(plane.folder, file_names(bool(imager.draws)))
    if arguments.jobs and isinstance(shape := imager.settings.size, tuple):
        require_memory(shape, jobs=min(arguments.jobs, len(due)) or 1)
    print(f"{len(due)} of {len(planes)} planes to image", flush=True)
    try:
        done = list(zip(due, _launch(imager, due, arguments, folder), strict=True))
    except KeyboardInterrupt:
        print("The finished planes are kept, and the same command goes on from them")
        raise
    summaries |= _finished([plane for plane, report in done if not report.error])
    return summaries, {plane.observation.frequency_hz: report for plane, report in done}


def _recorded(arguments: argparse.Namespace) -> dict[str, Any]:
    ranges = (arguments.continuum or {}).items()
    texts = [f"{'*' if window is None else window}:{spans(numbers)}" for window, numbers in ranges]
    own = {name: getattr(arguments, name) for name in ("cube_width", "frame", "continuum_order")}
    own["continuum"] = ",".join(sorted(texts)) or None
    return own | ({"beam": COMMON} if arguments.common_beam else {})


def _with_line_free(arguments: argparse.Namespace, observation: Observation) -> Observation:
    """The line-free channels need not be among those that are imaged."""
    if not (arguments.continuum and arguments.channels):
        return observation
    wanted = {
        *arguments.channels,
        *(n for numbers in arguments.continuum.values() for n in numbers),
    }
    return options.read_input(argparse.Namespace(**vars(arguments) | {"channels": sorted(wanted)}))


def _layout(
    arguments: argparse.Namespace, observation: Observation, channels: Sequence[Channel], side: int
) -> tuple[list[SpectralAxis], Regridding | None]:
    group, count = arguments.cube_width or 1, arguments.bands
    if arguments.frame:
        regridding = Regridding.to_frame(observation, channels, arguments.frame, group, count, side)
        return regridding.axes, regridding
    axes = spectral_axes(channels, group, count)
    if not (arguments.continuum and (group > 1 or count)):
        return axes, None
    # A row's channels share the error of its fit, which shows as noise only in their mean.
    regridding = Regridding.within(channels, axes, side)
    return regridding.axes, regridding


def _continuum_image(
    continuum: Continuum, calibrated: Observation, imager: PlaneImager, force: bool, *folders: Path
) -> Plane:
    """It solves no gains of its own, since its model is taken from every channel."""
    mode = "off" if imager.settings.self_cal == "off" else "weights"
    settings = replace(imager.settings, bands=None, mask=None, self_cal=mode)
    imager = replace(imager, settings=settings, draws=0)
    plane = continuum.image(calibrated, imager, *folders)
    if force or not plane.summary():
        reruns.require_unchanged(plane.folder, file_names(False))
        print("Imaging the continuum", flush=True)
        if error := imager(plane).error:
            raise AiriError(f"the continuum could not be imaged: {error}")
    return plane


def _describe_continuum(plane: Plane) -> None:
    summary = plane.summary() or {}
    print(f"Subtracted a continuum of {summary['flux_jy']:.4g} Jy, which continuum.fits shows")
    for doubt in summary["warnings"]:
        complain(f"continuum: {doubt['message']}", "warning")


def run(
    arguments: argparse.Namespace,
    observation: Observation,
    method: Any,
    settings: ImagingSettings,
    draws: int,
    also_recorded: Mapping[str, Any],
) -> int:
    folder, force = arguments.output.expanduser(), bool(arguments.force)
    recorded = {"method": arguments.method, **method_settings(method), **settings_of(settings)}
    recorded |= {**also_recorded, **_recorded(arguments)}
    inputs = [*observation.provenance.paths, *recorded.values()]
    channels, observation = channels_in(observation), _with_line_free(arguments, observation)
    continuum, subtracted, names = None, None, file_names(bool(draws))
    if ranges := arguments.continuum:
        order = arguments.continuum_order
        continuum = Continuum.of(ranges, order, channels_in(observation), channels)
    # A mask is of the lines in the cube's own frame, and says nothing of the data before that.
    mask, widens = settings.mask, may_widen(observation, settings)
    settings = replace(settings, mask=None) if continuum or arguments.frame else settings
    with claiming(folder) as root, scratch(root) as temporary:
        reruns.require_same_kind(folder, cube=True)
        reruns.require_unchanged(folder, names, inputs)
        observation, settings = on_one_grid(observation, settings)
        together = AllChannels(observation, settings, widens)
        settings = together.settings
        axes, regridding = _layout(
            arguments, observation, channels, int(np.max(settings.size or 1))
        )
        require_one_velocity(observation, axes)
        for number in range(len(axes) if len(axes) > 1 else 0):
            reruns.require_unchanged(folder / f"cube-{number}", names, inputs)

        def require_no_loss(coming_hz: Iterable[float]) -> None:
            if not force:
                reruns.require_no_loss(folder, list(coming_hz), recorded, observation.phase_centre)

        require_no_loss(axis.frequency_hz(k) for axis in axes for k in range(len(axis.planes)))
        solved = together.gains()
        data = observation.mapped(solved.calibration) if solved else observation
        mode = "weights" if solved else settings.self_cal
        own = replace(settings, self_cal=mode, total_flux_jy=None, mask=mask)
        imager = PlaneImager(method, own, recorded, draws)
        if continuum:
            subtracted = _continuum_image(continuum, data, imager, force, root, temporary)
            data = continuum.subtracted(data, subtracted)
        cubes = split(regridding(data) if regridding else data, axes, imager, root, temporary)
        if continuum:
            observation = replace(observation, dropped={**observation.dropped, **continuum.dropped})
        require_no_loss(c.axis.frequency_hz(k) for c in cubes for k, p in enumerate(c.planes) if p)
        earlier = reruns.superseded(root, force)
        require_planes(mask, (p.observation for cube in cubes for p in cube.planes if p))
        if arguments.common_beam:
            cubes = [with_common_beam(cube, own) for cube in cubes]
        planes = [plane for cube in cubes for plane in cube.planes if plane]
        summaries, reports = _image_planes(imager, planes, arguments, root)
        errors = {hertz: report.error for hertz, report in reports.items() if report.error}
        if not summaries:
            raise AiriError(next(iter(errors.values())))
        _warn_of_uneven_channels(cubes, summaries)
        progress.begin("writing")
        if arguments.rest_frequency:
            cubes = [cube._replace(rest_frequency_hz=arguments.rest_frequency) for cube in cubes]
        shared = solved, subtracted.folder if subtracted else None
        written = write_cubes(folder, cubes, summaries, observation, recorded, inputs, *shared)
        if not errors:
            for old in earlier - {*summaries, shared[1], *(root / path.name for path in written)}:
                remove_output(old)
    options.print_reading(observation, sum(each["visibilities"] for each in summaries.values()))
    if solved:
        print(sentence(account_of(solved.calibration), settings.total_flux_jy))
    if subtracted:
        _describe_continuum(subtracted)
    for remark in dict.fromkeys(text for report in reports.values() for text in report.warnings):
        complain(remark, "warning")
    for path, summary in written.items():
        _describe(path, summary)
    for hertz, error in errors.items():
        complain(f"the plane at {hertz / 1e6:.9g} MHz is left blank: {error}")
    return int(bool(errors))
