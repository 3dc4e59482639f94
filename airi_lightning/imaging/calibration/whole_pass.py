"""One pass over every sample, with a model that a share of them gave."""

from collections.abc import Iterator

import numpy as np

from airi_lightning.imaging.calibration.chains import Equations
from airi_lightning.imaging.calibration.gain_fit import AMPLITUDE, PHASE, GainFit, Term, squares
from airi_lightning.imaging.calibration.hands import fit_hands
from airi_lightning.imaging.calibration.misfits import Groups
from airi_lightning.imaging.calibration.refinement import GainRefinement
from airi_lightning.imaging.out_of_field.subtraction import outlying
from airi_lightning.inversion.measurement import Measurement
from airi_lightning.samples.calibration import Calibration
from airi_lightning.samples.records import Observation, Visibilities
from airi_lightning.samples.weighting import natural
from airi_lightning.sky.points import NO_POINTS

# Of the log flux, times the sky's squared signal-to-noise ratio, by a second-order expansion.
_TAKEN: dict[complex, float] = {PHASE: 0.5, AMPLITUDE: 1.5}
_SAMPLES_PER_PIXEL = 0.2  # In a batch, each of which costs a set of FFTs.


def _batches(observation: Observation, least: float) -> Iterator[Visibilities]:
    parts: list[Visibilities] = []
    for chunk in observation.chunks():
        parts.append(chunk)
        if sum(map(len, parts)) >= least:
            batch, parts = Visibilities.concatenate(parts), []
            yield batch
    if parts:
        yield Visibilities.concatenate(parts)


def _noise_taken_for_flux(sums: dict[Term, Equations]) -> float:
    """The log amplitude of a gain that undoes it. Each fitted gain turns some noise into signal."""
    for term, equations in sums.items():
        term.chains.factorised(equations)
    taken = sum(_TAKEN[term.part] * term.chains.fitted_count() for term in sums)
    return taken / max((own.band[:, 0].sum() for own in sums.values()), default=np.inf)


def calibration_of(
    observation: Observation,
    measured: Measurement,
    found: GainRefinement,
    is_whole: bool,
    *,
    centres: bool,
) -> Calibration:
    """Flags the spikes. Gains take one more step, unless the joint fit `is_whole`.

    If it `centres` them they keep the input's flux scale, and otherwise the model's.
    """
    model, flagged, sums = found.gains.model, [], dict[Term, Equations]()
    (image, points), centre = found.expected.model, observation.phase_centre
    between, spared = fit_hands(found, measured), found.spared(measured)
    steps = found.recentring(measured.grid)
    for batch in _batches(observation, _SAMPLES_PER_PIXEL * image.numel()):
        sky = measured.predict(batch, image, points)
        sky += found.expected.amounts[2] * outlying(found.outliers, centre, batch)
        gains, groups = GainFit(model, batch), Groups(batch, model.antennas)
        values, gain = gains.calibrated()
        left = squares(values - sky) * gain * natural(batch)
        flagged.append(batch[found.misfits.spikes(groups, left) & ~spared(batch)])
        weights = natural(batch) * found.misfits.trust(groups, left) / found.misfits.usual(groups)
        if between is not None and not is_whole:
            sky = sky + np.outer([1, -1], measured.predict(batch, between, NO_POINTS))
        for term in model.active:
            own = gains.equations(term, sky, weights)
            sums[term] = sums[term].plus(own) if term in sums else own
    for term, equations in () if is_whole else sums.items():
        term.chains.choose(equations.band[:, 0], equations.gradient)
        term.chains.values += term.chains.answer(term.chains.factorised(equations))
    for term, step in steps.items():  # Last, since the model stays where it is.
        term.chains.values = term.chains.values + step
    factors = np.sqrt(found.misfits.excess()).reshape(groups.antennas, -1)
    result = model.result()
    if result and centres and any(term.part == AMPLITUDE for term in model.terms):
        result = result.centred().scaled(_noise_taken_for_flux(sums))
    return Calibration(
        observation.antennas,
        observation.correlations,
        observation.frequency_hz,
        result,
        np.maximum(factors, factors.T) if factors.max() > 1 else None,
        Visibilities.concatenate(flagged) or None,
    )
