"""From an observation to a problem that any method can solve."""

from dataclasses import replace
from functools import partial

import torch

from airi_lightning import progress
from airi_lightning.imaging.checks.doubts import weights_doubt
from airi_lightning.imaging.fitting.first_fit import FirstFit, first_fit
from airi_lightning.imaging.layout.fineness import (
    MOST_BANDS,
    bands_for,
    dynamic_range,
    is_wide,
    least_power,
)
from airi_lightning.imaging.layout.preparation import Prepared, prepare
from airi_lightning.imaging.layout.survey import band_of, with_sites_capped
from airi_lightning.imaging.refinements.outliers import fit_without_outliers
from airi_lightning.imaging.resources import (
    choose_device,
    full_precision,
    require_bytes,
    require_memory,
)
from airi_lightning.imaging.settings import ImagingSettings
from airi_lightning.inversion.measurement import Measurement
from airi_lightning.inversion.measuring import measure, resolved
from airi_lightning.inversion.problem import Problem
from airi_lightning.samples.records import Observation


def _measured(prepared: Prepared, settings: ImagingSettings, device: torch.device) -> Measurement:
    """In several terms for a mosaic, or where the band and the dynamic range call for them."""
    observation, grid, weights, _, illumination = prepared
    weights, mosaic = with_sites_capped(weights, observation, grid), illumination.apparent is None
    progress.begin("gridding")
    w_term = False if mosaic else settings.w_term
    single = measure(observation, grid, weights, w_term, device, illumination, provisional=True)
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


@torch.no_grad()
@full_precision()
def problem_of(observation: Observation, settings: ImagingSettings) -> Problem:
    """`set_up`, with no word yet on the weights: negative sky would pass for their fault."""
    device = choose_device(settings.device)
    prepared = prepare(observation, settings)
    require_memory(prepared.grid.shape, device)

    mask = None if prepared.mask is None else torch.from_numpy(prepared.mask.copy()).to(device)

    def fit(data: Observation) -> FirstFit:
        measured = _measured(prepared._replace(observation=data), settings, device)
        return first_fit(Problem.of(measured, mask, settings.sparse))

    problem = fit_without_outliers(prepared.observation, prepared.grid, fit, settings.outliers)
    measured = problem.measurement
    if settings.noise != "estimate":
        given = (
            1.0
            if settings.noise == "weights"
            else float(settings.noise) / measured.claimed_noise_jy
        )
        measured = replace(measured, noise=measured.noise._replace(thermal=given, effective=given))
    return replace(problem, measurement=measured)


def set_up(observation: Observation, settings: ImagingSettings) -> Problem:
    """Grid the data, measure their noise, and take out the bright sources between pixels.

    The result serves any number of methods:

        problem = set_up(observation, ImagingSettings(size=256))
        results = [solve(problem, method) for method in (Airi(), Usara())]
    """
    problem = problem_of(observation, settings)
    for doubt in weights_doubt(problem.measurement):
        doubt.warn()
    return problem
