"""From an observation to a problem that any method can solve."""

from dataclasses import replace

import torch

from airi_lightning.errors import AiriError
from airi_lightning.imaging.checks.doubts import weights_doubt
from airi_lightning.imaging.fitter import Fitter, first_fitted, may_widen
from airi_lightning.imaging.fitting.first_fit import FirstFit
from airi_lightning.imaging.fitting.noise_estimate import effective_level
from airi_lightning.imaging.resources import full_precision
from airi_lightning.imaging.settings import ImagingSettings
from airi_lightning.inversion.problem import Problem
from airi_lightning.samples.caching import cached
from airi_lightning.samples.calibration import Calibration
from airi_lightning.samples.records import Observation

_LEAST_LEFT = 0.85  # Of the noise, once gains have fitted some. Weights that allow for it stand.


def _first_fit_and_calibration(
    observation: Observation, settings: ImagingSettings
) -> tuple[Fitter, FirstFit, Calibration | None]:
    fitter, first = first_fitted(observation, settings, may_widen(observation, settings))
    solved = fitter.self_calibrate(first)
    return fitter, first, solved.calibration if solved else None


@torch.no_grad()
@full_precision()
def calibration_for(observation: Observation, settings: ImagingSettings) -> Calibration | None:
    return _first_fit_and_calibration(observation, settings)[2]


@torch.no_grad()
@full_precision()
def problem_of(observation: Observation, settings: ImagingSettings) -> Problem:
    """`set_up`, with no word yet on the weights: negative sky would pass for their fault."""
    fitter, first, calibration = _first_fit_and_calibration(observation, settings)
    if calibration:
        del first
        first = fitter.fit(cached(fitter.observation.mapped(calibration)))
    return replace(with_noise(first.problem, settings, calibration), beam=settings.beam)


def with_noise(
    problem: Problem, settings: ImagingSettings, calibration: Calibration | None
) -> Problem:
    """That which the user gave, or else with what the samples' `calibration` left."""
    measured, noise = problem.measurement, problem.measurement.noise
    if settings.noise != "estimate":
        claimed = measured.claimed_noise_jy
        given = 1.0 if settings.noise == "weights" else float(settings.noise) / claimed
        noise = noise._replace(thermal=given, effective=given)
    elif calibration and (left := calibration.remainder):
        thermal = 1.0 if _LEAST_LEFT < noise.thermal < 1 else noise.thermal
        effective = max(min(noise.effective, effective_level(thermal, left.misfit)), thermal)
        noise = noise._replace(thermal=thermal, effective=effective, persistent=left.persistent)
    return replace(problem, measurement=replace(measured, noise=noise, calibration=calibration))


def set_up(observation: Observation, settings: ImagingSettings) -> Problem:
    """Grid and self-calibrate the data, measure their noise, and take out points between pixels.

    Only `reconstruct` images Q, U, V and negative sky. The result serves any number of methods:

        problem = set_up(observation, ImagingSettings(size=256))
        results = [solve(problem, method) for method in (Airi(), Usara())]
    """
    if settings.stokes != "I":
        raise AiriError(f"a problem is of Stokes I alone; use reconstruct for {settings.stokes}")
    problem = problem_of(observation, settings)
    for doubt in weights_doubt(problem.measurement):
        doubt.warn()
    return problem
