"""How often the true spectral index lies within its error map, over draws of the noise.

python experiments/index_errors.py [DRAWS]
"""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from airi_lightning import ImagingSettings, Reconstruction, read_antennas, reconstruct, simulate

SIDE = 96
ROWS, COLUMNS = np.indices((SIDE, SIDE))
SET_UPS: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
    "VLA, 2:1": ("vla-a", {"dec_deg": 50, "bandwidth_hz": 666e6, "isnr_db": 26}, {}),
    "MeerKAT, 30%, Briggs": (
        "meerkat",
        {"bandwidth_hz": 300e6, "isnr_db": 40, "samples_per_hour": 1},
        {"weighting": "briggs"},
    ),
}


def sky_of(seed: int) -> tuple[Any, Any, dict[str, Any]]:
    """Its pixels, its index, and where each kind of source is judged."""
    rng = np.random.default_rng(seed)
    sky, index, places = np.zeros((SIDE, SIDE)), np.zeros((SIDE, SIDE)), dict[str, Any]()
    for kind, row, flux in (("Bright points", 8, 1.0), ("Faint points", 22, 0.1)):
        where = row + rng.integers(-2, 3, 6), np.arange(10, 90, 15)
        sky[where], index[where] = flux * rng.uniform(0.7, 1.5, 6), rng.normal(-0.5, 0.5, 6)
        places[kind] = where
    for kind, row, flux in (("Bright, extended", 46, 12.0), ("Faint, extended", 76, 2.0)):
        judged = np.zeros((SIDE, SIDE), bool)
        for column, width in ((18, 2.0), (46, 3.5), (76, 5.0)):
            radius = np.hypot(ROWS - row, COLUMNS - column) / width
            shape = np.exp(-(radius**2) / 2) * (radius < 3)
            sky += flux * width / 3.5 * shape / shape.sum()
            gradient = rng.normal(0, 0.1) * (COLUMNS - column) / width
            index = np.where(radius < 3, rng.normal(-0.7, 0.4) + gradient, index)
            judged |= radius < 1.5
        places[kind] = np.nonzero(judged)
    return sky, index, places


def images(number: int, draws: int) -> Iterator[Reconstruction]:
    array, observed, settings = list(SET_UPS.values())[number]
    sky, index, _ = sky_of(number)
    given = {"hours": 4, "samples_per_hour": 3, "channels": 6, "spectral_index": index} | observed
    for seed in range(draws):
        data = simulate(sky, read_antennas(array), seed=seed, frequency_hz=1e9, **given)
        yield reconstruct(data, settings=ImagingSettings(self_cal="off", **settings))


if __name__ == "__main__":
    print("| Observation | Sources | Median 1σ | Within 1σ | Within 2σ |\n|---|---|---|---|---|")
    for number, name in enumerate(SET_UPS):
        _, index, places = sky_of(number)
        results = list(images(number, int(sys.argv[1]) if len(sys.argv) > 1 else 20))
        found = np.array([result.spectral_index for result in results])
        errors = np.array([result.spectral_index_error for result in results])
        for kind, (rows, columns) in places.items():
            sizes, stated = np.abs(found - index)[:, rows, columns], errors[:, rows, columns]
            ratios = (sizes / stated)[np.isfinite(stated)]
            shares = " | ".join(f"{np.mean(ratios < width):.0%}" for width in (1, 2))
            print(f"| {name} | {kind} | {np.nanmedian(stated):.3f} | {shares} |", flush=True)
