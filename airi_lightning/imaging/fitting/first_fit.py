"""A fit without the denoiser, which knows nothing of the noise level and so can measure it.

Its threshold falls until it meets the scatter of what is left. On the way, the refinements fit
what no method does: the points between pixels, and the spectrum.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from airi_lightning import progress
from airi_lightning.imaging.fitting.model_fit import SCHEDULE, ModelFit, Refinement
from airi_lightning.imaging.fitting.noise_estimate import (
    NO_EXCESS,
    Neighbours,
    Scatter,
    noise_levels,
)
from airi_lightning.imaging.refinements.point_fit import PointFit
from airi_lightning.imaging.refinements.points import PointRefinement, drop_outshone
from airi_lightning.imaging.refinements.spectrum import SpectrumRefinement
from airi_lightning.inversion.measurement import Noise
from airi_lightning.inversion.problem import Problem
from airi_lightning.operators.host_fourier import COARSE
from airi_lightning.sky.model import Sky
from airi_lightning.sky.points import NO_POINTS
from airi_lightning.solvers.windows import outline_of

_FALL = 0.55  # Of the threshold, at each stage.
_EXPECTED_STAGES, _MOST_STAGES = 14, 80
_STEPS_TAKEN = 30  # Roughly, in all. Modes too weak for so long a step have fitted no noise.
_SAME_MISFIT = 0.01
_SETTLED, _PATIENCE = 0.96, 6  # A misfit that keeps this share for so long has stopped improving.
_UNFINISHED = 1.5  # A misfit, over the thermal noise.
_FINEST = 3e-7  # Of the signal: a few times single precision's rounding.


class _Gauge:
    """A fit's misfit and the scatter of what it leaves, as noise levels over that claimed."""

    def __init__(self, fit: ModelFit) -> None:
        self._fit, self._neighbours = fit, Neighbours(fit.measurement)
        self._scatter: Scatter | None = None
        self._scattered_at = math.inf
        step = _STEPS_TAKEN * SCHEDULE.last_step / fit.solver.scales.gain
        gain = fit.problem.convolution.circulant * step
        self._modes = float((gain / (1 + gain)).mean()) * fit.image.numel()
        # Noiseless data still need a level that the arithmetic can hold, and that is not zero.
        energy = _FINEST**2 * fit.first_energy + _FINEST**3 * fit.problem.energy
        self._finest = math.sqrt(energy) / fit.measurement.claimed_noise_jy

    def _fitted_share(self) -> float:
        """The lesser of the pixels in use and the modes that the data measure."""
        modes, used = self._modes, int(self._fit.image.count_nonzero())
        return min(
            modes * used / (modes + used + 1) / (2 * self._fit.measurement.sums.samples), 0.5
        )

    def misfit(self) -> float:
        fit = self._fit
        misfit = fit.data.misfit(fit.image, fit.residual) / math.sqrt(1 - self._fitted_share())
        return max(misfit / fit.measurement.claimed_noise_jy, self._finest)

    def scatter(self) -> Scatter:
        """Measured again only if the misfit has changed, since that takes a prediction."""
        fit, misfit = self._fit, self.misfit()
        if abs(misfit - self._scattered_at) > _SAME_MISFIT * misfit:
            model = fit.measurement, fit.image, fit.points, self._fitted_share()
            self._scatter, self._scattered_at = self._neighbours.scatter(*model), misfit
        if (found := self._scatter) is None:
            return Scatter(misfit, math.inf)
        return found._replace(scale=max(found.scale, self._finest))


class FirstFit(NamedTuple):
    """`problem` has its noise measured. Neither it nor `model` holds the points between pixels."""

    problem: Problem
    model: Tensor
    residual: Tensor


def _rest(fit: ModelFit, noise: Noise) -> Problem:
    """The problem without the points, with what spares its solver most major cycles."""
    rest = fit.problem.on(replace(fit.measurement, noise=noise).without(fit.points))
    outline = outline_of(fit.image) if fit.data.box else None
    rest = replace(rest, outline=outline, trough_jy=-float(fit.residual.min()))
    if not rest.measurement.has_major_cycles:
        return rest
    gridded, summed = (float(each.dirty.abs().max()) for each in (rest, fit.measurement))
    handover = fit.data.handover(fit.image, fit.residual, COARSE * gridded + _FINEST * summed)
    return replace(rest, missed_gain=fit.data.missed_gain, handover=handover)


def first_fit(problem: Problem, colours: Sky | None = None) -> FirstFit:
    """A sky of `colours` gives the pixels their spectra, and the fit its first points.

    `level`, the misfits and the scatter are all factors on the claimed noise. It ends once the
    level is at the scatter, the model has stopped growing, and its misfit is noise or has stalled.
    """
    if colours:
        problem = problem.on(problem.measurement.coloured_as(colours))
    # In units that the data set, so that the scale of the weights has no say.
    unit = math.sqrt(problem.energy / problem.measurement.sums.noise)
    problem = problem.on(replace(problem.measurement, noise=Noise(unit, unit)))
    point_fit = PointFit(problem)
    known = problem.measurement.points_of(colours) if colours else NO_POINTS
    fit = ModelFit(problem, known or point_fit.dominant(problem))
    refinements: list[Refinement] = [PointRefinement(point_fit)]
    if len(problem.measurement.response.spectrum):
        refinements.append(SpectrumRefinement(problem.measurement, holds_maps=bool(colours)))
    gauge, in_the_image = _Gauge(fit), problem.dirty_noise / unit
    found, misfits, floored = gauge.scatter(), [gauge.misfit()], 0
    level = SCHEDULE.sidelobes * max(fit.solver.peak * unit, misfits[0])
    progress.begin("first fit", _EXPECTED_STAGES, then=1 if fit.measurement.has_major_cycles else 2)
    for _ in range(_MOST_STAGES):
        if misfits[-1] < NO_EXCESS * found.scale:  # Under a bright sky, the first was too high.
            found = gauge.scatter()
        level *= _FALL**3 if misfits[-1] < NO_EXCESS * found.scale else _FALL
        floored, level = floored + 1 if level < found.scale else 0, max(level, found.scale)
        box = fit.data.box
        fit.advance(level / unit, falling=not floored)
        grown = [each.improve(fit, misfits[-1] * in_the_image) for each in refinements]
        grown.append(fit.data.box != box)
        misfits.append(gauge.misfit())
        progress.advance()
        if not floored:
            continue
        found = gauge.scatter()
        recent, earlier = misfits[-_PATIENCE:], misfits[-2 * _PATIENCE : -_PATIENCE]
        stalled = floored > _PATIENCE and min(recent) > _SETTLED * min(earlier)
        done = stalled or misfits[-1] < NO_EXCESS * found.scale
        if done and not any(grown) and level * _FALL < found.scale:
            break
    for each in refinements:
        each.finish(fit, misfits[-1] * in_the_image)
    noise = noise_levels(found, min(misfits[-_PATIENCE:]))
    if len(fit.points) and noise.fitted > _UNFINISHED * noise.thermal:
        drop_outshone(fit)
    return FirstFit(_rest(fit, noise), fit.image, fit.residual)
