"""Clean and noisy patches for a denoiser, made on the fly. Each is a function of its seed alone."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from airi_lightning.errors import AiriError, require_positive
from airi_lightning.physics.skies import log_uniform, point_sources, procedural_sky
from airi_lightning.training.database import SPLITS, DatabaseTiles
from airi_lightning.training.transforms import (
    Image,
    exponentiate,
    flatten,
    random_view,
    solve_exponent,
)

Range = tuple[float, float]

PROCEDURAL_TILE = 256
PROCEDURAL_EXPONENT = 1e3


class Pair(NamedTuple):
    """A network's input and target. `seed` is for any further draw that the loss needs."""

    degraded: Tensor
    clean: Tensor
    seed: int


@cache
def _procedural_tile(split: str, index: int) -> Image:
    sky = procedural_sky(PROCEDURAL_TILE, (1 + SPLITS.index(split), index, 1))
    return flatten(sky, PROCEDURAL_EXPONENT)


@cache
def _database(path: str, split: str) -> DatabaseTiles:
    return DatabaseTiles(path, split)


@dataclass(frozen=True)
class Skies:
    """Clean images: a view of a tile, exponentiated, blurred by a beam and scaled.

    Each range is sampled log-uniformly. `exponent` is a number, a range, or None to solve it
    from `sigma`. `gain` multiplies the image, which varies its peak against the noise.
    """

    sigma: float = 1e-4
    database: str | None = None
    procedural_share: float = 0.0
    procedural_count: int = 2000
    exponent: float | Range | None = None
    zoom: Range = (0.75, 2.0)
    blur_pixels: Range | None = None
    gain: Range = (1.0, 1.0)
    keep_empty: float = 1.0
    point_share: float = 0.0

    def __post_init__(self) -> None:
        require_positive(sigma=self.sigma, procedural_count=self.procedural_count)
        if min(self.exponents) <= 1:
            raise AiriError(f"the exponent must be above 1, not {self.exponent}")
        if self.database:
            _database(self.database, "train")

    @property
    def exponents(self) -> Range:
        exponent = solve_exponent(self.sigma) if self.exponent is None else self.exponent
        return (exponent, exponent) if isinstance(exponent, int | float) else exponent

    def _tile(self, split: str, rng: np.random.Generator) -> Image:
        if self.database and rng.random() >= self.procedural_share:
            tiles = _database(self.database, split)
            return tiles[int(rng.integers(len(tiles)))]
        count = self.procedural_count if split == "train" else min(self.procedural_count, 64)
        return _procedural_tile(split, int(rng.integers(count)))

    def draw(self, split: str, size: int, rng: np.random.Generator) -> Image:
        tile = self._tile(split, rng)
        for _ in range(8):
            view = random_view(tile, size, log_uniform(rng, *self.zoom), rng)
            if view.mean() > 0.03 or rng.random() < self.keep_empty:
                break
        sky = exponentiate(view, log_uniform(rng, *self.exponents))
        if rng.random() < self.point_share:  # Zooming leaves no source of a tile unresolved.
            count = rng.integers(1, 5)
            fluxes = np.exp(rng.uniform(np.log(3e-3), np.log(3), count))
            sky += point_sources(size, rng.uniform(-1, 1, (count, 2)), fluxes)
        if self.blur_pixels:
            sky = ndimage.gaussian_filter(sky, log_uniform(rng, *self.blur_pixels), truncate=5)
        return sky * np.float32(log_uniform(rng, *self.gain))


@dataclass(frozen=True)
class NoisyPatches:
    """Patches with white Gaussian noise of standard deviation `skies.sigma`."""

    skies: Skies
    size: int = 46

    def __call__(self, split: str, rng: np.random.Generator) -> Pair:
        clean = self.skies.draw(split, self.size, rng)
        noisy = clean + np.float32(self.skies.sigma) * rng.standard_normal(clean.shape, np.float32)
        seed = int(rng.integers(2**31))
        return Pair(torch.from_numpy(noisy)[None], torch.from_numpy(clean)[None], seed)
