"""Whether what a first fit leaves is the work of gains or of bad samples, and not of the sky.

A sky that the model lacks also pulls on the gains. It does so no less if each baseline's residual
is given a random sign, whereas an antenna's error then cancels among its baselines.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from airi_lightning.geometry.grids import Array
from airi_lightning.imaging.calibration.gain_fit import EVIDENCE, GainFit, GainModel, Term, squares
from airi_lightning.imaging.calibration.misfits import Groups, Misfits
from airi_lightning.operators.gridding import Complex
from airi_lightning.samples.records import Visibilities
from airi_lightning.samples.weighting import natural

_DRAWS, _COARSER = 6, 4
_CLEAR = 100.0  # In χ².
_HARMLESS = 0.02
_MARGIN = 1.15  # On what chance gives, which the draws only estimate.


def _in_spans(values: Array, antennas: int) -> Iterator[Array]:
    """(…, spans, antennas): sums over ever longer spans of knots."""
    values = values.reshape(*values.shape[:-1], -1, antennas)
    yield values
    while values.shape[-2] > 1:
        yield (values := np.add.reduceat(values, np.arange(0, values.shape[-2], _COARSER), -2))


def _pulled(
    fit: GainFit, term: Term, sky: Complex, weights: Array, groups: Groups
) -> Iterator[tuple[int, float, float]]:
    """For each length of span: the number of gains, their mean χ², and that by chance."""
    pulls, depths = fit.linearised(term, sky, weights)
    links, rng = fit.links[term], np.random.default_rng(0)
    signs = rng.choice([-1.0, 1.0], (_DRAWS, groups.antennas**2))
    gathered = [links.gathered(pulls * sign[groups.baselines]) for sign in signs]
    whole = links.gathered(depths, 1)
    sums = np.array([whole, *(term.own(g, whole) for g in (links.gathered(pulls), *gathered))])
    for depth, *each in _in_spans(sums, groups.antennas):
        if count := int(np.count_nonzero(seen := depth > 0)):
            found, *by_chance = (float(np.mean(pull[seen] ** 2 / depth[seen])) for pull in each)
            yield count, found, float(np.mean(by_chance))


def _evidence(count: int, found: float, by_chance: float) -> float:
    ratio = max(found / max(_MARGIN * by_chance, 1.0), 1.0)
    return count / 2 * (ratio - 1 - math.log(ratio))


class Symptoms(NamedTuple):
    """`gains` is a log evidence. Where a few baselines outweigh the rest it is never high, yet the
    residual `follows_antennas`. They and the `spikes` each have a share of its `mean_square`.
    """

    gains: float
    follows_antennas: bool
    antennas_share: float
    spikes: float
    bad_baselines: int
    mean_square: float

    @property
    def has_gains(self) -> bool:
        return self.follows_antennas or self.gains > EVIDENCE

    @property
    def has_spikes(self) -> bool:
        return self.spikes > _HARMLESS

    @property
    def bad_samples(self) -> bool:
        return self.has_spikes or self.bad_baselines > 0


def symptoms(model: GainModel, samples: Visibilities, sky: Complex) -> Symptoms:
    """`model` has no gains yet."""
    groups, fit = Groups(samples, model.antennas), GainFit(model, samples)
    claimed = natural(samples)
    left = squares(samples.values_jy - sky) * claimed
    misfits = Misfits(groups, left)
    weights = claimed * misfits.trust(groups, left) / misfits.usual(groups)
    # A prior dims some scales more than others, which looks like gains of the outer antennas.
    found, power = (
        np.bincount(groups.rings, weights * (sky.conj() * each).real)
        for each in (samples.values_jy, sky)
    )
    sky = sky * ((found + 1) / (power + 1))[groups.rings]
    by_term = [list(_pulled(fit, term, sky, weights, groups)) for term in model.terms]
    spans = [span for own in by_term for span in own]
    taken = sum(max(n * (mean - chance) for n, mean, chance in own) for own in by_term if own)
    return Symptoms(
        max((_evidence(*span) for span in spans), default=0.0),
        any(n * (mean - _MARGIN**2 * max(chance, 1)) > _CLEAR for n, mean, chance in spans),
        taken / max(2 * float(weights @ squares(samples.values_jy - sky)), 1e-300),
        float(left[misfits.spikes(groups, left)].sum() / max(left.sum(), 1e-300)),
        int(np.count_nonzero(misfits.excess() > 1)),
        float(left.mean()),
    )
