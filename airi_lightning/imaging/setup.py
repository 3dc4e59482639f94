"""From an observation to a problem that any method can solve."""

from dataclasses import replace

import torch

from airi_lightning import progress
from airi_lightning.imaging.first_fit import first_fit
from airi_lightning.imaging.preparation import prepare
from airi_lightning.imaging.resources import choose_device, full_precision, require_memory
from airi_lightning.imaging.settings import ImagingSettings
from airi_lightning.imaging.survey import with_sites_capped
from airi_lightning.imaging.trust import weights_doubt
from airi_lightning.physics.problem import Noise, Problem, build_problem
from airi_lightning.records import Observation


@torch.no_grad()
@full_precision()
def set_up(observation: Observation, settings: ImagingSettings) -> Problem:
    """Grid the data, measure their noise, and take out the bright sources between pixels."""
    device = choose_device(settings.device)
    prepared = prepare(observation, settings)
    observation, grid = prepared.observation, prepared.grid
    require_memory(grid.shape, device)
    weights = with_sites_capped(prepared.weights, observation, grid)
    progress.begin("gridding")
    problem = build_problem(observation, grid, weights, settings.w_term, device, provisional=True)
    mask = None if prepared.mask is None else torch.from_numpy(prepared.mask.copy()).to(device)
    problem = first_fit(replace(problem, mask=mask, blind=settings.sparse)).problem
    if settings.noise != "estimate":
        claimed = problem.claimed_noise_jy
        given = 1.0 if settings.noise == "weights" else float(settings.noise) / claimed
        problem = replace(problem, noise=Noise(given, given, problem.noise.measured))
    for doubt in weights_doubt(problem):
        doubt.warn()
    return problem
