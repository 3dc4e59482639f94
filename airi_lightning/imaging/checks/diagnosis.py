"""Why a model does not fit its data, as far as a sample of them shows."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from airi_lightning.imaging.calibration.gain_fit import EVIDENCE, GainModel, Unknowns, squares
from airi_lightning.imaging.calibration.symptoms import symptoms
from airi_lightning.imaging.fitting.noise_estimate import NO_EXCESS
from airi_lightning.imaging.layout.survey import projected_lengths, thinned
from airi_lightning.imaging.out_of_field.search import Search, Unexplained
from airi_lightning.inversion.problem import Problem
from airi_lightning.samples.records import Visibilities
from airi_lightning.sky.points import NO_POINTS

_SAMPLES = 60_000
_MOST = 0.5  # The share of the excess that a cause must explain.
_SEARCH_PIXELS = 192
_SHORT_OF = 1.5  # A method's misfit over the first fit's.


class Cause(NamedTuple):
    name: str
    advice: str


def _of_calibration(problem: Problem, data: Visibilities, sky: NDArray) -> Cause | None:
    model = GainModel(data, problem.measurement.observation, Unknowns((1j, 1)))
    found = symptoms(model, data, sky)
    if found.spikes > _MOST:
        return Cause(
            "interference", "A few samples hold most of it, as interference would: see --self-cal"
        )
    if found.gains > EVIDENCE and found.antennas_share > _MOST:
        return Cause(
            "gains", "Most of it follows the antennas, as wrong gains would: see --self-cal"
        )
    return None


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
    held_back = noise.fitted < NO_EXCESS * noise.thermal and residual.max() > -residual.min()
    if misfit > _SHORT_OF * claimed * noise.fitted or held_back:
        return Cause("method", "A closer fit exists: see --iterations and --multiple")
    if max(noise.fitted, _SHORT_OF * noise.thermal) < NO_EXCESS * noise.measured:
        return Cause("noise", "The data scatter by more than --noise says")
    data = thinned(measured.whole.observation, _SAMPLES / measured.sums.samples)
    sky, unit = measured.predict(data, image, measured.points), data.noise_jy * noise.thermal
    left = data.values_jy - sky
    excess = max(float(squares(left / unit).sum()) - len(data), 0.1 * len(data))
    if cause := _of_calibration(problem, data, sky):
        return cause
    if _w_term(problem, image, data, unit) > _MOST * excess:
        return Cause("w term", "The w term is large enough to explain it: use --w-term on")
    if _is_beyond(problem, data, left):
        return Cause("beyond", "There is emission beyond the image: raise --size")
    if noise.persistent > _SHORT_OF * noise.thermal:
        return Cause(
            "baselines",
            "Errors of single baselines remain, which no gain can mend, so faint features around "
            "a bright source may be false",
        )
    return Cause(
        "unknown", "No one cause stands out; errors that no gain can mend are the usual one"
    )
