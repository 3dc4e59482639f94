"""A first look at the data: how much there is, and which grid suits it."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from airi_lightning import progress
from airi_lightning.errors import AiriError
from airi_lightning.geometry.grids import ImageGrid
from airi_lightning.io.sample_reading import spectral_facts
from airi_lightning.samples.bands import Band, log_frequencies
from airi_lightning.samples.records import Observation, Visibilities
from airi_lightning.samples.weighting import Weights

_PIXELS_PER_FRINGE, _MOST_PIXELS_PER_FRINGE = 3.0, 10.0  # Of the longest baseline.
_FIELD_FRINGES, _LEAST_FIELD_FRINGES = 3.0, 5.0  # Of the short baselines.
_SMALLEST, _LARGEST = 256, 2048
_PIXELS_PER_SAMPLE = 50
# Of the longest baseline. Not even the largest default image spans a fringe of a shorter one.
_WITHIN_SITE = _PIXELS_PER_FRINGE / _LARGEST
_SITE_SHARE = 0.02  # The most weight that such baselines get, beside the rest.
_ROUNDING = 1e-13
_SAMPLED = 20_011  # From each chunk. A prime, so that it keeps no step with the baselines.


@dataclass(frozen=True)
class Survey:
    """Projected baseline lengths in wavelengths.

    `short` is the first percentile of those that are not within a site. `pointings` has the
    numbers of those that have samples.
    """

    count: int
    short: float
    longest: float
    pointings: tuple[int, ...] = (0,)

    def grid_over(
        self, field_rad: tuple[float, float], cell_rad: float | None, whatever_its_size: bool
    ) -> ImageGrid | None:
        """The grid that just spans a field, unless it is larger than a default one may be."""
        if cell_rad is None:
            spare = _SMALLEST / (max(field_rad) * self.longest)
            cell_rad = 1 / (
                min(max(spare, _PIXELS_PER_FRINGE), _MOST_PIXELS_PER_FRINGE) * self.longest
            )
        rows, columns = (round_side(side / cell_rad) for side in field_rad)
        most = max(min(_LARGEST, math.sqrt(_PIXELS_PER_SAMPLE * self.count)), _SMALLEST)
        affordable = max(rows, columns) <= most and max(rows, columns) * cell_rad < 1
        return ImageGrid((rows, columns), cell_rad) if affordable or whatever_its_size else None

    def grid(
        self,
        recorded: ImageGrid | None = None,
        size: int | tuple[int, int] | None = None,
        cell_rad: float | None = None,
    ) -> ImageGrid:
        """What is not given comes from the simulation's `recorded` grid, or else the coverage.

        The field then spans three fringes of the short baselines, within 256 to 2048 pixels,
        and has no more than about 50 pixels for each visibility. Where the smallest image would
        span over five, its spare pixels go to a finer cell.
        """
        if cell_rad is None and not recorded:
            spare = _SMALLEST * self.short / (_LEAST_FIELD_FRINGES * self.longest)
            finest = _MOST_PIXELS_PER_FRINGE if size is None else _PIXELS_PER_FRINGE
            cell_rad = 1 / (min(max(spare, _PIXELS_PER_FRINGE), finest) * self.longest)
        elif recorded and (not cell_rad or math.isclose(cell_rad, recorded.cell_rad, rel_tol=1e-6)):
            cell_rad = recorded.cell_rad
        assert cell_rad is not None
        if size is None and recorded:
            size = recorded.shape
        elif size is None:
            field = ImageGrid((8, 8), cell_rad).max_uv_wavelengths * 2 * _FIELD_FRINGES / self.short
            field = min(field, math.sqrt(_PIXELS_PER_SAMPLE * self.count))
            size = min(max(2 ** round(math.log2(max(field, 1))), _SMALLEST), _LARGEST)
            size = max(8, min(size, 2 * int(0.5 / cell_rad)))  # Keep the corners above the horizon.
        return ImageGrid((size, size) if isinstance(size, int) else (size[0], size[1]), cell_rad)


def round_side(pixels: float) -> int:
    """The least of 4, 5 or 6 times a power of two that is no less, since FFTs are fast on those."""
    power = 2 ** max(math.ceil(math.log2(pixels / 8 * (1 - 1e-9))), 3)
    return next(n * power for n in (4, 5, 6, 8) if n * power >= pixels * (1 - 1e-9))


def projected_lengths(uvw: NDArray[np.float64]) -> NDArray[np.float64]:
    u, v, _ = uvw.T
    return np.sqrt(u * u + v * v)


def _short(lengths: NDArray[np.float64]) -> float:
    return float(np.percentile(lengths[lengths >= lengths.max() * _WITHIN_SITE], 1))


def survey(observation: Observation) -> Survey:
    count, sampled, pointings = 0, [], set()
    for chunk in filter(len, observation.chunks()):
        count, lengths = count + len(chunk), projected_lengths(chunk.uvw_wavelengths)
        sampled += [lengths[:: 1 + len(chunk) // _SAMPLED], lengths.max(keepdims=True)]
        own = (
            [0] if chunk.pointing is None else np.flatnonzero(np.bincount(chunk.pointing)).tolist()
        )
        pointings.update(own)
        progress.advance(len(chunk))
    lengths = np.concatenate([np.zeros(1), *sampled])
    if not 0 < (longest := float(lengths.max())) < math.inf:
        raise AiriError("there is no baseline of finite, non-zero length")
    return Survey(count, _short(lengths), longest, tuple(sorted(pointings)))


def tuned(observation: Observation, weights: Weights) -> Observation:
    """At the weighted mean of its samples' frequencies, and with the band that they span.

    That is the frequency that an image's flux belongs to, whatever was flagged or selected.
    """
    listed, total, moment, low, high = observation.frequency_hz, 0.0, 0.0, math.inf, 0.0
    for chunk in filter(len, observation.chunks()):
        if (hertz := chunk.frequency_hz) is None:
            return observation
        own = weights(chunk)
        total, moment = total + float(own.sum()), moment + float(own @ (hertz - listed))
        low, high = min(low, float(hertz.min())), max(high, float(hertz.max()))
    if not (total > 0 and math.isfinite(moment)):  # The problem refuses such samples by name.
        return observation
    shift, known = moment / total, observation.provenance
    used = [channel for channel in known.channels if low <= channel.frequency_hz <= high]
    known = replace(known, **(spectral_facts(used) or {"band_hz": (low, high)}))
    mean = listed + shift if abs(shift) > _ROUNDING * listed else listed
    return replace(observation, frequency_hz=mean, provenance=known)


def strided(observation: Observation) -> Visibilities:
    return Visibilities.concatenate([c[:: 1 + len(c) // _SAMPLED] for c in observation.chunks()])


def thinned(observation: Observation, share: float) -> Visibilities:
    """That share of the samples, at random."""
    if share >= 1:
        return observation.load()
    rng, chunks = np.random.default_rng(0), observation.chunks()
    return Visibilities.concatenate([c[rng.random(len(c), np.float32) < share] for c in chunks])


def with_sites_capped(weights: Weights, observation: Observation, grid: ImageGrid) -> Weights:
    """Baselines within a site all measure the total flux, and nothing else of this image.

    Yet they can hold nearly all the weight, and would then set the beam and every step's length.
    """
    data = strided(observation)
    lengths, own = projected_lengths(data.uvw_wavelengths), weights(data)
    reach = min(lengths.max() * _WITHIN_SITE, 0.25 / (grid.cell_rad * max(grid.shape)))
    inside = own[lengths < reach].sum()
    most = _SITE_SHARE * (own.sum() - inside)
    if inside <= most:
        return weights
    return partial(_scaled_within, weights, reach, most / inside)


def _scaled_within(
    weights: Weights, reach: float, factor: float, chunk: Visibilities
) -> NDArray[np.float64]:
    return weights(chunk) * np.where(projected_lengths(chunk.uvw_wavelengths) < reach, factor, 1)


def band_of(observation: Observation, weights: Weights) -> Band:
    """Every channel, weighed by a random sample: a regular one could keep step with them."""
    rng, t, found = np.random.default_rng(0), [], []
    for chunk in filter(len, observation.chunks()):
        data = chunk[rng.integers(len(chunk), size=min(len(chunk), _SAMPLED))]
        own = weights(data) * (len(chunk) / len(data))
        t += [log_frequencies(data, observation.frequency_hz)]
        found += [own]
        if chunk.frequency_hz is not None:
            channels = np.unique(chunk.frequency_hz)
            t += [np.log(channels / observation.frequency_hz, dtype=np.float64)]
            found += [np.full(len(channels), own.min())]
    return Band.of(np.concatenate(t), np.concatenate(found))


class ShortBaselines(NamedTuple):
    """`flux_jy` is the most that they show."""

    length: float
    flux_jy: float


def short_baselines(observation: Observation) -> ShortBaselines:
    data = strided(observation)
    lengths = projected_lengths(data.uvw_wavelengths)
    # In groups of rising length, since amplitudes fall with it and single ones are noisy.
    order = np.argsort(lengths)[: max(len(data) // 10, 1)]
    groups = np.array_split(np.abs(data.values_jy[order]), min(1 + len(order) // 20, 20))
    return ShortBaselines(_short(lengths), max(math.sqrt(np.mean(group**2)) for group in groups))


def within(grid: ImageGrid, chunk: Visibilities) -> Visibilities:
    """The samples that the grid can represent."""
    u, v, _ = np.abs(chunk.uvw_wavelengths).T
    inside = np.maximum(u, v) <= grid.max_uv_wavelengths * (1 + 1e-10)
    return chunk if inside.all() else chunk[inside]
