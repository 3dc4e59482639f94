"""From a Stokes I sky to those of Q, U and V."""

import torch
from torch import Tensor

from airi_lightning import progress
from airi_lightning.errors import AiriError
from airi_lightning.imaging.polarisation.fractions import FractionFit, Fractions
from airi_lightning.imaging.polarisation.parameters import Parameter
from airi_lightning.inversion.gridded_data import of_other_samples
from airi_lightning.inversion.measurement import Measurement
from airi_lightning.samples.stokes import with_cross_hands
from airi_lightning.sky.model import Sky

_LEARNING, _MOST_ROUNDS = 4, 17
_SETTLED = 0.05  # The χ² that a round gains, over the number of freedoms.
_HARMLESS = 2.0  # What the convolutions missed at worst, in σ. They miss far less of the next step.
_FULLY = 1 - 1e-5  # So that rounding leaves P under I.


def _polarised_measurement(whole: Measurement, sky: Sky) -> Measurement:
    usable = with_cross_hands(whole.observation)
    if not (count := sum(map(len, usable.chunks()))):
        raise AiriError("every cross hand is flagged or unusable, so there is no polarisation")
    measured = whole if count == whole.sums.samples else of_other_samples(whole, usable)
    return measured.coloured_as(sky)


def _fractions_of(sky: Sky, measured: Measurement) -> Fractions:
    sensitivity = measured.response.sensitivity
    pixels = torch.from_numpy(sky.pixels).to(sensitivity) * sensitivity
    return Fractions(pixels, measured.points_of(sky), measured.flat)


def _fit(parameters: list[Parameter], fractions: Fractions) -> float:
    """Returns the number of freedoms in each. What the data do not clearly show is left out."""
    fit, gained = FractionFit(fractions, len(parameters)), 0.0
    for number in range(1, _MOST_ROUNDS + 1):
        progress.advance()
        noise = max(each.noise(fit.freedom) for each in parameters)
        latest = fit.advance([each.residual for each in parameters], noise)
        for each, coefficients in zip(parameters, fit.coefficients, strict=True):
            gained += each.move_to(*fractions.of(coefficients))
        if number <= _LEARNING:
            fit.learn()
        if number == _LEARNING + 1 and not fit.is_detected(gained / noise**2):
            for each in parameters:
                each.move_to(*map(torch.zeros_like, each.fractions))
            return 0.0
        settled = number > _LEARNING and latest < _SETTLED * (fit.freedom + 1) * len(parameters)
        if settled or number % 3 == 2:
            missed = max(each.anchor() for each in parameters)
            if settled and missed < _HARMLESS * noise:
                break
    return fit.freedom


def _within_intensity(fractions: tuple[Tensor, ...]) -> Tensor:
    stacked = torch.stack(fractions)
    return stacked / (stacked.square().sum(0).sqrt() / _FULLY).clamp_min(1)


def fit_polarisation(whole: Measurement, sky: Sky, names: str) -> list[tuple[Parameter, float]]:
    """Each of the `names`, and the noise in its dirty image. `sky` was fitted to `whole`."""
    progress.begin("polarisation")
    measured = _polarised_measurement(whole, sky)
    fractions = _fractions_of(sky, measured)
    parameters = [Parameter(name, measured, fractions, sky.outliers) for name in names]
    freedoms = []
    for group in filter(None, (parameters[:2], parameters[2:])):
        freedoms += [_fit(group, fractions)] * len(group)
    limited = map(_within_intensity, zip(*(each.fractions for each in parameters), strict=True))
    for each, of_pixels, of_points in zip(parameters, *limited, strict=True):
        each.move_to(of_pixels, of_points)
    return [(each, each.noise(n)) for each, n in zip(parameters, freedoms, strict=True)]
