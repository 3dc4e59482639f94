"""Independent references and small inputs that several test modules share."""

import os
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest

from airi_lightning import read_antennas, simulate
from airi_lightning.inversion.gridded_data import gridded
from airi_lightning.inversion.problem import Problem

ROOT = Path(__file__).parents[1]
SHARED = Path(os.environ.get("AIRI_DATA", ROOT.parent / "shared" / "data")).absolute()

needs_wsclean = pytest.mark.skipif(not shutil.which("wsclean"), reason="wsclean is not installed")


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"needs the real data file {name} under {SHARED}; see data/README.md")
    return SHARED / name


def unpack_stored(name):
    """Unpack an archive of tests/formats into the working folder."""
    with tarfile.open(ROOT / "tests" / "formats" / f"{name}.tar.xz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # New in Python 3.11.4.
        archive.extractall()


def fourier_matrix(uvw, grid, w_term=False):
    """V = Σ I·exp(+2πi(ul + vm + w(n − 1))), with l east and m north, as a dense matrix."""
    rows, columns = np.indices(grid.shape).reshape(2, -1)
    north = (rows - grid.shape[0] // 2) * grid.cell_rad
    east = -(columns - grid.shape[1] // 2) * grid.cell_rad
    depth = (np.sqrt(1 - east**2 - north**2) - 1) * w_term
    return np.exp(2j * np.pi * uvw @ np.array([east, north, depth]))


def relative_error(actual, exact):
    return np.linalg.norm(np.asarray(actual) - exact) / np.linalg.norm(exact)


def blob(shape, centre, width=2.0):
    rows, columns = np.indices(shape)
    squared = (rows - centre[0]) ** 2 + (columns - centre[1]) ** 2
    return np.exp(-squared / (2 * width**2)).astype(np.float32)


def two_blobs(shape=(48, 64)):
    """Oblong and off-centre, so that a swapped or flipped axis fails."""
    return blob(shape, (12, 45), 1.5) + 0.05 * blob(shape, (30, 22), 4)


def observe(sky, **settings):
    return simulate(sky, read_antennas(), **{"hours": 2, "samples_per_hour": 6, **settings})


def build_problem(*arguments, **named):
    return Problem.of(gridded(*arguments, **named))


def problem_of(sky, **settings):
    observation = observe(sky, **settings)
    return build_problem(observation, observation.grid)
