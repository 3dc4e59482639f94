"""A first look at the data: how much there is, and which grid suits it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from airi_lightning.errors import AiriError
from airi_lightning.records import ImageGrid, Observation, Visibilities

_CACHED_SAMPLES = 10_000_000  # About 450 MB.
_OVERSAMPLING = 1.5  # Pixels to spare beyond the longest baseline's Nyquist cell.


@dataclass(frozen=True)
class Survey:
    """Projected baseline lengths in wavelengths. `short` is the first percentile."""

    count: int
    short: float
    longest: float

    def grid(
        self,
        recorded: ImageGrid | None = None,
        size: int | tuple[int, int] | None = None,
        cell_rad: float | None = None,
    ) -> ImageGrid:
        """What is not given comes from the simulation's `recorded` grid, or else the coverage.

        The field then spans three fringes of the short baselines, within 256 to 2048 pixels,
        and has no more than about 50 pixels for each visibility.
        """
        if cell_rad is None:
            cell_rad = recorded.cell_rad if recorded else 0.5 / (_OVERSAMPLING * self.longest)
        elif recorded and math.isclose(cell_rad, recorded.cell_rad, rel_tol=1e-6):
            cell_rad = recorded.cell_rad
        if size is None and recorded:
            size = recorded.shape
        elif size is None:
            field = ImageGrid((8, 8), cell_rad).max_uv_wavelengths * 6 / self.short
            field = min(field, math.sqrt(50 * self.count))
            size = 2 ** min(max(round(math.log2(field)), 8), 11)
            size = max(8, min(size, 2 * int(0.5 / cell_rad)))  # Keep the corners above the horizon.
        return ImageGrid((size, size) if isinstance(size, int) else (size[0], size[1]), cell_rad)


def survey(observation: Observation) -> Survey:
    count, longest, sampled = 0, 0.0, []
    for chunk in observation.chunks():
        u, v, _ = chunk.uvw_wavelengths.T
        squares = u * u + v * v
        count, longest = count + len(chunk), max(longest, math.sqrt(squares.max(initial=0)))
        sampled.append(squares[squares > 0][:: 1 + len(chunk) // 20_011])
    if not 0 < longest < math.inf:
        raise AiriError("there is no baseline of finite, non-zero length")
    return Survey(count, math.sqrt(np.percentile(np.concatenate(sampled), 1)), longest)


def cached(observation: Observation) -> Observation:
    """Keep the chunks in memory after the first pass, unless they are too many."""
    kept: list[Visibilities] = []

    def chunks() -> Iterator[Visibilities]:
        if kept:
            yield from kept
            return
        seen: list[Visibilities] = []
        count = 0
        for chunk in observation.chunks():
            count += len(chunk)
            seen = [*seen, chunk] if count <= _CACHED_SAMPLES else []
            yield chunk
        kept.extend(seen)

    return replace(observation, chunks=chunks)


def within(grid: ImageGrid, chunk: Visibilities) -> Visibilities:
    """The samples that the grid can represent."""
    u, v, _ = np.abs(chunk.uvw_wavelengths).T
    inside = np.maximum(u, v) <= grid.max_uv_wavelengths * (1 + 1e-10)
    return chunk if inside.all() else chunk[inside]
