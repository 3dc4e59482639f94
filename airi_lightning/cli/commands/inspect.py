"""`airi inspect`."""

import argparse
from itertools import groupby
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from airi_lightning.cli import options, quantities
from airi_lightning.geometry.directions import PhaseCentre, direction_entry
from airi_lightning.imaging.layout.preparation import lay_out
from airi_lightning.imaging.settings import ImagingSettings
from airi_lightning.instrument.primary_beams import radius_rad
from airi_lightning.io.output.ownership import CREATOR
from airi_lightning.io.output.writing import require_replaceable, writing
from airi_lightning.samples.records import Provenance, Visibilities
from airi_lightning.samples.selection import iso_time, spans

_PLOTTED = 100_000
_FORMAT = "airi-picture"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_input_arguments(parser)
    parser.add_argument("-o", "--output", type=Path, help="default: outputs/NAME-coverage.png")


def _plot(sample: Visibilities, path: Path) -> None:
    u, v, _ = sample.uvw_wavelengths.T
    figure = Figure(figsize=(11, 5), layout="constrained")
    coverage, amplitude = figure.subplots(1, 2)
    coverage.plot(np.r_[u, -u], np.r_[v, -v], ".", markersize=1)
    coverage.set(xlabel="u (wavelengths)", ylabel="v (wavelengths)", aspect="equal")
    coverage.invert_xaxis()
    amplitude.plot(np.hypot(u, v), np.abs(sample.values_jy), ".", markersize=1)
    amplitude.set(xlabel="baseline (wavelengths)", ylabel="amplitude (Jy)")
    with writing(path, _FORMAT) as partial:
        figure.savefig(partial, format="png", dpi=110, metadata={"Software": CREATOR})


def _position(direction: PhaseCentre) -> str:
    return "RA {ra_deg:.6f} deg, Dec {dec_deg:.6f} deg ({frame})".format(
        **direction_entry(direction)
    )


def _print_scans(known: Provenance, wanted: tuple[int, ...] | None) -> None:
    """A mosaic's fields share a line."""
    scans = [s for each in known.scan_lists for s in each() if not wanted or s.number in wanted]
    for number, group in groupby(sorted(scans, key=lambda s: s.start_mjd), lambda s: s.number):
        _, fields, starts, ends = zip(*group, strict=True)
        start, end = iso_time(min(starts))[:19], iso_time(max(ends))[11:19]
        print(f"Scan {number}: field {spans(fields)}" + f", {start} to {end}" * bool(start))


def run(arguments: argparse.Namespace) -> None:
    name = Path(arguments.visibilities[0]).absolute().name
    path = arguments.output or Path("outputs", f"{name}-coverage.png")
    require_replaceable(path, _FORMAT, arguments.visibilities)
    observation, extent, illumination, grid = lay_out(
        options.read_input(arguments), ImagingSettings()
    )
    stride = 1 + extent.count // _PLOTTED
    sample = Visibilities.concatenate(
        [chunk[np.arange(0, len(chunk), stride)] for chunk in observation.chunks()]
    )
    centre = observation.phase_centre
    options.print_reading(observation, extent.count)
    print(f"Phase centre: {_position(centre)}")
    if _position(aim := observation.provenance.pointing or centre) != _position(centre):
        print(f"Antennas pointed at: {_position(aim)}")
    print(
        f"Mean frequency: {observation.frequency_hz / 1e6:.6g} MHz\n"
        f"Baselines: up to {extent.longest:.4g} wavelengths; "
        f"the shortest 1% are under {extent.short:.4g}\n"
        f"Median amplitude: {np.median(np.abs(sample.values_jy)):.3g} Jy; "
        f"median noise by the weights: {np.median(sample.noise_jy):.3g} Jy"
    )
    known = observation.provenance
    if start := iso_time(known.start_mjd or 0):
        print(
            f"First sample: {start} {known.time_scale}, with {known.telescope or 'no named array'}"
        )
    _print_scans(known, arguments.scans)
    for beam in filter(None, dict.fromkeys(map(illumination.beam, observation.pointings))):
        width = quantities.format_angle(2 * radius_rad(beam, observation.frequency_hz, 0.5))
        aims = len({pointing.centre for pointing in observation.pointings})
        mosaic = f", in {aims} pointings" * (aims > 1)
        print(f"Primary beam: {beam.name}, {width} wide at half power{mosaic}")
    cell = quantities.format_angle(grid.cell_rad)
    rows, columns = grid.shape
    size = str(rows) if rows == columns else f"{columns}x{rows}"
    advice = "Simulated on, and imaged by default with" if observation.grid else "Suggested"
    print(f"{advice}: --size {size} --cell {cell}")
    _plot(sample, path)
    print(f"Wrote {path}")
