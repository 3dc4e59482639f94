"""`airi image --cube`."""

import argparse
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from airi_lightning import progress
from airi_lightning.cli import options, quantities
from airi_lightning.cli.process import complain
from airi_lightning.errors import AiriError
from airi_lightning.geometry.grids import ARCSEC
from airi_lightning.imaging.calibration.account import account_of, sentence
from airi_lightning.imaging.cubes import reruns
from airi_lightning.imaging.cubes.planes import Plane, PlaneImager, Report
from airi_lightning.imaging.cubes.spectral_axes import ON_THE_AXIS, spectral_axes
from airi_lightning.imaging.cubes.splitting import Cube, channels_in, on_one_grid, split
from airi_lightning.imaging.cubes.stacking import Summary, write_cubes
from airi_lightning.imaging.products.outputs import file_names, settings_of
from airi_lightning.imaging.resources import require_memory
from airi_lightning.imaging.settings import ImagingSettings
from airi_lightning.imaging.setup import common_gains
from airi_lightning.io.images.masks import require_planes
from airi_lightning.io.output.disk import scratch
from airi_lightning.io.output.ownership import remove_output
from airi_lightning.io.output.writing import claiming
from airi_lightning.methods import method_settings
from airi_lightning.samples.records import Observation
from airi_lightning.samples.selection import spans
from airi_lightning.validation import integer, optional

COMMON = "common"  # As --beam.
_OVERRIDE = re.compile(r"[+~]*hydra[./][\w./@]+=")
_OPTIONS: dict[str, dict[str, Any]] = {
    "--cube-width": {"type": int, "metavar": "CHANNELS", "help": "in each plane; default 1"},
    "--rest-frequency": {
        "type": quantities.frequency,
        "help": "default: the file's, or the middle",
    },
    "--jobs": {"type": int, "help": "planes at once; or hydra/launcher=NAME and its settings"},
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
    if not arguments.cube:
        for name in given + arguments.overrides:
            raise AiriError(f"{name} needs --cube")
        return
    if arguments.truth:
        raise AiriError("--truth is one image, so it cannot score --cube")
    if optional(integer())("--cube-width", arguments.cube_width) and arguments.bands:
        raise AiriError("give either --cube-width or --bands, which is the number of planes")
    if optional(integer(1, 10_000))("--jobs", arguments.jobs) and arguments.overrides:
        raise AiriError("give either --jobs or hydra/launcher")
    if (arguments.jobs or 1) > 1:
        arguments.overrides = ["hydra/launcher=joblib", f"hydra.launcher.n_jobs={arguments.jobs}"]


def _launch(
    imager: PlaneImager, planes: Sequence[Plane], overrides: Sequence[str], folder: Path
) -> list[Report]:
    if not overrides:
        return [imager(plane) for plane in progress.parts(planes, len(planes))]
    from airi_lightning.cli.hydra import launching, sweeps  # Hydra is slow to load.

    progress.begin(f"imaging {len(planes)} planes")
    return launching.launch(imager, planes, sweeps.Request("cube", overrides), folder)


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
            "No rest frequency is known, so velocities are about the middle (see --rest-frequency)"
        )
    if mended := [k for k, plane in enumerate(planes) if "self_calibration" in plane]:
        print(f"Plane(s) {spans(mended)} were self-calibrated on their own; see summary.json")
    if blank := [k for k, plane in enumerate(planes) if plane["status"] == "no data"]:
        print(f"No data in plane(s) {spans(blank)}, which are blank")
    doubts: dict[str, dict[int, str]] = defaultdict(dict)
    for k, plane in enumerate(planes):
        for doubt in plane.get("warnings", ()):
            doubts[doubt["kind"]][k] = doubt["message"]
        if "absorbed_jy" in plane:
            doubts["negative"][k] = (
                "the data hold negative flux, as of an absorption line, so the model is the "
                "difference of two non-negative images, and is negative there (see --absorption)"
            )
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
        done = list(zip(due, _launch(imager, due, arguments.overrides, folder), strict=True))
    except KeyboardInterrupt:
        print("The finished planes are kept, and the same command goes on from them")
        raise
    summaries |= _finished([plane for plane, report in done if not report.error])
    return summaries, {plane.observation.frequency_hz: report for plane, report in done}


def run(
    arguments: argparse.Namespace,
    observation: Observation,
    method: Any,
    settings: ImagingSettings,
    draws: int,
    also_recorded: Mapping[str, Any],
) -> int:
    folder = arguments.output.expanduser()
    recorded = {"method": arguments.method, **method_settings(method), **settings_of(settings)}
    recorded |= also_recorded
    recorded |= {"cube_width": arguments.cube_width}
    inputs = [*observation.provenance.paths, *recorded.values()]
    axes = spectral_axes(channels_in(observation), arguments.cube_width or 1, settings.bands)
    names = file_names(bool(draws))
    with claiming(folder) as root, scratch(root) as temporary:
        reruns.require_same_kind(folder, cube=True)
        reruns.require_unchanged(folder, names, inputs)
        for number in range(len(axes) if len(axes) > 1 else 0):
            reruns.require_unchanged(folder / f"cube-{number}", names, inputs)
        observation, settings = on_one_grid(observation, settings)
        solved = common_gains(observation, settings)
        calibrated = observation.mapped(solved.calibration) if solved else observation
        mode = "weights" if solved else settings.self_cal
        own = replace(settings, self_cal=mode, total_flux_jy=None)
        imager = PlaneImager(method, own, recorded, draws)
        cubes = split(calibrated, axes, imager, root, temporary)
        if not arguments.force:
            reruns.require_no_loss(folder, cubes, recorded, observation.phase_centre)
        earlier = reruns.superseded(root, bool(arguments.force))
        planes = [plane for cube in cubes for plane in cube.planes if plane]
        require_planes(settings.mask, (plane.observation for plane in planes))
        summaries, reports = _image_planes(imager, planes, arguments, root)
        errors = {hertz: report.error for hertz, report in reports.items() if report.error}
        if not summaries:
            raise AiriError(next(iter(errors.values())))
        _warn_of_uneven_channels(cubes, summaries)
        progress.begin("writing")
        if arguments.rest_frequency:
            cubes = [cube._replace(rest_frequency_hz=arguments.rest_frequency) for cube in cubes]
        written = write_cubes(folder, cubes, summaries, observation, recorded, inputs, solved)
        if not errors:
            for old in earlier - {*summaries, *(root / path.name for path in written)}:
                remove_output(old)
    options.print_reading(observation, sum(each["visibilities"] for each in summaries.values()))
    if solved:
        print(sentence(account_of(solved.calibration), settings.total_flux_jy))
    for remark in dict.fromkeys(text for report in reports.values() for text in report.warnings):
        complain(remark, "warning")
    for path, summary in written.items():
        _describe(path, summary)
    for hertz, error in errors.items():
        complain(f"the plane at {hertz / 1e6:.9g} MHz is left blank: {error}")
    return int(bool(errors))
