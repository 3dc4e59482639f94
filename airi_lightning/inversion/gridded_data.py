"""Gridding an observation into a `Measurement`: first as one image, then in bands and pointings."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from airi_lightning.errors import AiriError
from airi_lightning.geometry.grids import Array, ImageGrid
from airi_lightning.instrument.illumination import Illumination
from airi_lightning.instrument.pointings import LEAST_POWER, Pointing
from airi_lightning.inversion.measurement import (
    HARMFUL_W_PHASE,
    VISIBLE_W_PHASE,
    Measurement,
    w_phase,
)
from airi_lightning.operators.convolution import NormalOperator
from airi_lightning.operators.gridding import Gridder
from airi_lightning.operators.host_fourier import COARSE, FINE
from airi_lightning.operators.normal import BandConvolution, FlatNormal, MajorCycles
from airi_lightning.operators.response import Response, View
from airi_lightning.samples.bands import Band, shares
from airi_lightning.samples.records import Observation, Visibilities
from airi_lightning.samples.weighting import Sums, Weights, natural, weighted_sums

_MOST_TERMS = 2  # An index and a curvature.


def _scaled(weights: Weights, factor: float, chunk: Visibilities) -> Array:
    return weights(chunk) * factor


def _w_fields(
    gridder: Gridder, flat: FlatNormal, sums: Sums, w_term: bool | None, provisional: bool
) -> dict[str, Any]:
    """A measurement's fields that follow from how much the w term matters, or from the choice."""
    phase = w_phase(sums, gridder.views)
    visible = phase > VISIBLE_W_PHASE if w_term is None else w_term
    harmful = phase > HARMFUL_W_PHASE if w_term is None else w_term
    cycles = visible if provisional else harmful
    gridder = replace(gridder, w_term=visible, accuracy=COARSE if provisional and cycles else FINE)
    return {
        "gridder": gridder,
        "operator": MajorCycles(gridder, flat) if cycles else flat,
        "planes": replace(gridder, w_term=cycles).left_by()[0],
        "may_flatten": cycles and not harmful,
    }


def gridded(
    observation: Observation,
    grid: ImageGrid,
    weights: Weights = natural,
    w_term: bool | None = None,
    device: torch.device | str = "cpu",
    illumination: Illumination | None = None,
    provisional: bool = False,
) -> Measurement:
    """As one image for all the samples. With `w_term=None` it is corrected where it matters.

    A `provisional` measurement does not know its noise yet. It takes coarse major cycles, which
    `Measurement.without` then refines or drops.
    """
    total, sums = weighted_sums(observation, weights)
    if sums.data == 0:
        raise AiriError("every visibility is zero")
    pointing = (observation.pointings or [Pointing(observation.phase_centre)])[0]
    response = Response.identity(View.of_all(pointing, grid), torch.device(device))
    normalised, views = partial(_scaled, weights, 1 / total), tuple(response.views)
    gridder = Gridder(observation, normalised, views, response.nodes, False, torch.device(device))
    spectrum = mean = NormalOperator(gridder.kernels()[0][0])
    if weights is not natural:  # Wilber et al. (2023): the imaging weights applied twice.
        twice = gridder.kernels(lambda chunk: normalised(chunk) / natural(chunk))[0][0]
        spectrum = NormalOperator(twice / (2 * sums.dirty_variance))
    unlit = Illumination(observation.phase_centre, observation.frequency_hz)
    return Measurement(
        **_w_fields(gridder, FlatNormal(response, [mean], mean), sums, w_term, provisional),
        sums=sums,
        noise_spectrum=spectrum,
        illumination=illumination or unlit,
        band=Band.of(np.zeros(1)),
    )


def resolved(
    single: Measurement,
    band: Band,
    count: int,
    w_term: bool | None,
    least_power: float = 0.0,
    reserve: Callable[[float], None] = lambda _: None,
) -> Measurement:
    """With a view for each pointing, and the sky at `count` frequencies, at first a flat spectrum.

    A mosaic's pointing sees the image as far out as its beam reaches `least_power`. The result is
    provisional. `reserve` is told the bytes that it will need.
    """
    illumination, nodes = single.illumination, band.nodes(count) if count > 1 else np.zeros(1)
    lowest = illumination.reference_hz * math.exp(nodes.min())
    views = tuple(
        View.of_beam(pointing, single.grid, illumination, lowest, least_power)
        for pointing in single.observation.pointings
    )
    pixels = sum(math.prod(view.grid.shape) for view in views)
    # The spectra of each pair of nodes, the kernels that they come from, and the working planes.
    reserve(pixels * (12 * count * (count + 1) + 32 * (2 * count - 1) + 64 * count))
    return _in_terms(single, band, views, nodes, w_term)


def _in_terms(
    single: Measurement, band: Band, views: tuple[View, ...], nodes: Array, w_term: bool | None
) -> Measurement:
    illumination, device = single.illumination, single.gridder.device
    fine = band.nodes(2 * len(nodes) - 1) if len(nodes) > 1 else nodes
    gridder = replace(single.gridder, views=views, nodes=nodes)
    # The product of two shares is a polynomial, which the finer nodes hold exactly.
    kernels, mixing = replace(gridder, nodes=fine).kernels(), shares(nodes, fine)
    convolutions = [BandConvolution(kernels.pop(0), mixing) for _ in views]
    response = Response(
        views,
        nodes,
        [view.beams(illumination, nodes).to(device) for view in views],
        np.array([convolution.weights for convolution in convolutions]),
        torch.zeros(min(len(nodes) - 1, _MOST_TERMS), *single.grid.shape, device=device),
        0.0 if illumination.apparent else LEAST_POWER,
    )
    flat = FlatNormal(response, convolutions, single.flat.mean)
    return replace(single, **_w_fields(gridder, flat, single.sums, w_term, True), band=band)


def of_other_samples(like: Measurement, observation: Observation) -> Measurement:
    """With the same grid, weights, views and nodes as a whole measurement, and a flat spectrum."""
    gridder, w_term = like.gridder, like.has_major_cycles
    single = gridded(
        observation, like.grid, gridder.weights, w_term, gridder.device, like.illumination, True
    )
    if not like.response.is_identity:
        single = _in_terms(single, like.band, gridder.views, gridder.nodes, w_term)
    return replace(single, noise=like.noise)
