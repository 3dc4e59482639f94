"""Made-up arrays that resemble real ones, beside those that `read_antennas` knows."""

import numpy as np
from numpy.typing import NDArray

from airi_lightning.io.antennas import read_antennas

_EARTH_RADIUS_M = 6.371e6
# Latitudes and longitudes of the ten VLBA sites, to a tenth of a degree.
_CONTINENT = [
    *[(17.8, -64.6), (42.9, -72.0), (41.8, -91.6), (30.6, -103.9), (35.8, -106.2)],
    *[(34.3, -108.1), (32.0, -111.6), (37.2, -118.3), (48.1, -119.7), (19.8, -155.5)],
]


def _on_the_earth(degrees: NDArray[np.float64]) -> NDArray[np.float64]:
    latitude, longitude = np.radians(degrees).T
    across = np.cos(latitude)
    return _EARTH_RADIUS_M * np.stack(
        [across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)], 1
    )


def _plateau() -> NDArray[np.float64]:
    """43 dishes on a jittered spiral a kilometre wide, denser towards its centre."""
    rng, count = np.random.default_rng(0), np.arange(1, 44)
    place = 500 * (count / 43) ** 1.1 * np.exp(2.4j * count) + rng.normal(0, 4, 86).view(complex)
    offsets = np.stack([place.imag, place.real / np.cos(np.radians(23))], 1)
    return _on_the_earth([-23.0, -67.8] + np.degrees(offsets / _EARTH_RADIUS_M))


def array_positions(array: str) -> NDArray[np.float64]:
    if array == "vlba-like":
        return _on_the_earth(np.array(_CONTINENT))
    return _plateau() if array == "alma-like" else read_antennas(array)
