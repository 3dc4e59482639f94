"""One pass over every sample, with a model that a share of them gave."""

from collections.abc import Iterator

import numpy as np

from airi_lightning.imaging.calibration.chains import Equations
from airi_lightning.imaging.calibration.gain_fit import GainFit, Term, squares
from airi_lightning.imaging.calibration.hands import fit_hands
from airi_lightning.imaging.calibration.misfits import Groups
from airi_lightning.imaging.calibration.refinement import GainRefinement
from airi_lightning.imaging.out_of_field.subtraction import outlying
from airi_lightning.inversion.measurement import Measurement
from airi_lightning.samples.calibration import Calibration
from airi_lightning.samples.records import Observation, Visibilities
from airi_lightning.samples.weighting import natural
from airi_lightning.sky.points import NO_POINTS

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


def calibration_of(
    observation: Observation, measured: Measurement, found: GainRefinement, is_whole: bool
) -> Calibration:
    """Flags the spikes. Gains take one more step, unless the joint fit `is_whole`."""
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
        for term in () if is_whole else model.active:
            own = gains.equations(term, sky, weights)
            sums[term] = sums[term].plus(own) if term in sums else own
    for term, equations in sums.items():
        term.chains.choose(equations.band[:, 0], equations.gradient)
        term.chains.values += term.chains.answer(term.chains.factorised(equations))
    for term, step in steps.items():  # Last, since the model stays where it is.
        term.chains.values = term.chains.values + step
    factors = np.sqrt(found.misfits.excess()).reshape(groups.antennas, -1)
    return Calibration(
        observation.antennas,
        observation.correlations,
        observation.frequency_hz,
        model.result(),
        np.maximum(factors, factors.T) if factors.max() > 1 else None,
        Visibilities.concatenate(flagged) or None,
    )
