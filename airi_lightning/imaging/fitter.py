"""Gridding, fitting and self-calibrating one observation, as often as needed on one grid."""

import warnings
from dataclasses import replace
from functools import partial

import torch

from airi_lightning import progress
from airi_lightning.errors import AiriWarning
from airi_lightning.imaging.calibration.broken_hands import broken_hands, empty_hand
from airi_lightning.imaging.calibration.gain_fit import AMPLITUDE, PHASE, Unknowns
from airi_lightning.imaging.calibration.self_calibration import (
    Solved,
    from_arbitrary_phases,
    self_calibration,
)
from airi_lightning.imaging.fitting.first_fit import FirstFit, first_fit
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
from airi_lightning.imaging.resources import choose_device, require_bytes, require_memory
from airi_lightning.imaging.settings import ImagingSettings
from airi_lightning.inversion.gridded_data import gridded, resolved
from airi_lightning.inversion.measurement import Measurement
from airi_lightning.inversion.problem import Problem
from airi_lightning.samples.caching import cached
from airi_lightning.samples.calibration import Calibration
from airi_lightning.samples.records import Observation
from airi_lightning.samples.weighting import Weights, natural

SOLVED: dict[str, tuple[complex, ...]] = {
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


class Fitter:
    """Fits of one observation's samples, as they are or corrected, all on one grid."""

    def __init__(self, observation: Observation, settings: ImagingSettings) -> None:
        self._settings, self._device = settings, choose_device(settings.device)
        self._prepared = prepared = prepare(observation, settings)
        require_memory(prepared.grid.shape, self._device)
        data, mask = prepared.observation, prepared.mask
        broken = _checked_hands(data, mends=settings.self_cal in SOLVED)
        unchanged = Calibration(data.antennas, data.correlations, data.frequency_hz)
        self._without_broken = unchanged.without(broken)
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
        measured = unweighted.problem.measurement
        colours = measured.sky(None, measured.points)
        del unweighted, measured
        return first_fit(problem, colours)

    def fit(self, data: Observation) -> FirstFit:
        grid, wanted = self._prepared.grid, self._settings.outliers
        return fit_without_outliers(data, grid, self._fit_of_the_field, wanted)

    def self_calibrate(self, first: FirstFit, across_band: bool = True) -> Solved | None:
        if (parts := SOLVED.get(self._settings.self_cal)) is None:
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


def first_fitted(
    observation: Observation, settings: ImagingSettings, widens: bool
) -> tuple[Fitter, FirstFit]:
    fitter = Fitter(observation, settings)
    first = fitter.fit(fitter.observation)
    if widens and is_cut(first) and (grid := widened(first.problem.grid)):
        wide = Fitter(observation, replace(settings, size=grid.shape, cell_rad=grid.cell_rad))
        if not is_cut(other := wide.fit(wide.observation)):
            return wide, other
    return fitter, first
