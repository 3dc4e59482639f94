"""The sky and the gains, fitted in turn as the denoiser's σ falls."""

import math
from collections.abc import Callable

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

_EFFORT, _LEAST_STAGES = 0.8, 12  # Of the default method's stages.
# Gains would warp to a crude model. They wait until its misfit stalls near the first fit's.
_NEAR_THE_FIRST, _STALLED, _LATEST = 3.0, 0.7, 0.5
_FALL, _MOST_ONWARDS = 0.8, 40  # Of σ after the schedule, if gains had passed for noise.
_FEW_POINTS = 16  # Each may be a source that only looked like one before the gains were known.
_LEAST_BLINDNESS = 0.5
_PATIENCE, _IMPROVING = 3, 0.98
_MOST_FITTED = 1.5  # The noise, over what is left once the model and the gains have fitted some.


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
    schedule, peak = fit.solver.schedule, fit.solver.peak
    stages = max(round(_EFFORT * schedule.length(peak)), _LEAST_STAGES)
    misfits, whole, floored = [thermal], list[float](), 0
    # A pedestal would let the pixels mimic the gains' errors, which have both signs.
    scales = fit.solver.scales
    fit.solver.scales = scales._replace(blindness=max(scales.blindness, _LEAST_BLINDNESS))
    if len(fit.points):
        gains.start_on_a_point(fit, thermal)
    progress.begin("self-calibration", stages + _PATIENCE + 1)
    for stage in range(stages + _MOST_ONWARDS):
        along = min(stage / stages, 1)
        planned = thermal * schedule.stage(along, peak).sigma / schedule.last_sigma
        floor = min(max(thermal, misfits[-1]), _MOST_FITTED * misfits[-1])
        gains.join(fit)
        gains.level = max(planned * _FALL ** max(stage - stages, 0), floor)
        floored += gains.level == floor and along == 1
        is_near = (
            len(whole) > 2 and _STALLED * whole[-3] < whole[-1] < _NEAR_THE_FIRST * first_misfit
        )
        gains.solving |= is_near or along >= _LATEST
        fit.advance(gains.level / thermal, along)
        for each in refinements:
            each.improve(fit, floor / thermal * problem.dirty_noise)
        misfits.append(math.sqrt(gains.misfits.level))
        whole.append(gains.misfit)
        progress.advance()
        if floored > _PATIENCE and whole[-1] > _IMPROVING * whole[-1 - _PATIENCE]:
            break
    return fit
