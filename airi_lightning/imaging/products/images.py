"""From a method's image to those of the sky, of its spectrum and of the beam."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from airi_lightning.geometry.grids import Beam
from airi_lightning.geometry.restoring_beam import convolve
from airi_lightning.imaging.products.restoring import Shaping
from airi_lightning.imaging.products.spectral_index import index_and_error
from airi_lightning.imaging.products.sub_bands import sub_bands
from airi_lightning.instrument.pointings import LEAST_POWER
from airi_lightning.instrument.primary_beams import ImagedBeam
from airi_lightning.inversion.measurement import Measurement
from airi_lightning.inversion.problem import Problem
from airi_lightning.operators.response import Planes
from airi_lightning.sky.model import Sky


def as_array(image: Tensor) -> NDArray[np.float32]:
    return image.detach().float().cpu().numpy()


def peak_coverage(measured: Measurement) -> float:
    """What divides a mosaic's images, so that they are in Jy/beam where it is deepest."""
    return float(measured.response.coverage.max()) if measured.is_mosaic else 1.0


def as_image(measured: Measurement, planes: Planes) -> Tensor:
    """In Jy/beam. One pointing's is its plain image, and a mosaic's has uniform noise."""
    if not measured.is_mosaic:
        return planes[0].sum(0)
    beams = replace(measured.response, spectrum=measured.response.spectrum[:0])
    return beams.gather(planes) / peak_coverage(measured)


def _seen(measured: Measurement) -> Tensor | float:
    return measured.response.coverage / peak_coverage(measured) if measured.is_mosaic else 1.0


def sky_images(
    measured: Measurement, sky: Sky, left: Planes, beam: Beam, shaping: Shaping, mask: Tensor | None
) -> dict[str, Any]:
    """Those that every Stokes parameter has, from its sky and the planes that it leaves."""
    grid, allowed = measured.grid, None if mask is None else mask.cpu().numpy()
    shaped = shaping(residual := as_image(measured, left))
    sharp = torch.from_numpy(sky.pixels + sky.points.ringing_image(grid.shape)).to(residual)
    return {
        "sky": sky,
        "model": (sky.pixels + sky.points.image(grid.shape, allowed)).astype(np.float32),
        "residual": as_array(residual),
        "shaped_residual": as_array(shaped),
        "dirty": as_array(as_image(measured, measured.whole.planes)),
        "restored": as_array(convolve(sharp * _seen(measured), beam, grid) + shaped),
    }


def products(
    problem: Problem, image: Tensor, left: Planes, beam: Beam, shaping: Shaping
) -> dict[str, Any]:
    """The fields of a `Reconstruction`, from a method's image and the planes that it leaves.

    Those lack the measurement's points, which are put back here.
    """
    measured = problem.measurement
    sky = replace(measured.sky(image, measured.points), outliers=measured.outliers)
    images = sky_images(measured, sky, left, beam, shaping, problem.mask)
    power = None if measured.beam_power is None else as_array(measured.beam_power)
    if sky.spectrum is not None:
        maps = index_and_error(problem, image, left, beam)
        index, error = maps if power is None else np.where(power >= LEAST_POWER, maps, np.nan)
        images |= {"spectral_index": index, "spectral_index_error": error}
        images["sub_bands"] = tuple(sub_bands(measured, left, beam))
    pattern = measured.illumination.pattern
    return {
        **images,
        "estimate": images["model"],
        "psf": as_array(problem.psf),
        "beam": beam,
        "spectrum": sky.spectrum,
        "primary_beam": power,
        "beam_image": pattern.image if isinstance(pattern, ImagedBeam) else None,
    }
