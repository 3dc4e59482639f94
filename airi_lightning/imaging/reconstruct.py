"""From visibilities to a finished image."""

import time
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from airi_lightning.errors import AiriError
from airi_lightning.imaging.settings import ImagingSettings
from airi_lightning.imaging.setup import set_up
from airi_lightning.imaging.uncertainty import bootstrap_error
from airi_lightning.methods.airi import Airi
from airi_lightning.methods.protocol import Method, OnStep
from airi_lightning.methods.wsclean import WSClean
from airi_lightning.physics.beam import convolve, fit_beam
from airi_lightning.physics.problem import Problem
from airi_lightning.records import Observation, Reconstruction


def _array(image: Tensor) -> NDArray[np.float32]:
    return image.detach().float().cpu().numpy()


def solve(
    problem: Problem, method: Method, on_step: OnStep | None = None, uncertainty_draws: int = 0
) -> Reconstruction:
    """Run a method, and make the images that go with its model. `seconds` is the method's alone."""
    started = time.perf_counter()
    solution = method(problem, on_step)
    model = _array(solution.model)
    seconds = time.perf_counter() - started
    gridder, psf = problem.gridder, _array(problem.convolution.psf)
    dirty, residual = problem.dirty, problem.residual(solution.model)
    details = {**problem.details, **solution.details}
    details["misfit_over_epsilon"] = problem.misfit(solution.model, residual) / problem.epsilon
    if gridder.w_term and not problem.major_cycles:
        dirty = gridder.dirty()
        residual = dirty - gridder.normal(solution.model.double())
    beam = fit_beam(psf, problem.grid)
    result = Reconstruction(
        model=model,
        estimate=model,
        residual=_array(residual),
        dirty=_array(dirty),
        restored=_array(convolve(solution.model, beam, problem.grid) + residual),
        psf=psf,
        beam=beam,
        grid=problem.grid,
        iterations=solution.iterations,
        status=solution.status,
        seconds=seconds,
        details=details,
    )
    if uncertainty_draws and solution.status != "diverged":
        error = bootstrap_error(problem, method, solution.model, uncertainty_draws)
        result = replace(result, uncertainty=_array(error))
    return replace(result, **solution.products)


def reconstruct(
    observation: Observation,
    method: Method | None = None,
    settings: ImagingSettings | None = None,
    *,
    on_step: OnStep | None = None,
    uncertainty_draws: int = 0,
) -> Reconstruction:
    """Image an observation, by default with AIRI's fast solver.

    `on_step(iteration, image)` sees every iterate. Each of `uncertainty_draws` costs one more
    run of the method.
    """
    if uncertainty_draws < 0 or (uncertainty_draws and isinstance(method, WSClean)):
        raise AiriError(
            "error bars need a positive number of draws, and a method other than wsclean"
        )
    problem = set_up(observation, settings or ImagingSettings())
    return solve(problem, method or Airi(), on_step, uncertainty_draws)
