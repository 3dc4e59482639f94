"""The map of the spectral index where the data measure it, and of its error."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, fft

from airi_lightning.geometry.grids import Beam
from airi_lightning.geometry.restoring_beam import beam_image, convolve
from airi_lightning.imaging.refinements.spectrum import FAINT, SMOOTH, SpectrumRefinement
from airi_lightning.inversion.problem import Problem
from airi_lightning.operators.response import Planes
from airi_lightning.sky.points import Points

_LARGEST_ERROR = 0.2  # That one beam's flux alone would give.
_BORROWED = 0.02  # The weight of the beam's mean index, beside that of a pixel's own.
_SETTLED, _MOST_STEPS = 0.2, 10  # In σ.
_OF_A_POINT = 0.15  # The share of the variance within a source that a point has, from its halo.
_BY_CHANCE = 2.0  # In errors: a pixel's difference from its beam's mean.
_TABLE, _MODES = 24, 64  # Brightnesses, and modes on each axis.


def _settled(problem: Problem, image: Tensor, points: Points, left: Planes) -> Tensor:
    """Each pixel's index, with that of the points in it, fitted again to what the method left.

    The first fit's lags for the sources that it met last, and takes up the errors of its pixels.
    """
    measured, shape = problem.measurement, problem.grid.shape
    refinement = SpectrumRefinement(measured)
    for _ in range(_MOST_STEPS):
        points, left, moved = refinement.step(measured, image, points, left, problem.dirty_noise)
        if moved < _SETTLED:
            break
    maps = refinement.spectrum
    tilted = points.scaled(points.spectra_under(maps.cpu().numpy())[0])
    own, flux = (torch.from_numpy(each.image(shape)).to(image) for each in (tilted, points))
    return torch.where(flux > 0, (own + image * maps[0]) / (flux + image), maps[0])


def _within_source(problem: Problem, level: Tensor, beam: Beam) -> Any:
    """The variance of a beam's mean index about that of its source, where that is even and wide.

    `level` is what a unit of index does to a pixel, over the noise. Each mode is then known
    from the data and from the fit's preference for a smooth map, whose bias this includes.
    """
    shape, device = problem.grid.shape, level.device
    down, across = fft.fftfreq(shape[0], device=device), fft.rfftfreq(shape[1], device=device)
    roughness = 4 * ((torch.pi * down).sin()[:, None] ** 2 + (torch.pi * across).sin() ** 2)
    sampled = beam_image(beam, problem.grid, shape, device)
    kept = (fft.rfft2(sampled).real / sampled.sum()).clamp_min(0) * (roughness > 0)
    some = tuple(slice(None, None, max(n // _MODES, 1)) for n in shape)
    levels = np.geomspace(float(level.max()) / 1e6, float(level.max()), _TABLE)
    gains, prior = problem.convolution.circulant[some], SMOOTH * roughness[some].clamp_min(1e-9)
    table = [float((kept[some] / (each**2 * gains + prior)).mean()) for each in levels]
    return np.exp(np.interp(level.clamp_min(1e-30).log().cpu(), np.log(levels), np.log(table)))


def _of_source(problem: Problem, level: Tensor, lit: Tensor) -> Any:
    """The variance of the mean index of the source that each pixel is in."""
    from scipy.ndimage import label  # Slow to load.

    labels = label(lit.cpu().numpy())[0]
    known = level * torch.maximum(problem.convolution(level), level)
    return 1 / np.bincount(labels.ravel(), known.cpu().numpy().ravel()).clip(1e-30)[labels]


def index_and_error(problem: Problem, image: Tensor, left: Planes, beam: Beam) -> Any:
    """Of a method's image, which leaves these planes. Both are NaN where there is too little flux.

    Where only a source's beam reaches, the index is that source's.
    """
    measured, grid, image = problem.measurement, problem.grid, image.float().clamp_min(0)
    points = measured.points.only(measured.points.fluxes_jy > 0)
    flux = (image + torch.from_numpy(points.image(grid.shape)).to(image)) / problem.dirty_noise
    level, area = flux * measured.band.spread, beam.area_pixels(grid)
    smooth = convolve(level, beam, grid)
    if not (shown := (smooth > 1 / _LARGEST_ERROR).cpu().numpy()).any():
        return np.full((2, *grid.shape), np.nan, np.float32)
    index, own = _settled(problem, image, points, left), level * area / _BORROWED
    around = convolve(level * index, beam, grid)
    blended = (own * index + around) / (own + smooth)
    lit = smooth / area > FAINT * measured.band.spread
    in_pixels = convolve(image, beam, grid) * measured.band.spread / problem.dirty_noise / smooth
    extended = in_pixels.clamp(_OF_A_POINT, 1).cpu().numpy()
    variance = extended * _within_source(problem, smooth / area, beam)
    variance += _of_source(problem, level, lit)
    # Where a pixel differs from its beam's mean, the smooth map has kept only part of the contrast.
    pixels_share = (image / problem.dirty_noise / flux).nan_to_num(1).clamp_min(_OF_A_POINT)
    contrast = ((blended - around / smooth) * pixels_share).square().cpu().numpy()
    variance += (contrast - _BY_CHANCE**2 * variance).clip(0)
    return np.where(shown, [blended.cpu().numpy(), np.sqrt(variance)], np.nan).astype(np.float32)
