"""Gridding the samples of a wide band or a mosaic into a joint problem."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from airi_lightning.io.directions import offset
from airi_lightning.physics.joint_operator import (
    BandConvolution,
    JointConvolution,
    JointCycles,
    Response,
)
from airi_lightning.physics.joint_problem import JointProblem, w_phase_of
from airi_lightning.physics.primary_beam import pixel_directions, reach_rad
from airi_lightning.physics.problem import Problem, w_term_matters
from airi_lightning.physics.sky_model import Illumination
from airi_lightning.physics.spectra import Array, Band, shares
from airi_lightning.physics.views import (
    JointGridder,
    View,
)
from airi_lightning.physics.wide_field import COARSE, FINE
from airi_lightning.records import LEAST_POWER, ImageGrid, Pointing

_MOST_TERMS = 2  # An index and a curvature.


def _span(low: float, high: float, count: int) -> slice:
    """Within the image's side, and no narrower than an image may be."""
    start = min(max(math.floor(low), 0), count - 8)
    return slice(start, min(max(math.ceil(high), start + 8), count))


def _view(
    grid: ImageGrid,
    illumination: Illumination,
    pointing: Pointing,
    lowest_hz: float,
    least_power: float,
) -> View:
    (rows, columns), beam = grid.shape, illumination.beam(pointing)
    if illumination.apparent or beam is None:
        return View(pointing, grid, (slice(0, rows), slice(0, columns)))
    east, north, _ = offset(pointing.centre, illumination.centre)
    row, column = rows // 2 + north / grid.cell_rad, columns // 2 - east / grid.cell_rad
    reach = reach_rad(beam, lowest_hz, least_power) / grid.cell_rad
    window = _span(row - reach, row + reach, rows), _span(column - reach, column + reach, columns)
    return View(pointing, grid, window)


def _beams(view: View, illumination: Illumination, nodes: Array, plain: Problem) -> Tensor:
    east, north = pixel_directions(view.whole)
    where = view.pointing, east[view.window[1]], north[view.window[0]]
    powers = (illumination(*where, illumination.reference_hz * math.exp(t)) for t in nodes)
    stacked = np.stack([np.broadcast_to(power, view.grid.shape) for power in powers])
    return torch.from_numpy(stacked).to(plain.dirty.device, torch.float32)


def build_joint_problem(
    plain: Problem,
    illumination: Illumination,
    band: Band,
    count: int,
    w_term: bool | None,
    least_power: float = 0.0,
    reserve: Callable[[float], None] = lambda _: None,
) -> JointProblem:
    """With the sky modelled at `count` frequencies, and at first with a flat spectrum.

    A mosaic's pointing sees the image as far out as its beam reaches `least_power`. The problem is
    provisional, in the sense of `build_problem`. `reserve` is told the bytes that it will need.
    """
    observation, reference = plain.gridder.observation, illumination.reference_hz
    nodes, fine = (band.nodes(n) if count > 1 else np.zeros(1) for n in (count, 2 * count - 1))
    lowest = reference * math.exp(nodes.min())
    views = tuple(
        _view(plain.grid, illumination, pointing, lowest, least_power)
        for pointing in observation.pointings
    )
    pixels = sum(math.prod(view.grid.shape) for view in views)
    # The spectra of each pair of nodes, the kernels that they come from, and the working planes.
    reserve(pixels * (16 * len(nodes) * (len(nodes) + 1) + 32 * len(fine) + 64 * len(nodes)))
    phase = w_phase_of(plain, views)
    visible, harmful = w_term_matters(phase, w_term)
    gridder = replace(plain.gridder, w_term=visible, accuracy=COARSE if visible else FINE)
    joint_gridder = JointGridder(gridder, views, nodes)
    beams = [_beams(view, illumination, nodes, plain) for view in views]
    # The product of two shares is a polynomial, which the finer nodes hold exactly.
    kernels, mixing = joint_gridder.kernels(fine), shares(nodes, fine)
    convolutions = [BandConvolution(kernels.pop(0), mixing) for _ in views]
    spectrum = plain.zeros().expand(min(len(nodes) - 1, _MOST_TERMS), -1, -1)
    weights = np.array([convolution.weights for convolution in convolutions])
    floor = 0.0 if illumination.apparent else LEAST_POWER
    response = Response(views, nodes, beams, weights, spectrum, floor)
    joint = JointConvolution(response, convolutions, plain.convolution)
    planes, _ = joint_gridder.dirty()
    return JointProblem(
        gridder,
        JointCycles(joint_gridder, joint) if visible else joint,
        plain.convolution,
        response.gather(planes),
        plain.sums,
        plain.noise_spectrum,
        mask=plain.mask,
        blind=plain.blind,
        outliers=plain.outliers,
        may_flatten=visible and not harmful,
        plain=plain,
        joint=joint,
        planes=planes,
        band=band,
        illumination=illumination,
    )
