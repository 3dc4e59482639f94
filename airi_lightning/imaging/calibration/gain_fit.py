"""Fitting the antennas' gains to samples, given what the sky predicts for them.

A log gain is a sum of terms: along time, across the band, a slope across the band that changes
with time, and the hands' difference. Each has an amplitude and a phase, and is 0 unless the data
ask for it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from airi_lightning.geometry.grids import Array
from airi_lightning.imaging.calibration.chains import Chains, Equations, Links, Others
from airi_lightning.instrument.gains import Gains, nearest
from airi_lightning.operators.gridding import Complex
from airi_lightning.samples.records import Observation, Visibilities

_MOST_UNKNOWNS, _MOST_BAND = 100_000, 2e7  # Of one term, and the numbers in its matrix.
_MOST_CHANNELS = 64
AMPLITUDE, PHASE = 1, 1j  # The parts of a log gain.
EVIDENCE = 20.0  # Its logarithm, for a term to count.
_LOST, _LONE = 0.1, 0.25  # Shares: of a gain's weight, and of the antennas at one time.
_ALIKE = 0.8  # A squared correlation with the sky.
_LONGEST_STEP, _STEPS_TO_ALIGN = 0.7, 25


def squares(values: NDArray[Any]) -> Array:
    return values.real**2 + values.imag**2


def _knots(values: Any, most: int) -> Array:
    """The distinct values, or the means of even bins if they are too many."""
    knots = distinct = np.unique(values)
    width = np.median(np.diff(distinct)) if len(distinct) > 1 else 0.0
    while len(knots) > most:
        bins = np.unique((distinct - distinct[0] + width / 4) // width, return_inverse=True)[1]
        knots, width = np.bincount(bins, distinct) / np.bincount(bins), 1.3 * width
    return knots


class Unknowns(NamedTuple):
    parts: tuple[complex, ...]
    across_band: bool = True


@dataclass(eq=False)
class Term:
    """`part` is `AMPLITUDE` or `PHASE`. `pattern` is (frequencies, hands)."""

    chains: Chains
    in_time: bool
    part: complex
    pattern: Array
    active: bool = False
    credence: float = 1.0  # A factor on the samples' weights, while the sky is still uncertain.

    @property
    def is_plain(self) -> bool:
        return self.in_time and self.pattern.size == 1

    def own(self, gradient: Array, depth: Array) -> Array:
        """An amplitude that the antennas share across the band, or between hands, is the sky's."""
        if self.part != AMPLITUDE or self.is_plain:
            return gradient
        pulls, depths = (each.reshape(-1, self.chains.antennas) for each in (gradient, depth))
        shared = pulls.sum(1, keepdims=True) / depths.sum(1, keepdims=True).clip(1e-300)
        return (pulls - shared * depths).ravel()

    def table(self) -> Complex:
        """(time, frequency, hand, antenna), with a length of 1 where it does not vary."""
        values = self.chains.values.reshape(-1, self.chains.antennas)
        values = values[:, None, None] if self.in_time else values[None, :, None]
        return self.part * values * self.pattern[..., None]


def _frequencies(data: Visibilities, observation: Observation) -> Any:
    return np.full(1, observation.frequency_hz) if data.frequency_hz is None else data.frequency_hz


def knows_antennas(data: Visibilities) -> bool:
    if data.time_s is None or data.antenna1 is None or data.antenna2 is None:
        return False
    return bool(min(data.antenna1.min(), data.antenna2.min()) >= 0)


class GainModel:
    """The terms that these samples could show. Without their antennas there are none."""

    def __init__(self, data: Visibilities, observation: Observation, unknowns: Unknowns) -> None:
        self.observation, self.terms = observation, list[Term]()
        self.antennas, self.across_band = 0, unknowns.across_band
        if not knows_antennas(data):
            return
        used: Any = data.antenna1, data.antenna2
        self.antennas = max(len(observation.antennas), int(np.max(used)) + 1)
        most = max(int(min(_MOST_UNKNOWNS / self.antennas, _MOST_BAND / self.antennas**2)), 1)
        bins = _MOST_CHANNELS if unknowns.across_band else 1
        self.times = _knots(data.time_s, most)
        self.channels = _knots(_frequencies(data, observation), min(most, bins))
        self.measured = np.zeros((len(self.times), self.antennas), bool)
        for in_time, pattern in self._kinds(data.polarised_jy is not None):
            for part in unknowns.parts:
                centred = part == AMPLITUDE and in_time and pattern.size == 1
                chains = Chains(self.times if in_time else self.channels, self.antennas, centred)
                self.terms.append(Term(chains, in_time, part, pattern))

    def _kinds(self, has_hands: bool) -> Iterator[tuple[bool, Array]]:
        patterns = [np.ones((1, 1))] + [np.array([[1.0, -1.0]])] * has_hands
        yield from ((True, pattern) for pattern in patterns)
        if len(self.channels) > 1:
            yield from ((False, pattern) for pattern in patterns)
            yield True, ((self.channels - self.channels.mean()) / self.channels.std())[:, None]

    @property
    def active(self) -> list[Term]:
        return [term for term in self.terms if term.active]

    def result(self) -> Gains | None:
        if not self.active:
            return None
        logarithms = sum(term.table() for term in self.active) + np.zeros(
            (len(self.times), 1, 1, 1)
        )
        channels = self.channels if logarithms.shape[1] > 1 else self.channels.mean(keepdims=True)
        return Gains(self.times, channels, logarithms.astype(np.complex64), self.measured)


class GainFit:
    """A model's terms at some samples. `gains` are their baselines', as (hands, samples).

    `sky` is what the samples, or each hand, would be with no gains. `weights` are Stokes I's 1/τ².
    """

    def __init__(self, model: GainModel, data: Visibilities) -> None:
        self.model, self._hands = model, data.values_jy[None].astype(complex)
        if data.polarised_jy is not None:
            self._hands = self._hands + np.array([[1], [-1]]) * data.polarised_jy[:, 0]
        self.gains, self.links = np.ones((1, len(data)), complex), dict[Term, Links]()
        self._calibrated: tuple[Complex, Array] | None = None
        if not model.terms:
            return
        self._bins = nearest(model.channels, _frequencies(data, model.observation))
        axes: Any = {True: nearest(model.times, data.time_s), False: self._bins}
        model.measured[axes[True], np.array([data.antenna1, data.antenna2])] = True
        ends = {
            in_time: [
                axes[in_time] * model.antennas + end for end in (data.antenna1, data.antenna2)
            ]
            for in_time in {term.in_time for term in model.terms}
        }
        for term in model.terms:
            knots = len(model.times if term.in_time else model.channels)
            sign, (first, second) = 1 if term.part == AMPLITUDE else -1, ends[term.in_time]
            self.links[term] = Links(first, second, sign, knots, model.antennas)
            self._change(term, term.chains.values)

    def _factors(self, term: Term) -> Array:
        return term.pattern.T if len(term.pattern) == 1 else term.pattern.T[:, self._bins]

    def _change(self, term: Term, step: Array) -> None:
        if step.any():
            seen = self.links[term].seen(step) * self._factors(term)
            self.gains = self.gains * np.exp(seen if term.part == AMPLITUDE else 1j * seen)
            self._calibrated = None

    def calibrated(self) -> tuple[Complex, Array]:
        """Stokes I without the gains, and the factor that those put on its weight."""
        if self._calibrated is None:
            inverse = 1 / self.gains
            self._calibrated = (self._hands * inverse).mean(0), 1 / squares(inverse).mean(0)
        return self._calibrated

    def difference(self) -> Complex:
        """Half that of the two hands, without the gains."""
        one, other = self._hands / self.gains
        return (one - other) / 2

    def linearised(self, term: Term, sky: Complex, weights: Array) -> tuple[Array, Array]:
        """Each sample's pull on the term, and its weight.

        What the hands share is fitted to Stokes I, as the image is. Under two different misfits,
        the two would chase each other across the sky.
        """
        sky, factors = np.atleast_2d(sky), self._factors(term)
        if len(factors) == 1:
            (values, gain), sky = self.calibrated(), sky.mean(0)
        else:
            values, gain = self._hands / self.gains, squares(self.gains)
        products = sky.conj() * (values - sky)
        pulls = (products.real if term.part == AMPLITUDE else products.imag) * factors
        weights = 2 * term.credence * weights * gain
        return (weights * pulls).mean(0), (weights * squares(sky) * factors**2).mean(0)

    def equations(self, term: Term, sky: Complex, weights: Array) -> Equations:
        band, gradient = self.links[term].equations(*self.linearised(term, sky, weights))
        return Equations(band, term.own(gradient, band[:, 0]))

    def recover_slips(self, term: Term, sky: Complex, weights: Array, trust: Array) -> bool:
        """Mend any lone gain that is so far off that all its samples pass for interference."""
        links, (values, gain) = self.links[term], self.calibrated()
        weights = weights * gain
        held = links.gathered(weights * squares(sky), 1)
        lost = links.gathered(weights * squares(sky) * trust, 1) < _LOST * held
        lost = lost.reshape(self.model.measured.shape)
        lost &= (lost.sum(1) <= _LONE * self.model.measured.sum(1))[:, None]
        if not lost.any():
            return False
        products = weights * sky.conj() * values
        match = links.gathered(products.real, 1) + 1j * links.gathered(products.imag, -1)
        is_the_sky = squares(match) > _ALIKE * held * links.gathered(weights * squares(values), 1)
        slips = np.log(np.where(lost.ravel() & is_the_sky, match / held.clip(1e-300), 1))
        step = (slips / term.part).real * (abs(slips.real) < _LONGEST_STEP)
        term.chains.values = term.chains.values + step
        self._change(term, step)
        return bool(step.any())

    def align(self, sky: Complex, weights: Array) -> None:
        """Phases alone, however far they have to turn."""
        term = self.model.terms[0]
        term.chains.loosen()
        term.active, term.credence = True, 1.0
        for _ in range(_STEPS_TO_ALIGN):
            self.improve(term, sky, weights, False, np.zeros((0, len(sky))))

    def improve(
        self, term: Term, sky: Complex, weights: Array, choosing: bool, shapes: Array
    ) -> Array:
        """One step of Gauss and Newton. If `choosing`, the term's prior is chosen again first.

        The sky's log amplitude may be wrong by any sum of the `shapes`. Returns how much of each.
        """
        chains, links, amounts = term.chains, self.links[term], np.zeros(len(shapes))
        if not (term.active or choosing):
            return amounts
        pulls, depths = self.linearised(term, sky, weights)
        band, gradient = links.equations(pulls, depths)
        equations, step = Equations(band, term.own(gradient, band[:, 0])), -chains.values
        if choosing:
            term.active = chains.choose(band[:, 0], equations.gradient) > EVIDENCE
        if term.active and chains.centred:
            weighted = shapes * depths
            others = Others(
                weighted @ shapes.T, shapes @ pulls, np.array([*map(links.gathered, weighted)])
            )
            step, amounts = chains.beside(chains.factorised(equations), others)
        elif term.active:
            step = chains.answer(chains.factorised(equations))
        step = step.clip(-_LONGEST_STEP, _LONGEST_STEP) if term.active else step
        chains.values = chains.values + step
        self._change(term, step)
        return amounts.clip(-_LONGEST_STEP, _LONGEST_STEP)
