"""From a joint problem's solution to images of the sky, of its spectrum and of the beam."""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from airi_lightning.imaging.outputs import direction_entry
from airi_lightning.physics.beam import convolve
from airi_lightning.physics.joint_problem import JointProblem
from airi_lightning.physics.primary_beam import ImagedBeam, pixel_directions
from airi_lightning.physics.problem import Problem
from airi_lightning.physics.views import Planes
from airi_lightning.records import LEAST_POWER, Beam, ImageGrid, Reconstruction

_LARGEST_INDEX_ERROR = 0.2
_BORROWED = 0.02  # The weight of the beam's mean index, beside that of a pixel's own.


def _as_image(problem: JointProblem, planes: Planes) -> Tensor:
    """In Jy/beam. One pointing's is its plain image, and a mosaic's has uniform noise."""
    if not problem.is_mosaic:
        return planes[0].sum(0)
    beams = replace(problem.response, spectrum=problem.response.spectrum[:0])
    return beams.gather(planes) / beams.coverage.max()


def _measured_index(
    index: Tensor, flux: Tensor, beam: Beam, grid: ImageGrid, least_jy: float
) -> NDArray[np.float32]:
    """Blank under `least_jy` a beam. Where only a source's beam reaches, it is that source's."""
    smooth, weighted = (convolve(image, beam, grid) for image in (flux, flux * index))
    own = flux * beam.area_pixels(grid) / _BORROWED
    blended = (own * index + weighted) / (own + smooth)
    return torch.where(smooth > least_jy, blended, torch.nan).float().cpu().numpy()


def as_sampled(result: Reconstruction, problem: Problem) -> Reconstruction:
    """With the model that an average sample sees, which is what the data's flux compares with."""
    if not isinstance(problem, JointProblem):
        return result
    response = problem.response
    weights = torch.from_numpy(response.weights).to(response.sensitivity)
    seen = response.summed(
        [torch.tensordot(*pair, 1) for pair in zip(weights, response.gains, strict=True)]
    )
    return replace(result, model=result.model * seen.cpu().numpy())


def of_the_sky(
    result: Reconstruction, problem: JointProblem, image: Tensor, left: Planes
) -> Reconstruction:
    """`result` is in the problem's own units, as are `image` and the residual planes `left`."""
    sky, shape = problem.sky(image, problem.points), problem.grid.shape
    allowed = None if problem.mask is None else problem.mask.cpu().numpy()
    model = (sky.image + sky.points.image(shape, allowed)).astype(np.float32)
    coverage = problem.response.coverage
    peak = float(coverage.max()) if problem.is_mosaic else 1.0
    power = coverage / peak if problem.is_mosaic else 1.0
    sharp = torch.from_numpy(sky.image + sky.points.ringing_image(shape)).to(problem.dirty) * power
    smooth, residual = convolve(sharp, result.beam, problem.grid), _as_image(problem, left)
    index = None
    if sky.spectrum is not None:
        flux = torch.from_numpy(model).to(sharp).clamp_min(0) * power
        least = problem.dirty_noise / peak / (problem.band.spread * _LARGEST_INDEX_ERROR)
        index = _measured_index(
            problem.response.spectrum[0], flux, result.beam, problem.grid, least
        )
    spectra = np.zeros((0, len(sky.points))) if sky.point_spectra is None else sky.point_spectra
    points = zip(
        result.details["points"], sky.points.fluxes_jy.tolist(), spectra.T.tolist(), strict=True
    )
    details = {
        "bands": len(problem.response.nodes),
        "spectral_terms": len(spectra),
        "thermal_rms_jy": problem.thermal_dirty_noise / peak,
        "points": [entry | {"flux_jy": flux, "spectrum": terms} for entry, flux, terms in points],
    }
    errors, sensitivity = result.uncertainty, problem.response.sensitivity.cpu().numpy()
    return replace(
        result,
        residual=residual.float().cpu().numpy(),
        restored=(smooth + residual).float().cpu().numpy(),
        dirty=_as_image(problem, problem.whole.planes).float().cpu().numpy(),
        model=model,
        estimate=model,
        uncertainty=None if errors is None else errors / sensitivity,
        spectrum=sky.spectrum,
        spectral_index=index,
        details={**result.details, **details},
    )


def with_beam(result: Reconstruction, problem: Problem) -> Reconstruction:
    """The primary beam, and what `read_sky` needs to know of it."""
    illumination, pointings = problem.illumination, problem.gridder.observation.pointings
    if illumination is None or (beam := illumination.beam(pointings[0])) is None:
        return result
    if mosaic := isinstance(problem, JointProblem) and problem.is_mosaic:
        coverage = problem.response.coverage
        power = (coverage / coverage.max()).cpu().numpy()
    else:
        where = pixel_directions(problem.grid)
        power = illumination.power(pointings[0], *where, illumination.reference_hz)
    entry = {
        "name": beam.name,
        "from_file": isinstance(beam, ImagedBeam),
        "mosaic": mosaic,
        "pointings": [
            direction_entry(p.centre)
            | {"dish_m": p.dish_m, "other_dish_m": p.other_dish_m, "telescope": p.telescope}
            for p in pointings
        ],
    }
    index = result.spectral_index
    return replace(
        result,
        primary_beam=power.astype(np.float32),
        beam_image=beam.image if isinstance(beam, ImagedBeam) else None,
        spectral_index=None if index is None else np.where(power >= LEAST_POWER, index, np.nan),
        details={**result.details, "primary_beam": entry},
    )
