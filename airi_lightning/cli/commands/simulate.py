"""`airi simulate`."""

import argparse
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from airi_lightning.cli import quantities
from airi_lightning.errors import AiriError
from airi_lightning.geometry.grids import ARCSEC
from airi_lightning.imaging.resources import require_bytes, require_room_for_sky
from airi_lightning.io.antennas import read_antennas
from airi_lightning.io.files import existing
from airi_lightning.io.hdf5 import FORMAT, write_hdf5
from airi_lightning.io.images.fits import is_fits, read_fits_image
from airi_lightning.io.images.fits_planes import open_planes
from airi_lightning.io.images.pictures import read_sky
from airi_lightning.io.ms.writing import write_simulation
from airi_lightning.io.output.writing import require_replaceable
from airi_lightning.samples.stokes import FEEDS, STOKES
from airi_lightning.simulation.observing import MAX_CHANNELS, PAPER_FREQUENCY_HZ, simulate
from airi_lightning.validation import integer, positive

_BYTES_PER_SAMPLE = 130


def _index(text: str) -> float | Path:
    try:
        return float(text)
    except ValueError:
        return Path(text)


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
    add = parser.add_argument_group("flaws").add_argument
    add("--gain-amplitude", type=float, default=0.0, help="rms of each antenna's log amplitude")
    add("--gain-phase-deg", type=float, default=0.0, help="rms of each antenna's phase")
    add("--gain-error", type=float, default=0.0, help="rms of a complex gain, new at each time")
    add("--spikes", type=float, default=0.0, help="share of samples that gain 300 times the noise")
    add("--weak-antenna", type=float, default=1.0, metavar="GAIN", help="of one, such as 0.3")
    add = parser.add_argument_group("bands, beams and mosaics").add_argument
    add("--channels", type=int, default=1, help="a FITS cube with so many planes gives one to each")
    add("--bandwidth", type=quantities.frequency, default=0.0, help="centred on --frequency")
    add("--spectral-index", type=_index, default=0.0, help="a number, or a FITS image of them")
    add("--dish", type=float, metavar="METRES", help="see the sky through its primary beam")
    add("--pointings", type=int, default=1, help="on a hexagonal lattice, such as 7 or 19")
    add("--spacing", type=quantities.angle, help="of the pointings; default: λ/(D√3)")
    add = parser.add_argument_group("polarisation").add_argument
    add("--stokes", type=str.upper, choices=STOKES, help="default: those that the FITS sky has")
    add("--feeds", choices=FEEDS, default="linear")
    add("--rotation-measure", type=float, default=0.0, metavar="RAD/M2", help="across the band")


def _skies(path: str, channels: int) -> dict[str, NDArray[np.floating]]:
    """By Stokes parameter. A cube's negative pixels stay, since they are absorption."""
    if not is_fits(existing(path)):
        return {"I": read_sky(path)}
    with open_planes(existing(path)) as planes:
        is_cube = channels > 1 and len(planes) > 1
        order = planes.by_rising_frequency() if is_cube else [0]
        require_room_for_sky(planes, len(order) * len(planes.stokes))
        skies = {
            "IQUV"[code - 1]: np.stack([planes.pixels(k, place) for k in order])
            for place, code in enumerate(planes.stokes)
            if 1 <= code <= 4
        }
    if is_cube and "I" in skies:
        return skies
    return {name: sky[0] for name, sky in skies.items()} | {"I": read_sky(path)}


def run(arguments: argparse.Namespace) -> None:
    suffix = arguments.output.suffix.lower()
    index = arguments.spectral_index
    require_replaceable(arguments.output, FORMAT, [arguments.sky, arguments.array, index])
    if suffix in (".fits", ".uvfits", ".mat"):
        raise AiriError(f"{arguments.output}: cannot write {suffix}; name it .h5 or .ms")
    channels = integer(1, MAX_CHANNELS)("channels", arguments.channels)
    skies, antennas = _skies(arguments.sky, channels), read_antennas(arguments.array)
    sky, names = skies["I"], arguments.stokes or ("IQUV" if len(skies) > 1 else "I")
    polarised = [skies.get(name, 0 * sky) for name in names[1:]]
    hours = positive()("hours", arguments.hours)
    times = hours * positive()("samples_per_hour", arguments.samples_per_hour)
    count = len(antennas) ** 2 / 2 * times * channels
    what = f"simulating {count:.2g} visibilities (see --hours, --samples-per-hour and --channels)"
    require_bytes(count * _BYTES_PER_SAMPLE * (3 if polarised else 1), what)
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
        channels=channels,
        bandwidth_hz=arguments.bandwidth,
        spectral_index=read_fits_image(index).pixels if isinstance(index, Path) else index,
        dish_m=arguments.dish,
        pointings=arguments.pointings,
        spacing_rad=arguments.spacing,
        gain_amplitude=arguments.gain_amplitude,
        gain_phase_deg=arguments.gain_phase_deg,
        spikes=arguments.spikes,
        weak_antenna=arguments.weak_antenna,
        polarised=np.stack(polarised) if polarised else None,
        feeds=arguments.feeds,
        rotation_measure=arguments.rotation_measure,
    )
    if suffix == ".ms":
        interval_s = 3600 * hours / max(1, round(times))
        write_simulation(arguments.output, observation, antennas, interval_s)
    else:
        write_hdf5(arguments.output, observation)
    assert observation.grid
    print(
        f"Wrote {arguments.output}: {sum(map(len, observation.chunks())):,} visibilities, "
        f"{sky.shape[-1]}x{sky.shape[-2]} pixels of {observation.grid.cell_rad / ARCSEC:.7g}asec"
    )
