"""The skies that the paper's experiments run on: 3c353 and Cygnus A, at 512² and a peak of 1."""

from pathlib import Path

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from airi_lightning.io.downloads import Published
from airi_lightning.io.images.pictures import read_sky
from airi_lightning.io.output.disk import scratch
from airi_lightning.io.output.ownership import CREATOR
from airi_lightning.io.output.writing import claiming, filling

FOLDER, SIZE = Path("data", "skies"), 512
_GITHUB = "https://raw.githubusercontent.com"
SKIES = [
    Published(
        "3c353.fits",
        f"{_GITHUB}/basp-group/AIRI/HEAD/data/3c353_gdth.fits",
        "0eed58b5497b8ffa6aba0f9453b54009209710f44aecf2a6828c60fe982a2a9b",
    ),
    Published(
        "cygnus_a.fits",
        f"{_GITHUB}/astro-informatics/QuantifAI/HEAD/data/imgs/CYN.fits",
        "36d19657f61c5390f866028b702e95eb0952aa4efba47bd69c9a2fc8d0e2112e",
    ),
]


def _binned(sky: NDArray[np.float32], factor: int) -> NDArray[np.float32]:
    return sky.reshape(len(sky) // factor, factor, -1, factor).mean((1, 3))


def _square_cygnus(sky: NDArray[np.float32]) -> NDArray[np.float32]:
    sky = _binned(sky[:476, :1024], 2)
    # Subtracting twice the map's noise empties the background.
    return np.pad(np.clip(sky - 3e-4 * sky.max(), 0, None), ((137, 137), (0, 0)))


def write_skies(output: Path, source: str | None = None, size: int = SIZE) -> None:
    """`source` is a folder or a mirror with the originals. A smaller `size` bins them."""
    with claiming(output, [sky.name for sky in SKIES]), scratch() as downloads:
        files = [sky.get(source, downloads) for sky in SKIES]
        skies = read_sky(files[0]), _square_cygnus(read_sky(files[1]))
        with filling(output, files) as staging:
            for published, sky in zip(SKIES, skies, strict=True):
                sky, header = _binned(sky, SIZE // size), fits.Header({"ORIGIN": CREATOR})
                fits.writeto(staging / published.name, sky / sky.max(), header, checksum=True)
