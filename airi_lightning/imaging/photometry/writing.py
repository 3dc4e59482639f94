"""What an image's folder gains: its catalogue, and the kernels that `airi measure` needs."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from airi_lightning.geometry.directions import PhaseCentre
from airi_lightning.geometry.grids import Beam
from airi_lightning.imaging.photometry.catalogue import catalogue, equatorial
from airi_lightning.imaging.photometry.stored import KERNELS_FILE as KERNELS_FILE
from airi_lightning.imaging.photometry.stored import maps_of, write_kernels
from airi_lightning.imaging.products.result import Reconstruction
from airi_lightning.io.source_lists import read_sources, write_sources


def write_photometry(
    folder: Path, result: Reconstruction, centre: PhaseCentre, frequency_hz: float
) -> None:
    maps = maps_of(result)
    columns = catalogue(maps, centre, result.spectrum, result.slopes)
    meta = {"frame": equatorial(centre)[0].frame, "frequency_hz": float(frequency_hz)}
    write_sources(folder, columns, result.beam, meta)
    write_kernels(folder / KERNELS_FILE, maps[0].kernels)


def write_cube_sources(folder: Path, planes: Iterable[tuple[int, float, Path]], beam: Beam) -> None:
    """The catalogues of the `planes`, each given by its number, frequency and folder."""
    parts = []
    for number, hertz, plane in planes:
        columns, meta = read_sources(plane)
        own = {"plane": number, "frequency_hz": hertz}
        parts.append(columns | {key: np.full(len(columns["id"]), v) for key, v in own.items()})
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    write_sources(folder, joined, beam, {"frame": meta["frame"]})
