"""The residual that sources beyond the image leave, with and without their subtraction."""

import argparse
import math
import time
import warnings
from dataclasses import replace

import numpy as np

import airi_lightning as airi
from airi_lightning.geometry.directions import direction_at
from airi_lightning.operators.host_fourier import HostFourier
from airi_lightning.simulation.observing import uvw_tracks
from airi_lightning.sky.components import Component, component_visibilities

CENTRE, CELL_RAD = airi.PhaseCentre(1.0, math.radians(-40)), 2.5 * airi.ARCSEC
REFERENCE_HZ, NOISE_JY = 1.28e9, 0.01
# East and north in image widths, Jy, spectral index, and full width in pixels.
SKIES: dict[str, list[tuple[float, float, float, float, float]]] = {
    "none": [],
    "one": [(0.9, -0.4, 1, 0, 0)],
    "at the edge": [(0.515, 0.2, 1, 0, 0)],
    "far": [(40, -30, 1, 0, 0)],
    "several": [(0.9, -0.4, 1, 0, 0), (3, 5, 0.5, 0, 3), (-2, 1, 0.1, 0, 0), (0, -1.5, 0.02, 0, 0)],
    "steep": [(0.9, -0.4, 1, -2.5, 0)],
}


def observe(name: str, grid: airi.ImageGrid) -> airi.Observation:
    """MeerKAT for 4 hours. The image holds a radio galaxy and 20 points over three decades."""
    rng, side = np.random.default_rng(1), grid.shape[0] * grid.cell_rad
    channels = np.linspace(0.9e9, 1.67e9, 4) if name == "steep" else [REFERENCE_HZ]
    rate, antennas = 10 / len(channels), airi.read_antennas()
    uvw = np.concatenate([uvw_tracks(antennas, 4, -40, 0, rate, hz) for hz in channels])
    uvw = uvw.reshape(-1, 3)
    hz = np.repeat(channels, len(uvw) // len(channels))
    within = [(*rng.uniform(-0.45, 0.45, 2), flux, 0, 0) for flux in np.geomspace(0.1, 1e-4, 20)]
    sources = []
    for east, north, flux, index, width in [*within, *SKIES[name]]:
        point = Component(
            direction_at(CENTRE, east * side, north * side), flux, REFERENCE_HZ, index
        )
        sources.append(replace(point, major_rad=width * CELL_RAD, minor_rad=width * CELL_RAD / 2))
    values = component_visibilities(sources, uvw, hz, CENTRE)
    values += HostFourier(uvw, grid).forward(0.002 * airi.procedural_sky(grid.shape[0], 5))
    values += NOISE_JY * rng.standard_normal(2 * len(uvw)).view(complex) / math.sqrt(2)
    data = airi.Visibilities(uvw, values, np.full(len(uvw), NOISE_JY), hz)
    return airi.Observation.from_visibilities(data, REFERENCE_HZ, CENTRE)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=128)
    parser.add_argument("--skies", nargs="+", choices=SKIES, default=SKIES)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", airi.AiriWarning)
    grid = airi.ImageGrid((arguments.size, arguments.size), CELL_RAD)
    for name in arguments.skies:
        observation = observe(name, grid)
        thermal = NOISE_JY / math.sqrt(2 * len(observation.load()))
        for wanted in (False, None):
            settings = airi.ImagingSettings(size=grid.shape, cell_rad=CELL_RAD, outliers=wanted)
            started = time.process_time()
            result = airi.reconstruct(observation, settings=settings)
            rms = math.sqrt(np.mean(np.square(result.residual, dtype=np.float64)))
            print(
                f"{name}, {'off' if wanted is False else 'auto'}: {rms / thermal:.2f} × thermal, "
                f"{len(result.details['outliers'])} found, {time.process_time() - started:.1f} s",
                flush=True,
            )


if __name__ == "__main__":
    main()
