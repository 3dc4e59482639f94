"""S for the points, each of which has a spectrum of its own."""

import numpy as np
import torch
from torch import Tensor

from airi_lightning.geometry.grids import Array
from airi_lightning.operators.response import Planes, Response
from airi_lightning.samples.bands import log_spectrum
from airi_lightning.sky.points import Points


def _colours(response: Response, points: Points) -> Array:
    """(nodes, points): each one's flux there, over that at f₀."""
    spectra = points.spectra_under(response.spectrum.cpu().numpy())
    return np.exp(log_spectrum(spectra, response.nodes[:, None]))


def _node_powers(response: Response, points: Points) -> Array:
    """(nodes, points): the weight that the samples give each one there."""
    powers = np.zeros((len(response.nodes), len(points)))
    for view, beams, weights in zip(response.views, response.beams, response.weights, strict=True):
        places = points.positions - [side.start for side in view.window]
        inside = ((places > -1) & (places < view.grid.shape)).all(1)
        seen = Points(places, points.fluxes_jy).sample(beams.cpu().numpy()) * inside
        powers += weights.clip(0)[:, None] * seen**2
    return powers


def sensitivity_at(response: Response, points: Points) -> Array:
    """The factor from each one's flux at f₀ to that in a `Measurement`."""
    flat = points.sample(response.flat_sensitivity.cpu().numpy())
    if not len(response.spectrum) or not len(points):
        return flat
    powers = _node_powers(response, points).clip(1e-30)
    return flat * np.sqrt(np.average(_colours(response, points) ** 2, 0, powers))


def point_planes(response: Response, points: Points) -> Planes:
    """Of their signed images."""
    shape, device = response.views[0].whole.shape, response.spectrum.device
    if not len(response.spectrum):
        return response.spread(torch.from_numpy(points.ringing_image(shape)).to(device))
    factors = _colours(response, points) / sensitivity_at(response, points)
    images = np.array([points.scaled(each).ringing_image(shape) for each in factors])
    signed, views = torch.from_numpy(images).to(device), response.views
    return [beam * signed[:, *v.window] for beam, v in zip(response.beams, views, strict=True)]


def model_planes(response: Response, pixels: Tensor, points: Points) -> Planes:
    planes = response.spread(pixels.double())
    if not len(points):
        return planes
    return [a + b for a, b in zip(planes, point_planes(response, points), strict=True)]
