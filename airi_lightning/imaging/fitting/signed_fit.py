"""A first fit of both signs at once, under one threshold that falls.

Alone, a non-negative model would pass negative sky off as holes in a pedestal that no baseline
sees, and no later image of the other sign could take that back.
"""

import math
from dataclasses import replace

import torch

from airi_lightning import progress
from airi_lightning.imaging.fitting.model_fit import SCHEDULE, ModelFit
from airi_lightning.imaging.refinements.point_fit import PointFit
from airi_lightning.imaging.refinements.points import PointRefinement
from airi_lightning.inversion.measurement import Noise
from airi_lightning.inversion.problem import Problem
from airi_lightning.samples.records import Visibilities
from airi_lightning.sky.model import Sky
from airi_lightning.sky.points import NO_POINTS

_FALL, _AT_THE_NOISE = 0.7, 4  # Of the threshold at each stage, and stages.


def _negated(chunk: Visibilities) -> Visibilities:
    return replace(chunk, values_jy=-chunk.values_jy)


@torch.no_grad()
def signed_fit(problem: Problem) -> dict[int, Sky]:
    """The emission under 1, with the problem's outliers, and the negated rest under −1."""
    noise = problem.measurement.noise
    whole = replace(
        problem.measurement.whole,
        noise=Noise(noise.thermal, noise.thermal, correlated=noise.correlated),
    )
    fits, refinements, points = {}, {}, problem.measurement.points
    coloured = NO_POINTS if points.spectra is None else points  # No spectrum is fitted here.
    for sign, own in (1, whole), (-1, whole.with_values(whole.observation.mapped(_negated))):
        point_fit = PointFit(posed := problem.on(own))
        known = coloured if sign > 0 else NO_POINTS
        fits[sign] = ModelFit(posed, known or point_fit.dominant(posed))
        refinements[sign] = PointRefinement(point_fit)

    def share_the_residual() -> float:
        """Returns its level over the thermal noise."""
        up, down = fits.values()
        left, energy = whole.left_by(up.image - down.image, up.points - down.points)
        for sign, fit in fits.items():
            fit.anchor(fit.image, fit.points, [sign * planes for planes in left], energy, None)
        return max(math.sqrt(energy) / (whole.claimed_noise_jy * noise.thermal), 1)

    highest = max(SCHEDULE.sidelobes * max(fit.solver.peak for fit in fits.values()), 1)
    stages, misfit = math.ceil(-math.log(highest, _FALL)) + _AT_THE_NOISE, share_the_residual()
    progress.begin("looking for negative sky", stages)
    for stage in range(stages):
        level = max(highest * _FALL**stage, 1)
        for sign, fit in fits.items():
            fit.advance(level, falling=level > 1)
            refinements[sign].improve(fit, misfit * whole.thermal_dirty_noise)
            misfit = share_the_residual()
        progress.advance()
    up, down = (whole.sky(fit.image, fit.points) for fit in fits.values())
    return {1: replace(up, outliers=whole.outliers), -1: down}
