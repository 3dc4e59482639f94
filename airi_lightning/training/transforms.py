"""From a database tile of low dynamic range to a clean training image of high dynamic range."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, optimize

from airi_lightning.errors import AiriError

Image = NDArray[np.float32]

DATABASE_FLOOR = 1 / 64  # The paper's σ0: the faintest feature in a tile.


def solve_exponent(sigma: float, floor: float = DATABASE_FLOOR) -> float:
    """The a that maps `floor` to `sigma`: the large root of a = (1 + aσ)^(1/σ0)."""

    def excess(log_a: float) -> float:
        return math.log1p(math.exp(log_a) * sigma) / floor - log_a

    # The excess is convex, and its minimum separates the trivial root near 1 from ours.
    lowest = math.log(floor / (sigma * (1 - floor))) if sigma > 0 else 0.0
    if sigma <= 0 or excess(lowest) >= 0:
        raise AiriError(
            f"no exponent maps the database's floor to sigma={sigma:g}: "
            "use a sigma between 0 and 5e-3, or give data.skies.exponent"
        )
    return math.exp(optimize.brentq(excess, lowest, lowest + 50))


def exponentiate(tile: Image, exponent: float) -> Image:
    """u ↦ (a^u − 1)/a."""
    return np.expm1(tile * np.float32(math.log(exponent))) / np.float32(exponent)


def flatten(sky: Image, exponent: float) -> Image:
    """The inverse of `exponentiate`, for skies that are born with a high dynamic range."""
    return np.log1p(sky * np.float32(exponent - 1)) / np.float32(math.log(exponent))


def random_view(tile: Image, size: int, zoom: float, rng: np.random.Generator) -> Image:
    """A flipped, rotated and zoomed square from anywhere in the tile, mirrored at its edges."""
    angle = rng.uniform(0, 2 * math.pi)
    cosine, sine = math.cos(angle), math.sin(angle)
    matrix = np.array([[cosine, -sine], [sine, cosine]]) * [1, rng.choice([-1, 1])] / zoom
    margin = np.minimum(size / zoom, tile.shape) / 2
    centre = rng.uniform(margin, np.array(tile.shape) - margin) - 0.5
    # Only the part that the view can see is touched, since the rest may still be on the disk.
    seen = size / zoom / math.sqrt(2) + 2
    first, last = np.maximum(centre - seen, 0).astype(int), (centre + seen + 1).astype(int)
    tile = tile[first[0] : last[0], first[1] : last[1]]
    offset = centre - first - matrix @ np.full(2, (size - 1) / 2)
    view = ndimage.affine_transform(tile, matrix, offset, (size, size), order=1, mode="mirror")
    return np.asarray(view, np.float32)
