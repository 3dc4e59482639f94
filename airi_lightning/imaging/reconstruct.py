"""From visibilities to a finished image."""

import math
import time
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from airi_lightning import progress
from airi_lightning.errors import AiriError
from airi_lightning.geometry.grids import Beam
from airi_lightning.geometry.restoring_beam import convolve, fit_beam
from airi_lightning.imaging.absorption import NegativeSky, shows_absorption
from airi_lightning.imaging.checks.doubts import NEGATIVE_SKY, Doubt, doubts, weights_doubt
from airi_lightning.imaging.photometry.indices import slope_images
from airi_lightning.imaging.photometry.stored import kernels_of
from airi_lightning.imaging.polarisation.images import with_polarisation
from airi_lightning.imaging.products.images import as_array, peak_coverage, products
from airi_lightning.imaging.products.restoring import Shaping
from airi_lightning.imaging.products.result import Reconstruction
from airi_lightning.imaging.products.stored_skies import described
from airi_lightning.imaging.products.uncertainty import bootstrap_error
from airi_lightning.imaging.refinements.last_points import with_last_points
from airi_lightning.imaging.refinements.last_wings import with_last_wings
from airi_lightning.imaging.resources import full_precision
from airi_lightning.imaging.settings import ImagingSettings
from airi_lightning.imaging.setup import problem_of
from airi_lightning.inversion.problem import Problem
from airi_lightning.methods.airi import Airi
from airi_lightning.methods.protocol import Method, OnStep, needs_of, run_method
from airi_lightning.methods.support.fast import scales_of
from airi_lightning.samples.records import Observation
from airi_lightning.samples.stokes import require_cross_hands
from airi_lightning.validation import integer

_UNFINISHED = "interrupted", "diverged"


def _details(problem: Problem) -> dict[str, Any]:
    measured = problem.measurement
    claimed, noise = measured.claimed_noise_jy, measured.noise
    return {
        "visibilities": measured.sums.samples,
        "w_phase_rad": measured.w_phase_rad,
        "w_term": measured.has_major_cycles,
        "bands": len(measured.response.nodes),
        "band_spread": measured.band.spread,
        "noise_jy": claimed * noise.thermal,
        "noise_from_weights_jy": claimed,
        "noise_from_data_jy": claimed * noise.measured,
        "effective_noise_jy": claimed * noise.effective,
        "thermal_rms_jy": measured.thermal_dirty_noise / peak_coverage(measured),
        "nu": problem.nu,
        "sparse": scales_of(problem).blindness > 0.5,
    }


def _suited_to(method: Method, problem: Problem) -> Problem:
    measured, needs = problem.measurement, needs_of(method)
    if needs.samples and measured.is_mosaic:
        raise AiriError("this method cannot image a mosaic; choose another, or one --field")
    if not needs.plain_data:
        return problem
    return problem.on(measured.whole if measured.is_mosaic else measured.whole.as_one_band())


@torch.no_grad()
@full_precision()
def _solved(problem: Problem, method: Method, on_step: OnStep | None, draws: int) -> Reconstruction:
    problem, beam = _suited_to(method, problem), problem.beam
    measured, started = problem.measurement, time.perf_counter()
    solution = run_method(method, problem, on_step)
    image = solution.model.detach()
    as_array(image)  # Waits for the device.
    seconds = time.perf_counter() - started
    progress.begin("restoring")
    left, energy = measured.residual(image)
    finished = solution.status not in _UNFINISHED
    if finished and (needs := needs_of(method)).last_refit:
        problem, image, left, energy = with_last_points(problem, image, left, energy)
        if not needs.keeps_misfit:
            image, left, energy = with_last_wings(problem, image, left, energy)
    observation = measured.whole.observation
    restoring = beam or fit_beam(as_array(problem.psf), problem.grid)
    shaping = Shaping(problem.convolution.kernel, restoring, problem.grid)
    result = Reconstruction(
        **products(problem, image, left, restoring, shaping),
        grid=problem.grid,
        iterations=solution.iterations,
        status=solution.status,
        seconds=seconds,
        details={},
        centre=observation.phase_centre,
        frequency_hz=observation.frequency_hz,
        provenance=observation.provenance,
        calibration=measured.calibration,
        kernels=None if "weighting" in solution.details else kernels_of(measured),
        slopes=slope_images(measured, left),
    )
    if draws and finished:
        with progress.dispensable() as outcome:
            progress.begin("error bars", draws)
            error = bootstrap_error(problem, method, image, measured.response.gather(left), draws)
            result = replace(result, uncertainty=as_array(error))
        result = replace(result, status="interrupted") if outcome.interrupted else result
    found, misfit = [], math.sqrt(energy)
    if solution.status != "interrupted":
        found = list(doubts(problem, image, left, misfit, result))
    details = {**_details(problem), **described(result.sky), **solution.details}
    if "restored" not in solution.products:
        gain = shaping.noise_gain(measured.noise_spectrum.kernel)
        details["restored_rms_jy"] = gain * details["thermal_rms_jy"]
    details["misfit_over_epsilon"] = misfit / problem.epsilon
    details["warnings"] = [doubt._asdict() for doubt in (*weights_doubt(measured), *found)]
    result = replace(result, details=details, **solution.products)
    if beam and result.beam != beam:  # The method restored with a beam of its own.
        psf, residual = (torch.from_numpy(each).to(image) for each in (result.psf, result.residual))
        restored = convolve(image, beam, problem.grid) + Shaping(psf, beam, problem.grid)(residual)
        result = replace(result, beam=beam, restored=as_array(restored))
    return result


def _with_warnings(result: Reconstruction, said: str | None = None) -> Reconstruction:
    for listed in result.details["warnings"]:
        if listed["kind"] != said:
            Doubt(**listed).warn()
    return result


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
    problem = replace(problem, beam=beam) if beam else problem
    result = _solved(problem, method, on_step, uncertainty_draws)
    return _with_warnings(result, said="weights")  # By `set_up`.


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

        settings = ImagingSettings(size=256, cell_rad=0.4 * ARCSEC)
        result = reconstruct(read_visibilities("target.ms"), settings=settings)
        flux_jy = result.model.sum()
    """
    draws = integer(0, 1000)("uncertainty_draws", uncertainty_draws)
    method, settings = method or Airi(), settings or ImagingSettings()
    if draws and needs_of(method).samples:
        raise AiriError("error bars need a method other than wsclean, which reads the samples")
    if needs_of(method).plain_data:
        if (settings.bands or 1) > 1:
            raise AiriError("wsclean and unet fit no spectrum; use another method for --bands")
        settings = replace(settings, bands=1)
    if others := settings.stokes[1:]:
        require_cross_hands(observation)
    solved = partial(_solved, method=method, on_step=on_step, draws=draws)
    problem = problem_of(observation, settings)
    result, trough = solved(problem), problem.trough_jy / peak_coverage(problem.measurement)
    may_go_on = result.status not in _UNFINISHED and not needs_of(method).samples
    if may_go_on and shows_absorption(result, trough):
        if settings.absorption:
            negative = NegativeSky(observation, settings, problem)
            problem, result = negative.problem, negative.imaged(solved, result)
        else:
            listed = [*result.details["warnings"], NEGATIVE_SKY._asdict()]
            result = replace(result, details={**result.details, "warnings": listed})
    if others and result.status not in _UNFINISHED:
        result = with_polarisation(result, problem.measurement.whole, others, problem.mask)
    return _with_warnings(result)
