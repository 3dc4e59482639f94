"""`airi simulate`."""

import argparse
from pathlib import Path

from airi_lightning.cli import quantities
from airi_lightning.errors import AiriError
from airi_lightning.imaging.resources import require_bytes
from airi_lightning.io.antennas import read_antennas
from airi_lightning.io.hdf5 import FORMAT, write_hdf5
from airi_lightning.io.ms_writer import write_ms
from airi_lightning.io.pictures import read_sky
from airi_lightning.io.writing import require_replaceable
from airi_lightning.physics.simulation import PAPER_FREQUENCY_HZ, simulate
from airi_lightning.records import ARCSEC
from airi_lightning.validation import positive

_BYTES_PER_SAMPLE = 130


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("sky", help="a FITS image or a picture, taken as Jy/pixel")
    add("-o", "--output", type=Path, required=True, help="NAME.ms for a Measurement Set, else HDF5")
    add("--array", default="meerkat", help="meerkat, vla-a, or a table of ITRF positions")
    add("--hours", type=float, default=4.0)
    add("--dec", type=float, default=-40.0, help="declination in degrees")
    add("--hour-angle", type=float, default=0.0, help="at the middle of the observation, in hours")
    add("--isnr", type=float, default=30.0, help="input SNR in dB")
    add("--seed", type=int, default=0)
    add("--cell", type=quantities.angle, help="default: half the inverse of the longest baseline")
    add("--frequency", type=quantities.frequency, default=PAPER_FREQUENCY_HZ, help="default: 0.3 m")
    add("--samples-per-hour", type=float, default=100.0)
    add("--w-term", action="store_true", help="keep the sky's curvature")
    add("--gain-error", type=float, default=0.0, help="rms of each antenna's complex gain")


def run(arguments: argparse.Namespace) -> None:
    suffix = arguments.output.suffix.lower()
    require_replaceable(arguments.output, FORMAT, [arguments.sky, arguments.array])
    if suffix in (".fits", ".uvfits", ".mat"):
        raise AiriError(f"{arguments.output}: cannot write {suffix}; name it .h5 or .ms")
    sky, antennas = read_sky(arguments.sky), read_antennas(arguments.array)
    hours = positive()("hours", arguments.hours)
    times = hours * positive()("samples_per_hour", arguments.samples_per_hour)
    count = len(antennas) ** 2 / 2 * times
    what = f"simulating {count:.2g} visibilities (see --hours and --samples-per-hour)"
    require_bytes(count * _BYTES_PER_SAMPLE, what)
    observation = simulate(
        sky,
        antennas,
        hours=arguments.hours,
        dec_deg=arguments.dec,
        hour_angle=arguments.hour_angle,
        isnr_db=arguments.isnr,
        seed=arguments.seed,
        cell_rad=arguments.cell,
        frequency_hz=arguments.frequency,
        samples_per_hour=arguments.samples_per_hour,
        w_term=arguments.w_term,
        gain_error=arguments.gain_error,
    )
    if suffix == ".ms":
        write_ms(arguments.output, observation, antennas, 3600 * hours / max(1, round(times)))
    else:
        write_hdf5(arguments.output, observation)
    assert observation.grid
    print(
        f"Wrote {arguments.output}: {sum(map(len, observation.chunks())):,} visibilities, "
        f"{sky.shape[1]}x{sky.shape[0]} pixels of {observation.grid.cell_rad / ARCSEC:.7g}asec"
    )
