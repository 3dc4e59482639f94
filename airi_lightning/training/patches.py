"""Clean and noisy patches for a denoiser, made on the fly. Each is a function of its seed alone."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from airi_lightning import validation as check
from airi_lightning.errors import AiriError
from airi_lightning.io.files import existing
from airi_lightning.simulation.skies import log_uniform, point_sources, procedural_sky
from airi_lightning.training.database import SPLITS, DatabaseTiles
from airi_lightning.training.transforms import (
    DATABASE_FLOOR,
    Image,
    exponentiate,
    flatten,
    random_view,
    solve_exponent,
)

Range = tuple[float, float]

MAX_PATCH = 4096
PROCEDURAL_TILE = 256
PROCEDURAL_EXPONENT = 1e3
_SPAN = check.several(check.positive(), 2)
_BLUR = check.several(check.positive(100), 2)


class Pair(NamedTuple):
    """A network's input and target. `seed` is for any further draw that the loss needs."""

    degraded: Tensor
    clean: Tensor
    seed: int


@lru_cache(maxsize=4096)  # A gigabyte.
def _procedural_tile(split: str, index: int) -> Image:
    sky = procedural_sky(PROCEDURAL_TILE, (1 + SPLITS.index(split), index, 1))
    return flatten(sky, PROCEDURAL_EXPONENT)


@lru_cache(maxsize=4)
def _database(path: Path, split: str, modified: int) -> DatabaseTiles:
    return DatabaseTiles(path, split)


def _own_tile(item: Any) -> Image:
    picture = item[0] if isinstance(item, tuple) else item  # A label may follow it.
    tile = np.asarray(picture, np.float32).squeeze()
    if tile.ndim != 2 or not np.isfinite(tile).all():
        raise AiriError(f"the dataset must give finite grey images, not one of shape {tile.shape}")
    return tile.clip(0) / max(float(tile.max()), 1.0)


@dataclass(frozen=True)
class Skies:
    """Clean images: a view of a tile, exponentiated, blurred by a beam and scaled.

    Tiles come from a `database` of `airi prepare`, or from a `dataset`: any sequence of grey
    images between 0 and 1, whose last tenth is for validation. Without either, and for
    `procedural_share` of the samples, they are procedural.

    Each range is sampled log-uniformly. `exponent` is a number, a range, or None to solve it
    from `sigma` and the database's floor. `gain` multiplies the image, which varies its peak
    against the noise. `keep_empty` is the chance that an empty view is kept, and `point_share`
    that unresolved sources are added.
    """

    sigma: Annotated[float, check.positive()] = 1e-4
    database: Annotated[str | None, check.optional(check.PATH)] = None
    procedural_share: Annotated[float, check.SHARE] = 0.0
    procedural_count: Annotated[int, check.integer()] = 2000
    exponent: float | Range | None = None
    zoom: Annotated[Range, _SPAN] = (0.75, 2.0)
    blur_pixels: Annotated[Range | None, check.optional(_BLUR)] = None
    gain: Annotated[Range, _SPAN] = (1.0, 1.0)
    keep_empty: Annotated[float, check.SHARE] = 1.0
    point_share: Annotated[float, check.SHARE] = 0.0
    dataset: Any = None

    def __post_init__(self) -> None:
        check.annotated(self)
        ranged = isinstance(self.exponent, list | tuple)
        check.checked(self, exponent=check.optional(_SPAN if ranged else check.positive()))
        if self.dataset is not None:
            if self.database or not hasattr(self.dataset, "__len__") or len(self.dataset) < 2:
                raise AiriError("give either a database, or a dataset of at least two images")
            _own_tile(self.dataset[0])
        if min(self.exponents) <= 1:
            raise AiriError(f"the exponent must be above 1, not {self.exponent}")

    @cached_property
    def _source(self) -> tuple[Path, int]:
        path = existing(self.database or "").absolute()
        return path, path.stat().st_mtime_ns

    def _tiles(self, split: str) -> DatabaseTiles:
        return _database(self._source[0], split, self._source[1])

    @cached_property
    def exponents(self) -> Range:
        """The least and the greatest a in u ↦ (aᵘ − 1)/a."""
        # A floor of 0 says that no noise was removed, not that the tiles have no faint limit.
        floor = (self._tiles("train").floor if self.database else 0) or DATABASE_FLOOR
        exponent = solve_exponent(self.sigma, floor) if self.exponent is None else self.exponent
        return (exponent, exponent) if isinstance(exponent, int | float) else exponent

    def tile(self, split: str, rng: np.random.Generator) -> Image:
        """A whole tile, before any view or exponentiation."""
        if self.database and rng.random() >= self.procedural_share:
            tiles = self._tiles(split)
            return tiles[int(rng.integers(len(tiles)))]
        if self.dataset is not None and rng.random() >= self.procedural_share:
            edge = len(self.dataset) * 9 // 10
            low, high = (0, edge) if split == "train" else (edge, len(self.dataset))
            return _own_tile(self.dataset[int(rng.integers(low, high))])
        count = self.procedural_count if split == "train" else min(self.procedural_count, 64)
        return _procedural_tile(split, int(rng.integers(count)))

    def draw(self, split: str, size: int, rng: np.random.Generator) -> Image:
        """A `size`² image from the "train" or the "validation" split."""
        tile = self.tile(split, rng)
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

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", check.integer(1, MAX_PATCH)("patch", self.size))

    def __call__(self, split: str, rng: np.random.Generator) -> Pair:
        clean = self.skies.draw(split, self.size, rng)
        noisy = clean + np.float32(self.skies.sigma) * rng.standard_normal(clean.shape, np.float32)
        seed = int(rng.integers(2**31))
        return Pair(torch.from_numpy(noisy)[None], torch.from_numpy(clean)[None], seed)
