"""From visibilities to a finished image."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from airi_lightning import progress
from airi_lightning.errors import AiriError
from airi_lightning.imaging.joint_products import as_sampled, of_the_sky, with_beam
from airi_lightning.imaging.resources import full_precision
from airi_lightning.imaging.settings import ImagingSettings
from airi_lightning.imaging.setup import set_up
from airi_lightning.imaging.survey import short_baselines
from airi_lightning.imaging.trust import doubts, weights_doubt
from airi_lightning.imaging.uncertainty import bootstrap_error
from airi_lightning.methods.airi import Airi
from airi_lightning.methods.fast import scales_of
from airi_lightning.methods.protocol import Method, OnStep, run_method
from airi_lightning.methods.unet import UNet
from airi_lightning.methods.wsclean import WSClean
from airi_lightning.physics.beam import convolve, fit_beam
from airi_lightning.physics.joint_problem import JointProblem
from airi_lightning.physics.problem import Problem
from airi_lightning.records import Beam, Observation, Reconstruction
from airi_lightning.validation import integer


def _array(image: Tensor) -> NDArray[np.float32]:
    return image.detach().float().cpu().numpy()


def _details(problem: Problem) -> dict[str, Any]:
    claimed, points = problem.claimed_noise_jy, problem.points
    rows = zip(points.positions.tolist(), points.fluxes_jy.tolist(), strict=True)
    return {
        "visibilities": problem.sums.samples,
        "w_phase_rad": problem.w_phase_rad,
        "w_term": problem.has_major_cycles,
        "curved_sky": problem.curved,
        "bands": 1,
        "noise_jy": claimed * problem.noise.thermal,
        "noise_from_weights_jy": claimed,
        "noise_from_data_jy": claimed * problem.noise.measured,
        "effective_noise_jy": claimed * problem.noise.effective,
        "thermal_rms_jy": problem.thermal_dirty_noise,
        "nu": problem.nu,
        "sparse": scales_of(problem).blindness > 0.5,
        "outliers": [outlier.summary() for outlier in problem.outliers],
        "points": [{"row": r, "column": c, "flux_jy": flux} for (r, c), flux in rows],
    }


def _images(problem: Problem, image: Tensor, residual: Tensor, beam: Beam) -> dict[str, Any]:
    """`image` and `residual` lack the problem's points, which are put back here."""
    if problem.gridder.w_term and not (
        problem.has_major_cycles or isinstance(problem, JointProblem)
    ):
        residual = problem.gridder.left_by(image)[0]
    points, shape = problem.points, problem.grid.shape
    allowed = None if problem.mask is None else problem.mask.cpu().numpy()
    model = _array(image + torch.from_numpy(points.image(shape, allowed)).to(image))
    sharp = image + torch.from_numpy(points.ringing_image(shape)).to(residual)
    return {
        "model": model,
        "estimate": model,
        "residual": _array(residual),
        "dirty": _array(problem.whole.dirty),
        "restored": _array(convolve(sharp, beam, problem.grid) + residual),
        "psf": _array(problem.psf),
        "beam": beam,
    }


def _for_a_baseline(problem: Problem, method: Method) -> Problem:
    """WSClean and the UNet get no help with points, and fit one brightness to a whole band."""
    if not isinstance(problem, JointProblem):
        return problem.whole
    if not problem.is_mosaic:
        return replace(problem.plain, noise=problem.noise, outliers=problem.outliers)
    if isinstance(method, WSClean):
        raise AiriError("wsclean cannot image a mosaic here; choose another method, or one --field")
    return problem.whole


@torch.no_grad()
@full_precision()
def solve(
    problem: Problem,
    method: Method,
    on_step: OnStep | None = None,
    uncertainty_draws: int = 0,
    beam: Beam | None = None,
) -> Reconstruction:
    """Run a method, and make the images that go with its model. `seconds` is the method's alone.

    Reasons to doubt the result are issued as warnings, and listed in `details["warnings"]`.
    """
    if isinstance(method, WSClean | UNet):
        problem = _for_a_baseline(problem, method)
    started = time.perf_counter()
    solution = run_method(method, problem, on_step)
    image = solution.model.detach()
    _array(image)  # Waits for the device.
    seconds = time.perf_counter() - started
    progress.begin("restoring")
    if isinstance(problem, JointProblem):
        left, energy = problem.residual_planes(image)
        residual, misfit = problem.response.gather(left), math.sqrt(max(energy, 0))
    elif problem.has_major_cycles:
        residual, energy = problem.gridder.left_by(image, rough=True)
        misfit = math.sqrt(energy)
    else:
        misfit = problem.misfit(image, residual := problem.residual(image))
    short = short_baselines(problem.whole.gridder.observation)
    result = Reconstruction(
        **_images(problem, image, residual, beam or fit_beam(_array(problem.psf), problem.grid)),
        grid=problem.grid,
        iterations=solution.iterations,
        status=solution.status,
        seconds=seconds,
        details={},
        centre=problem.gridder.observation.phase_centre,
        frequency_hz=problem.gridder.observation.frequency_hz,
        provenance=problem.gridder.observation.provenance,
    )
    if uncertainty_draws and solution.status not in ("diverged", "interrupted"):
        with progress.dispensable() as outcome:
            progress.begin("error bars", uncertainty_draws)
            error = bootstrap_error(problem, method, image, uncertainty_draws)
            result = replace(result, uncertainty=_array(error))
        result = replace(result, status="interrupted") if outcome.interrupted else result
    found = (
        []
        if solution.status == "interrupted"
        else list(doubts(problem, as_sampled(result, problem), misfit, short))
    )
    for doubt in found:
        doubt.warn()
    details = {**_details(problem), **solution.details}
    details["misfit_over_epsilon"] = misfit / problem.epsilon
    details["warnings"] = [doubt._asdict() for doubt in (*weights_doubt(problem), *found)]
    result = replace(result, details=details, **solution.products)
    if isinstance(problem, JointProblem):
        result = of_the_sky(result, problem, image, left)
    if beam and result.beam != beam:  # The method restored with a beam of its own.
        restored = _array(convolve(image, beam, problem.grid)) + result.residual
        result = replace(result, beam=beam, restored=restored)
    return with_beam(result, problem)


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
    draws = integer(0, 1000)("uncertainty_draws", uncertainty_draws)
    if draws and isinstance(method, WSClean):
        raise AiriError("error bars need a method other than wsclean")
    settings = settings or ImagingSettings()
    if isinstance(method, WSClean | UNet):
        if (settings.bands or 1) > 1:
            raise AiriError("wsclean and unet fit no spectrum; use another method for --bands")
        settings = replace(settings, bands=1)
    return solve(set_up(observation, settings), method or Airi(), on_step, draws, settings.beam)
