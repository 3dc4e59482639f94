"""Gains and weights, fitted beside a model's pixels after each of its stages."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import is_not

import numpy as np

from airi_lightning.geometry.grids import Array, ImageGrid
from airi_lightning.imaging.calibration.expected import Expected, shapes_of
from airi_lightning.imaging.calibration.gain_fit import (
    AMPLITUDE,
    PHASE,
    GainFit,
    GainModel,
    Term,
    squares,
)
from airi_lightning.imaging.calibration.lines import Rows, line_excess, lines
from airi_lightning.imaging.calibration.marginal import Marginal
from airi_lightning.imaging.calibration.misfits import Groups, Misfits
from airi_lightning.imaging.calibration.persistence import persistent_noise
from airi_lightning.imaging.calibration.position import recentring
from airi_lightning.imaging.fitting.model_fit import ModelFit
from airi_lightning.imaging.out_of_field.subtraction import outlying, refitted
from airi_lightning.inversion.measurement import HARMFUL_W_PHASE, Measurement
from airi_lightning.operators.gridding import Complex, HeldSamples
from airi_lightning.operators.host_fourier import COARSE
from airi_lightning.samples.calibration import Remainder
from airi_lightning.samples.records import Visibilities
from airi_lightning.samples.weighting import natural
from airi_lightning.sky.components import Component

FEW_ANTENNAS = 16  # With more, image and gains mostly settle in turn.
_FEW_SAMPLES = 60_000  # A step through them costs little more than a convolution.
_CHOOSE_EVERY, _FIRST_CHOICES, _REFIT_EVERY = 2, 4, 4  # Stages.
# A model is as uncertain as noise at the denoiser's level would leave it. Gains allow for this
# share of that, or its prior would bend them. Wrong phases do too much harm to wait as long.
_DOUBT: dict[complex, float] = {AMPLITUDE: 0.45, PHASE: 0.2}
# Factors on both. With few antennas, the pixels would take up the errors while the gains waited.
_DOUBT_BESIDE_A_POINT, _DOUBT_OF_FEW = 0.2, 0.65
_LENIENCE = 2.0  # A group of samples may misfit by so much more than is usual, in variance.
_EXACT, _NEAR = 1e-7, 1e-6


class GainRefinement:
    """Of a naturally weighted measurement of these `samples`, less the `outliers`.

    The model's operator keeps its weights, and a sample that is not trusted pulls on it less. Until
    `solving`, only gains that are active already may change. `level` is the noise that the model's
    denoiser works to.
    """

    expected: Expected
    _followed: tuple[object, ...] = (None,)  # What the last prediction was of.

    def __init__(
        self,
        model: GainModel,
        samples: Visibilities,
        measured: Measurement,
        outliers: Sequence[Component],
    ) -> None:
        self.gains, self._samples, self.outliers = GainFit(model, samples), samples, outliers
        self._beyond = outlying(outliers, measured.observation.phase_centre, samples)
        self._groups, self._claimed = Groups(samples, model.antennas), natural(samples)
        self._trust = self._sound = np.ones(len(samples))
        self._channels = None  # Those of a cube, each of which may have a sky of its own.
        if not model.across_band and samples.frequency_hz is not None:
            self._channels = np.unique(samples.frequency_hz, return_inverse=True)[1]
        left = squares(samples.values_jy) * self._claimed
        self.misfits, self.misfit = Misfits(self._groups, left), math.sqrt(left.mean())
        self._shapes = shapes_of(samples, measured.grid)
        self.level, self.solving, self._stages = 0.0, False, 0
        self.is_sparse = len(np.unique(self._groups.baselines)) <= math.comb(FEW_ANTENNAS, 2)
        self._doubt = _DOUBT_OF_FEW if self.is_sparse else 1.0
        is_shallow = COARSE * math.sqrt(measured.sums.data) < measured.thermal_dirty_noise
        is_costly = len(samples) > _FEW_SAMPLES or measured.is_mosaic
        accuracy = COARSE if is_shallow and is_costly else _EXACT
        has_w = measured.has_major_cycles and not measured.w_is_harmless
        curved = replace(measured.gridder, w_term=has_w)
        self.fourier = HeldSamples(curved, samples, _EXACT if self.is_sparse else accuracy)
        # A residual needs far less, unless wide gaps leave its errors free to grow.
        is_alike = self.is_sparse or accuracy == COARSE
        self._back = self.fourier if is_alike else HeldSamples(curved, samples, COARSE)
        self._near: HeldSamples | None = None

    @property
    def weights(self) -> Array:
        return self._claimed * self._trust / self.misfits.level

    @property
    def sound_weights(self) -> Array:
        """The operator's, but lower for a bad sample or a weak antenna."""
        gain = self.gains.calibrated()[1].clip(max=1)
        return self._claimed / self._claimed.sum() * self._sound * gain

    @property
    def _plain_terms(self) -> list[Term]:
        return [term for term in self.gains.model.active if term.is_plain]

    def _reweigh(self) -> None:
        """Where the model lacks some sky, as on the shortest baselines, that counts as noise."""
        values, gain = self.gains.calibrated()
        left = squares(values - self.expected.values) * gain * self._claimed
        line = 1.0 if self._channels is None else line_excess(self._channels, left)
        left /= line
        self.misfits = misfits = Misfits(self._groups, left)
        # A line adds up over the samples, so it bends the gains more than as much noise would.
        self._sound = misfits.trust(self._groups, left) / line**2
        allowed = max(_LENIENCE * misfits.level, (_DOUBT[PHASE] * self.level) ** 2)
        self._trust = self._sound / (misfits.usual(self._groups) / allowed).clip(1)
        self.misfit = math.sqrt(np.average(left, weights=self._sound))
        if not self._near:
            # The model's operator keeps its weights. With more its steps would overshoot, and with
            # less it would never gain the sky that it lacks.
            excess = (misfits.excess() * misfits.level / allowed).clip(1)[self._groups.baselines]
            self._shown = self._sound * gain.clip(max=1) / excess

    def _step(self, choosing: bool) -> None:
        weights, model, choosing = self.weights, self.gains.model, choosing and self.solving
        for term in model.terms if self.solving else model.active:
            term.credence = min(
                self.misfits.level / (self._doubt * _DOUBT[term.part] * self.level) ** 2, 1
            )
            change = self.gains.improve(term, self.expected.values, weights, choosing, self._shapes)
            self.expected = self.expected.changed(change)

    def _refit_outliers(self, measured: Measurement) -> None:
        values, gain = self.gains.calibrated()
        within = self.expected.amounts[:2] @ self.expected.parts[:2]
        noise = (self.weights * gain) ** -0.5
        left = replace(self._samples, values_jy=values - within, noise_jy=noise)
        self.outliers = refitted(self.outliers, measured.observation.holding(left), measured.grid)
        self._beyond = outlying(self.outliers, measured.observation.phase_centre, self._samples)

    def marginal(self, measured: Measurement, terms: list[Term], sky: Complex) -> Marginal | None:
        """None where image and gains settle in turn."""
        if not self._near:
            return None
        unit = self.misfits.level / self._claimed.sum()
        return Marginal(measured, self._near, self.gains, terms, sky, self.weights, unit)

    def _anchor(self, fit: ModelFit, marginal: bool) -> None:
        (values, gain), sky = self.gains.calibrated(), self.expected.values
        left, operator = values - sky, None
        if marginal and (operator := self.marginal(fit.measurement, self._plain_terms, sky)):
            left -= operator.taken
        weighted = left * (self._trust * gain if self._near else self._shown)
        weighted *= self._claimed / self._claimed.sum()
        energy = float(np.vdot(left, weighted).real)
        fit.anchor(*self.expected.model, self._back.adjoint(weighted), energy, operator)

    def _follow(self, fit: ModelFit) -> None:
        state = fit.image, fit.points, fit.measurement.response, self._beyond
        if any(map(is_not, state, self._followed)):
            self._plain = Expected.of(fit, self._samples, self.fourier, self._beyond)
        self.expected, self._followed = self._plain, state
        if self.solving:
            values, gain = self.gains.calibrated()
            self.expected = self.expected.fitted(values, self.weights * gain, self._shapes)
        if self._near:  # The last step has counted on the gains to follow it.
            self._step(False)

    def improve(self, fit: ModelFit, noise: float) -> bool:
        self._stages += self.solving
        if self.outliers and self._stages % _REFIT_EVERY == _REFIT_EVERY - 1:
            self._refit_outliers(fit.measurement)
        self._follow(fit)
        self._reweigh()
        # With few antennas, a gain's few baselines cannot tell its slip from the model's error.
        for term in () if self.is_sparse else self._plain_terms:
            if self.gains.recover_slips(term, self.expected.values, self._claimed, self._sound):
                self._reweigh()
        self._step(self._stages <= _FIRST_CHOICES or not self._stages % _CHOOSE_EVERY)
        self._anchor(fit, marginal=False)
        return False

    def mean_squares(self, excess: Array) -> tuple[float, ...]:
        """Of what the model leaves without the gains and with them, but for spikes."""
        (values, gain), sky = self.gains.calibrated(), self.expected.values
        weights = self._claimed / excess[self._groups.baselines]
        left = squares(self._samples.values_jy - sky), gain * squares(values - sky)
        return tuple(float(np.average(weights * each, weights=self._sound)) for each in left)

    def remainder(self, grid: ImageGrid) -> Remainder:
        values, gain = self.gains.calibrated()
        weights = self._claimed * gain * self._sound
        left = values - self.expected.values
        return Remainder(self.misfit, persistent_noise(self._samples, left, weights, grid))

    def start_on_a_point(self, fit: ModelFit, level: float) -> None:
        """One that dominates the data needs no prior, so its gains need not wait for the pixels."""
        self.solving, self.level, self._doubt = True, level, _DOUBT_BESIDE_A_POINT
        for _ in range(_FIRST_CHOICES - 1):
            self.improve(fit, 0.0)

    def spared(self, measured: Measurement) -> Callable[[Visibilities], Rows]:
        """Which samples stand out because the sky does."""
        values, gain = self.gains.calibrated()
        left, weights = values - self.expected.values, gain * self._claimed
        spiked = self.misfits.spikes(self._groups, squares(left) * weights)

        def peak_of(weighted: Complex) -> float:
            return float(measured.response.gather(self.fourier.adjoint(weighted)).abs().max())

        return lines(self._samples, spiked, left * weights, peak_of)

    def recentring(self, grid: ImageGrid) -> dict[Term, Array]:
        """The steps that put the sky back where the input's calibration has it."""
        shifts = grid.frequencies(self._samples.uvw_wavelengths)
        return {
            term: recentring(self.gains, term, self.expected.values, self.weights, shifts)
            for term in self._plain_terms
            if term.part == PHASE
        }

    def finish(self, fit: ModelFit, noise: float) -> None:
        """Its last step stands."""

    def join(self, fit: ModelFit) -> None:
        """Where few antennas see some of the sky, let the gains follow the fit's next step."""
        if not (self.level and self.gains.model.active):
            return
        lags = self._stages > _FIRST_CHOICES and self.misfit**2 > _LENIENCE * self.misfits.level
        if not self._near and (self.is_sparse or (lags and len(self._samples) <= _FEW_SAMPLES)):
            measured = fit.measurement
            curved = measured.has_major_cycles and measured.w_phase_rad > HARMFUL_W_PHASE
            accuracy = _NEAR if self.is_sparse else COARSE
            self._near = HeldSamples(
                replace(measured.gridder, w_term=curved), self._samples, accuracy
            )
        if self._near:
            self._follow(fit)
            self._anchor(fit, marginal=True)
