"""From a first fit to the gains, weights and flags that the data ask for, if they ask for any."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from airi_lightning.imaging.calibration.arbitrary_phases import first_gains
from airi_lightning.imaging.calibration.gain_fit import EVIDENCE, GainModel, Unknowns, squares
from airi_lightning.imaging.calibration.joint_fit import Pose, fit_jointly
from airi_lightning.imaging.calibration.refinement import FEW_ANTENNAS, GainRefinement
from airi_lightning.imaging.calibration.symptoms import symptoms
from airi_lightning.imaging.calibration.whole_pass import calibration_of
from airi_lightning.imaging.fitting.first_fit import FirstFit
from airi_lightning.imaging.fitting.model_fit import ModelFit
from airi_lightning.imaging.layout.survey import thinned, with_sites_capped
from airi_lightning.imaging.out_of_field.subtraction import outlying
from airi_lightning.inversion.measurement import Measurement, Noise
from airi_lightning.inversion.problem import Problem
from airi_lightning.operators.gridding import Complex
from airi_lightning.samples.calibration import Calibration
from airi_lightning.samples.records import Observation, Visibilities
from airi_lightning.samples.weighting import natural
from airi_lightning.sky.model import Sky

_EXAMINED, _EXAMINED_SHARE, _WORKED_ON = 60_000, 0.02, 250_000  # Samples.
_CLEAR, _GROSS = 1.2, 2.0  # The first fit's misfit, over the noise.
_HINT = 2.0  # A log evidence that is enough beside a gross misfit, since that fit hides gains.
# Gains mimic some of any sky that the model lacks. Unless the data then fit to near the noise, they
# must explain nearly all of the misfit, and no baseline is blamed.
_NEAR_THE_NOISE, _SOME, _NEARLY_ALL = 3.0, 0.3, 0.9
_HARMFUL = 0.5  # A log evidence, for each pixel that the first fit uses.
_TELLING = 0.05  # The antennas' share of the misfit. Sound data give about a hundredth.
_DEAD = 0.03  # An antenna's mean gain.


class Solved(NamedTuple):
    """`sky` is the model that was fitted with it."""

    calibration: Calibration
    sky: Sky


def _predicted(first: FirstFit, samples: Visibilities) -> Complex:
    measured = first.problem.measurement
    beyond = outlying(measured.outliers, measured.observation.phase_centre, samples)
    return measured.predict(samples, first.model, measured.points) + beyond


def _suspected(observation: Observation, first: FirstFit, unknowns: Unknowns) -> tuple[bool, bool]:
    """Whether there may be gains, and bad samples. The data are asked again after a joint fit."""
    noise, count = first.problem.measurement.noise, first.problem.measurement.sums.samples
    samples = thinned(observation, np.clip(_EXAMINED_SHARE * count, _EXAMINED, _WORKED_ON) / count)
    model = GainModel(samples, observation, unknowns)
    found = symptoms(model, samples, _predicted(first, samples))
    excess, share = noise.fitted / noise.thermal, len(samples) / count
    harmful = found.gains / share > _HARMFUL * int(first.model.count_nonzero())
    rare_spikes = share < 1 and noise.fitted**2 > _CLEAR * found.mean_square and excess > _CLEAR
    clear = found.gains > EVIDENCE and (excess > _CLEAR or harmful)
    hinted = excess > _GROSS and (found.gains > _HINT or found.follows_antennas)
    hinted |= found.gains > _HINT and found.antennas_share > _TELLING
    # A fit in a box is so close that it takes up the pattern that would show a few antennas' gains.
    is_close = first.problem.outline is not None and bool(model.terms) and excess > _CLEAR
    hidden = is_close and model.measured.any(0).sum() <= FEW_ANTENNAS
    return clear or hinted or hidden, found.bad_samples or rare_spikes


def _fitted(
    model: GainModel, samples: Visibilities, first: Measurement, pose: Pose
) -> tuple[ModelFit, GainRefinement]:
    within = samples.values_jy - outlying(first.outliers, model.observation.phase_centre, samples)
    posed = pose(model.observation.holding(replace(samples, values_jy=within)))
    measured = replace(posed.measurement, noise=Noise(first.noise.thermal, first.noise.thermal))
    gains = GainRefinement(model, samples, measured, first.outliers)
    # With no mask, since the gains would mimic whatever it hides.
    return fit_jointly(Problem.of(measured, None, posed.blind), gains, first.noise.fitted), gains


def _judged(
    samples: Visibilities, gains: GainRefinement, blank: GainModel, thermal: float
) -> tuple[bool, bool, bool]:
    """Whether the gains are real, some samples are bad, and the data then fit to near the noise."""
    found = symptoms(blank, samples, gains.expected.values)
    before, after = gains.mean_squares(gains.misfits.excess())
    fits = after < (_NEAR_THE_NOISE * thermal) ** 2
    least = (_SOME if fits else _NEARLY_ALL) * (before - min(thermal**2, after))
    are_bad = found.bad_samples if fits else found.has_spikes
    # Under the noise, gains that explain more than the model holds stand in for the sky it lacks.
    held = float(np.mean(natural(samples) * squares(gains.expected.values)))
    are_credible = not held < before - after < thermal**2
    return found.has_gains and are_credible and before - after > least, are_bad, fits


def _working_set(observation: Observation, first: Measurement) -> Visibilities:
    samples = thinned(observation, _WORKED_ON / first.sums.samples)
    capped = with_sites_capped(natural, observation, first.grid)
    return replace(samples, noise_jy=capped(samples) ** -0.5)


def self_calibration(
    observation: Observation, first: FirstFit, pose: Pose, unknowns: Unknowns
) -> Solved | None:
    """`first` is a fit of the observation."""
    has_gains, has_bad_samples = _suspected(observation, first, unknowns)
    if not (has_gains or has_bad_samples):
        return None
    measured = first.problem.measurement
    samples = _working_set(observation, measured)
    blank = partial(GainModel, samples, observation, unknowns)
    if not has_gains:  # Gains that nothing calls for would warp the model, and then seem real.
        none = GainModel(samples, observation, unknowns._replace(parts=()))
        fit, gains = _fitted(none, samples, measured, pose)
        found = symptoms(blank(), samples, gains.expected.values)
        has_gains = found.has_gains or found.bad_baselines > 0  # Which a gain may explain.
    if has_gains:
        fit, gains = _fitted(blank(), samples, measured, pose)
    are_real, are_bad, fits = _judged(samples, gains, blank(), measured.noise.thermal)
    is_whole = len(samples) == measured.sums.samples
    if is_whole and not (are_real or are_bad):
        return None
    result = calibration_of(observation, fit.measurement, gains, is_whole, centres=True)
    result = replace(
        result,
        gains=result.gains if are_real else None,
        noise_factors=result.noise_factors if fits else None,
        remainder=gains.remainder(measured.grid) if are_real and fits else None,
    )
    if result.gains:
        result = result.without(np.flatnonzero(result.gains.mean_log_amplitudes < math.log(_DEAD)))
    if not (result.gains or result.flagged or result.noise_factors is not None):
        return None
    sky = fit.measurement.sky(*gains.expected.model)
    return Solved(result, replace(sky, outliers=tuple(gains.outliers)))


def from_arbitrary_phases(
    observation: Observation, first: Measurement, pose: Pose, unknowns: Unknowns, flux_jy: float
) -> Solved:
    """The first gains are refined with a sky that is free, and scaled to give it this flux."""
    samples = _working_set(observation, first)
    blank = partial(GainModel, samples, observation, unknowns)
    start, thermal = first_gains(blank(), samples, pose, flux_jy)
    known = replace(first, outliers=(), noise=Noise(thermal, fitted=0))
    rough = Calibration(observation.antennas, (), observation.frequency_hz, start)
    fit, gains = _fitted(blank(), rough(samples), known, pose)
    is_whole = len(samples) == first.sums.samples
    result = calibration_of(
        observation.mapped(rough), fit.measurement, gains, is_whole, centres=False
    )
    sky = fit.measurement.sky(*gains.expected.model)
    scale = flux_jy / (sky.pixels.sum() + sky.points.fluxes_jy.sum())
    total = start.scaled(-math.log(scale) / 2)
    return Solved(
        replace(result, gains=total * result.gains if result.gains else total),
        replace(sky, pixels=scale * sky.pixels, points=sky.points.scaled(scale)),
    )
