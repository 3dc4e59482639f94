"""From an observation to a problem that any method can solve."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from airi_lightning import progress
from airi_lightning.errors import AiriError, AiriWarning
from airi_lightning.imaging.calibration.broken_hands import broken_hands, empty_hand
from airi_lightning.imaging.calibration.gain_fit import AMPLITUDE, PHASE, Unknowns
from airi_lightning.imaging.calibration.self_calibration import (
    Solved,
    from_arbitrary_phases,
    self_calibration,
)
from airi_lightning.imaging.checks.doubts import weights_doubt
from airi_lightning.imaging.fitting.first_fit import FirstFit, first_fit
from airi_lightning.imaging.fitting.noise_estimate import effective_level
from airi_lightning.imaging.layout.fineness import (
    MOST_BANDS,
    bands_for,
    dynamic_range,
    is_wide,
    least_power,
)
from airi_lightning.imaging.layout.preparation import Prepared, prepare
from airi_lightning.imaging.layout.survey import band_of, strided, with_sites_capped
from airi_lightning.imaging.layout.widening import is_cut, widened
from airi_lightning.imaging.out_of_field.subtraction import fit_without_outliers
from airi_lightning.imaging.resources import (
    choose_device,
    full_precision,
    require_bytes,
    require_memory,
)
from airi_lightning.imaging.settings import ImagingSettings
from airi_lightning.inversion.gridded_data import gridded, resolved
from airi_lightning.inversion.measurement import Measurement
from airi_lightning.inversion.problem import Problem
from airi_lightning.samples.averaging import SMEARING, in_wider_channels
from airi_lightning.samples.caching import cached
from airi_lightning.samples.calibration import Calibration
from airi_lightning.samples.records import Observation
from airi_lightning.samples.weighting import Weights, natural

_LEAST_LEFT = 0.85  # Of the noise, once gains have fitted some. Weights that allow for it stand.
_SOLVED: dict[str, tuple[complex, ...]] = {
    "auto": (PHASE, AMPLITUDE),
    "phase": (PHASE,),
    "weights": (),
}


def _measured(prepared: Prepared, settings: ImagingSettings, device: torch.device) -> Measurement:
    """In several terms for a mosaic, or where the band and the dynamic range call for them."""
    observation, grid, weights, _, illumination = prepared
    mosaic = illumination.apparent is None
    progress.begin("gridding")
    w_term = False if mosaic else settings.w_term
    single = gridded(observation, grid, weights, w_term, device, illumination, provisional=True)
    band = band_of(observation, weights)
    count = min(settings.bands or 1, len(band.channels), MOST_BANDS)
    undecided = settings.bands is None and is_wide(band)
    contrast = dynamic_range(single, settings.noise) if undecided or mosaic else 1.0
    count = bands_for(band, contrast) if undecided else count
    if count == 1 and not mosaic:
        return single
    what = f"an image of {count} band(s) and {len(observation.pointings)} pointing(s) at this size"
    reserve = partial(require_bytes, what=what)
    return resolved(single, band, count, settings.w_term, least_power(contrast), reserve)


def _checked_hands(data: Observation, mends: bool) -> list[int]:
    """The antennas that have a broken one. A hand that the whole array lacks gets a warning."""
    if len(data.correlations) < 2:
        return []
    if (hand := empty_hand(sample := strided(data))) is not None:
        message = (
            f"{data.correlations[hand]} holds almost none of the other hand's signal; unless "
            "the source is wholly polarised that hand has failed, and every flux is halved"
        )
        warnings.warn(message, AiriWarning, stacklevel=1)
    return broken_hands(sample) if mends else []


class _Fitter:
    """Fits of one observation's samples, as they are or corrected, all on one grid."""

    def __init__(self, observation: Observation, settings: ImagingSettings) -> None:
        self._settings, self._device = settings, choose_device(settings.device)
        self._prepared = prepared = prepare(observation, settings)
        require_memory(prepared.grid.shape, self._device)
        data, mask = prepared.observation, prepared.mask
        broken = _checked_hands(data, mends=settings.self_cal in _SOLVED)
        self._without_broken = Calibration(
            data.antennas, data.correlations, data.frequency_hz
        ).without(broken)
        self.observation = cached(data.mapped(self._without_broken)) if broken else data
        self._mask = None if mask is None else torch.from_numpy(mask.copy()).to(self._device)

    def _posed(self, data: Observation, weights: Weights, settings: ImagingSettings) -> Problem:
        prepared = self._prepared._replace(observation=data, weights=weights)
        return Problem.of(_measured(prepared, settings, self._device), self._mask, settings.sparse)

    def _fit_of_the_field(self, data: Observation) -> FirstFit:
        def posed(weights: Weights, settings: ImagingSettings) -> Problem:
            return self._posed(
                data, with_sites_capped(weights, data, self._prepared.grid), settings
            )

        problem = posed(self._prepared.weights, self._settings)
        count = len(problem.measurement.response.nodes)
        if count == 1 or self._prepared.weights is natural:
            return first_fit(problem)
        # Other weights hide a broad source's spectrum, and its flux at f₀ then comes out wrong.
        unweighted = first_fit(posed(natural, replace(self._settings, bands=count)))
        spectrum = unweighted.problem.measurement.response.spectrum
        del unweighted
        return first_fit(problem, spectrum)

    def fit(self, data: Observation) -> FirstFit:
        grid, wanted = self._prepared.grid, self._settings.outliers
        return fit_without_outliers(data, grid, self._fit_of_the_field, wanted)

    def self_calibrate(self, first: FirstFit, across_band: bool = True) -> Solved | None:
        if (parts := _SOLVED.get(self._settings.self_cal)) is None:
            return None
        pose = partial(self._posed, weights=natural, settings=replace(self._settings, bands=None))
        found: Solved | None
        unknowns, measured = Unknowns(parts, across_band), first.problem.measurement
        if flux_jy := self._settings.total_flux_jy:
            found = from_arbitrary_phases(self.observation, measured, pose, unknowns, flux_jy)
        else:
            found = self_calibration(self.observation, first, pose, unknowns)
        if not (lost := self._without_broken.lost_antennas):
            return found
        found = found or Solved(self._without_broken, measured.sky(first.model, measured.points))
        return found._replace(calibration=found.calibration.without(lost))


def may_widen(observation: Observation, settings: ImagingSettings) -> bool:
    return not (settings.size or settings.mask is not None or observation.grid)


def _first_fitted(
    observation: Observation, settings: ImagingSettings, widens: bool
) -> tuple[_Fitter, FirstFit]:
    fitter = _Fitter(observation, settings)
    first = fitter.fit(fitter.observation)
    if widens and is_cut(first) and (grid := widened(first.problem.grid)):
        wide = _Fitter(observation, replace(settings, size=grid.shape, cell_rad=grid.cell_rad))
        if not is_cut(other := wide.fit(wide.observation)):
            return wide, other
    return fitter, first


def _fit_of_all_channels(
    observation: Observation, settings: ImagingSettings, widens: bool
) -> tuple[_Fitter, FirstFit]:
    """On the grid that the `settings` give, in channels as wide as that allows."""
    lowest = (observation.provenance.band_hz or [observation.frequency_hz])[0]
    share = SMEARING / np.max(settings.size or 1)
    wider = observation.mapped(partial(in_wider_channels, lowest, share))
    plain = replace(settings, bands=None, weighting="natural", taper=None)
    return _first_fitted(wider, plain, widens)


@torch.no_grad()
@full_precision()
def common_shape(observation: Observation, settings: ImagingSettings) -> tuple[int, int]:
    """The `settings`' own, or a wider one if that cuts a source that all channels show together."""
    return _fit_of_all_channels(observation, settings, widens=True)[1].problem.grid.shape


@torch.no_grad()
@full_precision()
def common_gains(observation: Observation, settings: ImagingSettings) -> Solved | None:
    """Those that all the channels share. A line would pass for any others, or for interference."""
    if not _SOLVED.get(settings.self_cal) or not observation.antennas:
        return None
    fitter, first = _fit_of_all_channels(observation, settings, widens=False)
    found = fitter.self_calibrate(first, across_band=False)
    if not (found and found.calibration.gains):
        return None
    return found._replace(calibration=replace(found.calibration, noise_factors=None, flagged=None))


def _first_fit_and_calibration(
    observation: Observation, settings: ImagingSettings
) -> tuple[_Fitter, FirstFit, Calibration | None]:
    fitter, first = _first_fitted(observation, settings, may_widen(observation, settings))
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
