"""The sky and the gains, fitted in turn as the denoiser's σ falls."""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from airi_lightning import progress
from airi_lightning.imaging.calibration.refinement import GainRefinement
from airi_lightning.imaging.fitting.model_fit import ModelFit, Refinement
from airi_lightning.imaging.refinements.point_fit import PointFit
from airi_lightning.imaging.refinements.points import PointRefinement
from airi_lightning.imaging.refinements.spectrum import SpectrumRefinement
from airi_lightning.inversion.problem import Problem
from airi_lightning.networks.shelves import load_denoiser
from airi_lightning.samples.records import Observation

Pose = Callable[[Observation], Problem]  # Grids samples under natural weights.

# Of the default method's stages. With few antennas, image and gains are slow to part.
_EFFORT, _EFFORT_OF_FEW, _LEAST_STAGES = 0.55, 0.8, 12
# Gains would warp to a crude model. They wait until its misfit stalls near the first fit's.
_NEAR_THE_FIRST, _STALLED, _LATEST = 3.0, 0.7, 0.5
_MOST_FALLS, _FAR_UNDER, _MOST_ONWARDS = 3, 3.0, 20
_FEW_POINTS = 16  # Each may be a source that only looked like one before the gains were known.
_LEAST_BLINDNESS, _UNPENALISED = 0.5, 0.7
_DRAINING, _PEDESTAL = 1e-3, 0.1  # Of the flux, in one stage, and of the pixels.
_PATIENCE, _IMPROVING = 3, 0.98
_RAPID, _RAPID_FOR_FEW = 0.8, 0.92  # Shares of the misfit that a stage leaves.
_MOST_FITTED = 1.5  # The noise, over what is left once the model and the gains have fitted some.


def _held(places: Iterable[float], gains: GainRefinement) -> Iterator[float]:
    """σ waits while the gains converge, since a lower one would keep the flux of their errors."""
    rapid = _RAPID_FOR_FEW if gains.is_sparse else _RAPID
    for along in places:
        while True:
            before = gains.misfit
            yield along
            if not gains.gains.model.active or gains.misfit >= rapid * before:
                break


def _stages(
    fit: ModelFit, noise: float, gains: GainRefinement
) -> Iterator[tuple[float, float, float]]:
    """The place along the schedule, the level to work to, and the least that it may be now."""
    schedule, peak = fit.solver.schedule, fit.solver.peak

    def fall(places: Iterable[float], peak: float) -> Iterator[tuple[float, float, float]]:
        for along in _held(places, gains):
            typical = math.sqrt(gains.misfits.level) if gains.level else noise
            floor = min(max(noise, typical), _MOST_FITTED * typical)
            planned = noise * schedule.stage(along, peak).sigma / schedule.last_sigma
            yield along, floor if along == 1 else max(planned, floor), floor

    effort = _EFFORT_OF_FEW if gains.is_sparse else _EFFORT
    count = max(round(effort * schedule.length(peak)), _LEAST_STAGES)
    progress.begin("self-calibration", count + _PATIENCE + 1)
    yield from fall(np.arange(count) / count, peak)
    falls, history = 0, [gains.misfit]
    for _ in range(_MOST_ONWARDS):
        typical = math.sqrt(gains.misfits.level)
        # Gains had passed for noise, and what is left may yet be sky.
        if falls < _MOST_FALLS and noise > _FAR_UNDER * typical:
            falls, noise = falls + 1, typical / _FAR_UNDER
            yield from fall(np.arange(count // 2, count) / count, 0.0)
            history = [gains.misfit]
        flux = float(fit.image.sum())
        yield from fall([1.0], 0.0)
        history.append(gains.misfit)
        # Noise raises a pedestal that few antennas' gains follow, and only the penalty drains it.
        is_filled = (
            gains.is_sparse and int(fit.image.count_nonzero()) > _PEDESTAL * fit.image.numel()
        )
        drains = is_filled and float(fit.image.sum()) < (1 - _DRAINING) * flux
        has_settled = (
            len(history) > _PATIENCE and history[-1] > _IMPROVING * history[-1 - _PATIENCE]
        )
        if has_settled and not drains:
            return


def fit_jointly(problem: Problem, gains: GainRefinement, first_misfit: float) -> ModelFit:
    """Levels and misfits are factors on the noise that the file claims.

    With a `first_misfit` of 0, the gains wait as long as they may.
    """
    thermal = problem.measurement.noise.thermal
    point_fit = PointFit(problem)
    fit = ModelFit(problem, point_fit.dominant(problem), load_denoiser())
    refinements: list[Refinement] = [gains, PointRefinement(point_fit, _FEW_POINTS)]
    if len(problem.measurement.response.spectrum):
        refinements.append(SpectrumRefinement(problem.measurement))
    # A pedestal would let the pixels mimic the gains' errors, which have both signs.
    scales = fit.solver.scales
    fit.solver.scales = scales._replace(blindness=max(scales.blindness, _LEAST_BLINDNESS))
    if len(fit.points):
        gains.start_on_a_point(fit, thermal)
    misfits = list[float]()
    for along, level, floor in _stages(fit, thermal, gains):
        gains.join(fit)
        has_stalled = len(misfits) > 2 and misfits[-1] > _STALLED * misfits[-3]
        is_near = gains.misfits.level < (_NEAR_THE_FIRST * first_misfit) ** 2
        # On faint data a model that is still empty has stalled too, and not far from the first.
        has_begun = has_stalled and 2 * misfits[-1] ** 2 < misfits[0] ** 2 + first_misfit**2
        gains.level = level
        gains.solving |= (has_begun and is_near) or along >= _LATEST
        # Or the gains would keep the loss. Those of few antennas would follow a pedestal instead.
        if along >= _UNPENALISED and not gains.is_sparse:
            fit.solver.scales = scales._replace(blindness=0.0)
        fit.advance(level / thermal, along)
        for each in refinements:
            each.improve(fit, floor / thermal * problem.dirty_noise)
        misfits.append(gains.misfit)
        progress.advance()
    return fit
