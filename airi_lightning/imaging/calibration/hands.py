"""The hands' gains, beside a model of what the sky itself puts between the hands.

That is Q for linear feeds and V for circular. Gains alone would take it for their own error.
"""

import math

import numpy as np
from torch import Tensor

from airi_lightning.imaging.calibration.refinement import GainRefinement
from airi_lightning.imaging.polarisation.fractions import FractionFit, Fractions
from airi_lightning.inversion.measurement import Measurement

_LEAST_ROUNDS, _MOST_ROUNDS = 5, 16
_SHRINKING = 0.99  # What a round leaves of the terms, while the sky still takes them over.


def fit_hands(found: GainRefinement, measured: Measurement) -> Tensor | None:
    """Refits the terms in which the hands differ. Returns the sky's image, if any term did."""
    gains, fourier, response = found.gains, found.fourier, measured.response
    terms = [term for term in gains.model.active if term.pattern.shape[1] == 2]
    if not terms:
        return None
    image, points = found.expected.model
    fractions = Fractions(image, points, measured.flat)
    fit, own = FractionFit(fractions, 1), np.zeros_like(found.expected.values)
    noise = math.sqrt(found.misfits.level * measured.sums.dirty_variance)
    sky = found.expected.values + np.array([own, -own])
    size = math.inf
    for number in range(1, _MOST_ROUNDS + 1):
        left, weights = gains.difference() - own, found.sound_weights
        active = [term for term in terms if term.active and term.in_time]
        if marginal := found.marginal(measured, active, sky):
            fractions.operator, left, weights = marginal, left - marginal.taken, marginal.weights
        fit.advance([response.gather(fourier.adjoint(weights * left))], noise)
        fit.learn()
        image = fractions.image(*fractions.of(fit.coefficients[0]))
        own = fourier.forward(response.spread(image))
        sky = found.expected.values + np.array([own, -own])
        for term in terms:
            gains.improve(term, sky, found.weights, True, np.zeros((0, len(own))))
        before, size = size, math.hypot(*(np.linalg.norm(term.chains.values) for term in terms))
        if not size or (number >= _LEAST_ROUNDS and size > _SHRINKING * before):
            break
    return image
