"""Why a model does not fit its data, as far as a sample of them shows."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from airi_lightning.imaging.fitting.noise import NO_EXCESS
from airi_lightning.imaging.layout.survey import projected_lengths
from airi_lightning.imaging.refinements.outlier_search import Search, Unexplained
from airi_lightning.inversion.problem import Problem
from airi_lightning.samples.records import Visibilities
from airi_lightning.sky.points import NO_POINTS

_SAMPLES, _MOST_SPANS, _PER_UNKNOWN = 60_000, 60, 6
_MOST = 0.5  # The share of the excess that a cause must explain.
_SPIKE = 25.0  # Of a squared residual, over the typical one.
_SEARCH_PIXELS = 192
_RARE = 0.02
_SHORT_OF = 1.5  # A method's misfit over the first fit's.


class Cause(NamedTuple):
    name: str
    advice: str


def _sample(problem: Problem) -> Visibilities:
    measured, rng = problem.measurement.whole, np.random.default_rng(0)
    share, chunks = _SAMPLES / measured.sums.samples, measured.observation.chunks()
    return Visibilities.concatenate([chunk[rng.random(len(chunk)) < share] for chunk in chunks])


def _spikes(squares: NDArray, excess: float) -> str | None:
    spiked = squares > _SPIKE * np.median(squares) / math.log(2)
    if spiked.mean() < _RARE and squares[spiked].sum() > _MOST * excess:
        return (
            f"{spiked.mean():.2%} of the samples hold most of it, as interference would: flag them"
        )
    return None


def _gains(data: Visibilities, model: NDArray, left: NDArray, excess: float) -> str | None:
    """Fits each antenna's log gain in spans of time. The values are in units of the noise."""
    if data.time_s is None or data.antenna1 is None or data.antenna2 is None:
        return None
    names, ends = np.unique([data.antenna1, data.antenna2], return_inverse=True)
    first, second = ends.reshape(2, -1)
    count = min(len(data) // (_PER_UNKNOWN * len(names)), _MOST_SPANS)
    if not count or names[0] < 0:
        return None
    weights, pulls = np.abs(model) ** 2, left * model.conj()
    explained, unknowns, squares = 0.0, 0, np.zeros(2)
    for rows in np.array_split(np.argsort(data.time_s, kind="stable"), count):
        i, j, size = first[rows], second[rows], len(names)
        links = np.bincount(i * size + j, weights[rows], size**2).reshape(size, size)
        links += links.T
        for part, (sign, pull) in enumerate(((1, pulls[rows].real), (-1, pulls[rows].imag))):
            slope = np.bincount(i, pull, size) + sign * np.bincount(j, pull, size)
            gains, _, rank, _ = np.linalg.lstsq(np.diag(links.sum(1)) + sign * links, slope, 1e-9)
            explained, unknowns = explained + gains @ slope, unknowns + rank
            squares[part] += gains @ slope
    # Any unknown takes its share of whatever is left, be that noise or sky.
    by_chance = unknowns / (2 * len(data))
    total = float(np.sum(np.abs(left) ** 2))
    if (explained - by_chance * total) / (1 - by_chance) < _MOST * excess:
        return None
    amplitude, phase = np.sqrt(squares / (2 * weights.sum()))
    return (
        f"It follows the antennas, whose gains are wrong by at least {amplitude:.1%} and "
        f"{math.degrees(phase):.2g} deg: self-calibrate against what `airi predict` writes"
    )


def _w_term(problem: Problem, image: Tensor, data: Visibilities, unit: NDArray) -> float:
    """The χ² by which the w term would change the model's visibilities, if the solver lacks it."""
    measured = problem.measurement
    if measured.has_major_cycles or measured.is_mosaic or math.isinf(measured.w_phase_rad):
        return 0.0
    sky = replace(
        measured.sky(image, NO_POINTS if measured.curved else measured.points), spectrum=None
    )
    where = data.uvw_wavelengths, None, sky.illumination.centre, sky.pointings[0]
    curved, flat = (replace(sky, w_term=w_term).predict(*where) for w_term in (True, False))
    return float(np.sum(np.abs((curved - flat) / unit) ** 2))


def _is_beyond(problem: Problem, data: Visibilities, left: NDArray) -> bool:
    observation = problem.measurement.observation
    order = np.argsort(projected_lengths(data.uvw_wavelengths))
    sample = Unexplained(
        data[order], left[order], observation.phase_centre, observation.frequency_hz or 1.0
    )
    search = Search(sample, problem.grid, _SEARCH_PIXELS)
    return any(search.followed(sample, peak) for peak in search.peaks())


def cause_of_misfit(problem: Problem, image: Tensor, residual: Tensor, misfit: float) -> Cause:
    """`residual` and `misfit` are what the method's `image` leaves."""
    measured = problem.measurement
    claimed, noise = measured.claimed_noise_jy, measured.noise
    masked = problem.mask is not None and not problem.mask.flatten()[residual.argmax()]
    if masked and residual.max() > -2 * residual.min():
        return Cause("mask", "The residual peaks outside --mask: widen it")
    if misfit > _SHORT_OF * claimed * noise.fitted or noise.fitted < NO_EXCESS * noise.thermal:
        return Cause("method", "A closer fit exists: see --iterations and --multiple")
    if noise.fitted < NO_EXCESS * noise.measured:
        return Cause("noise", "The data scatter by more than --noise says")
    data = _sample(problem)
    unit = data.noise_jy * noise.thermal
    model = measured.predict(data, image, measured.points) / unit
    left = data.values_jy / unit - model
    squares = np.abs(left) ** 2
    excess = max(float(squares.sum()) - len(data), 0.1 * len(data))
    if text := _spikes(squares, excess):
        return Cause("interference", text)
    if text := _gains(data, model, left, excess):
        return Cause("gains", text)
    if _w_term(problem, image, data, unit) > _MOST * excess:
        return Cause("w term", "The w term is large enough to explain it: use --w-term on")
    if _is_beyond(problem, data, left * unit):
        return Cause("beyond", "There is emission beyond the image: raise --size")
    return Cause(
        "unknown", "No one cause stands out; slight errors of calibration are the usual one"
    )
