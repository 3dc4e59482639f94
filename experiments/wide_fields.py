"""Time `airi image` beside WSClean on MeerKAT fields with a w term, and see how it scales.

Each field has 200 sources between pixels, over 3.5 decades of flux, and a radio galaxy.
"""

import argparse
import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from timing import Usage, heading, measured, row

import airi_lightning as airi
from airi_lightning.cli.process import prepare_process
from airi_lightning.geometry.directions import SPEED_OF_LIGHT, PhaseCentre
from airi_lightning.geometry.grids import ARCSEC, Beam, ImageGrid, Patch
from airi_lightning.geometry.restoring_beam import convolve
from airi_lightning.io.images.fits import read_fits_image
from airi_lightning.io.ms.writing import Layout, Rows, write_rows
from airi_lightning.operators.direct_sums import direct_sum
from airi_lightning.operators.host_fourier import HostFourier
from airi_lightning.simulation.observing import PAPER_FREQUENCY_HZ, uvw_tracks
from airi_lightning.sky.points import Points

WSCLEAN = (
    "wsclean -weight briggs 0 -use-wgridder -multiscale -niter 100000 -mgain 0.8 -auto-mask 4 "
    "-auto-threshold 1 -reorder -no-update-model-required"
)
HOURS, DEC_DEG, CHANNEL_HZ = 4, -40, 209e3
DIRTY_NOISE_JY = 2.4e-5  # Whatever the number of visibilities, as when they are averaged.
BLOCK = 12_000_000  # Visibilities that are simulated at once.


class Field(NamedTuple):
    size: int
    cell_arcsec: float
    times: int = 400
    channels: int = 1

    @property
    def grid(self) -> ImageGrid:
        return ImageGrid((self.size, self.size), self.cell_arcsec * ARCSEC)


COMPARED = [Field(1024, 3.5), Field(2048, 2.7)]
SCALED = [Field(1024, 3.5, 400, 10), Field(4096, 2.0, 1551, 16)]


def sky_of(field: Field) -> tuple[np.ndarray, Points]:
    rng, size = np.random.default_rng(0), field.size
    points = Points(rng.uniform(0.03, 0.97, (200, 2)) * size, np.logspace(0, -3.5, 200))
    image, corner = np.zeros((size, size)), size // 2 + size // 16 - 128
    image[corner : corner + 256, corner : corner + 256] = 0.02 * airi.procedural_sky(256, 0)
    return image, points


def observe(field: Field, ms: Path) -> None:
    """The points by the direct sum, and the galaxy by the gridder in double precision."""
    (image, points), grid, antennas = sky_of(field), field.grid, airi.read_antennas()
    rate, rng = field.times / HOURS, np.random.default_rng(1)
    uvw_m = uvw_tracks(antennas, HOURS, DEC_DEG, 0, rate, SPEED_OF_LIGHT).reshape(-1, 3)
    hertz = PAPER_FREQUENCY_HZ + CHANNEL_HZ * np.arange(field.channels)
    count = len(uvw_m) * field.channels
    noise = DIRTY_NOISE_JY * np.sqrt(2 * count)
    # The galaxy lies in the middle of the field, and a smaller grid is quicker.
    border = field.size // 2 - field.size // 16 - 128
    middle = image[border:-border, border:-border]

    def rows(block: np.ndarray) -> Rows:
        uvw = (block[:, None] * (hertz / SPEED_OF_LIGHT)[:, None]).reshape(-1, 3)
        values = HostFourier(uvw, ImageGrid(middle.shape, grid.cell_rad), 1e-6).forward(middle)
        values += direct_sum(
            uvw, Patch.of(grid).directions(points.positions), points.fluxes_jy, single=True
        )
        values += noise / np.sqrt(2) * rng.standard_normal(2 * len(uvw)).view(complex)
        return Rows(block, values.reshape(len(block), -1), noise)

    layout = Layout(
        frequencies_hz=hertz,
        centres=[PhaseCentre(0, np.radians(DEC_DEG))],
        antennas_m=antennas,
        interval_s=3600 / rate,
    )
    write_rows(ms, layout, map(rows, np.array_split(uvw_m, 1 + count // BLOCK)))


def restored_snr(field: Field, path: Path) -> float:
    """Of a restored image, against the sky under that image's own beam."""
    (image, points), (restored, header) = sky_of(field), read_fits_image(path)
    beam = Beam(*np.radians([header["BMAJ"], header["BMIN"], header["BPA"]]))
    sky = torch.from_numpy(image + points.ringing_image(image.shape))
    return airi.snr(restored, convolve(sky, beam, field.grid).numpy())


def model_snr(field: Field, path: Path) -> float:
    image, points = sky_of(field)
    return airi.snr(read_fits_image(path).pixels, image + points.image(image.shape))


def run_wsclean(field: Field, ms: Path) -> tuple[Usage, Beam]:
    grid = f"-size {field.size} {field.size} -scale {field.cell_arcsec}asec".split()
    threads, name = str(torch.get_num_threads()), ms.parent / "wsclean"
    usage = measured([*WSCLEAN.split(), *grid, "-j", threads, "-name", str(name), str(ms)])
    header = read_fits_image(f"{name}-image.fits").header
    return usage, Beam(*np.radians([header["BMAJ"], header["BMIN"], header["BPA"]]))


def lines(field: Field, folder: Path, compared: bool) -> Iterator[str]:
    ms, out, name = folder / "data.ms", folder / "airi", f"{field.size}² of {field.cell_arcsec}″"
    observe(field, ms)
    options = ["--size", str(field.size), "--cell", f"{field.cell_arcsec}asec", "-o", str(out)]
    if compared:
        theirs, beam = run_wsclean(field, ms)
        widths = beam.major_rad / ARCSEC, beam.minor_rad / ARCSEC, np.degrees(beam.angle_rad)
        options += ["--beam", "{}asec,{}asec,{}".format(*widths)]
    ours = measured([sys.executable, "-m", "airi_lightning", "image", str(ms), *options])
    summary = json.loads((out / "summary.json").read_text())
    count, residual = f"{summary['visibilities']:,}", summary["residual_rms_jy"] / DIRTY_NOISE_JY
    if compared:
        scores = (
            model_snr(field, folder / "wsclean-model.fits"),
            restored_snr(field, folder / "wsclean-image.fits"),
        )
        yield row(name, count, "WSClean", *scores, "", *theirs, 1)
    scores = model_snr(field, out / "model.fits"), restored_snr(field, out / "restored.fits")
    ratio = ours.wall_s / theirs.wall_s if compared else ""
    yield row(name, count, "airi", *scores, residual, *ours, ratio)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    fields = [*COMPARED, *SCALED]
    parser.add_argument(
        "--rows", type=int, nargs="+", choices=range(len(fields)), help="default: all"
    )
    arguments = parser.parse_args()
    prepare_process()
    columns = "Model SNR", "Restored SNR", "Residual / thermal", "Wall s", "CPU s", "Peak GB"
    print(heading("Wide fields", "Image", "Visibilities", "Program", *columns, "Against WSClean"))
    for number in arguments.rows or range(len(fields)):
        with tempfile.TemporaryDirectory() as scratch:
            for line in lines(fields[number], Path(scratch), fields[number] in COMPARED):
                print(line, flush=True)
