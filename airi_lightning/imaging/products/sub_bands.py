"""A wide band's image at each of the frequencies that its sky is modelled at.

Those are Gauss's nodes, so their residuals are independent, and no sample is gridded again.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from airi_lightning.geometry.grids import Beam, ImageGrid, pixel_directions
from airi_lightning.geometry.restoring_beam import convolve
from airi_lightning.imaging.products.restoring import Shaping
from airi_lightning.instrument.pointings import LEAST_POWER
from airi_lightning.inversion.measurement import Measurement
from airi_lightning.operators.response import Planes
from airi_lightning.samples.bands import log_spectrum
from airi_lightning.sky.model import Sky

Image = NDArray[np.float32]
SUB_BAND_STEM = "restored_band"


class SubBand(NamedTuple):
    """It has this `share` of the samples' weight. Its `residual` is in the beam's units.

    `seen` is the factor on the model there, and `primary_beam` that on the true sky.
    """

    frequency_hz: float
    share: float
    residual: Image
    seen: Image
    primary_beam: Image | None

    def images(self, sky: Sky, beam: Beam, grid: ImageGrid) -> Iterator[tuple[str, Any]]:
        """The endings of its files' names, and their pixels."""
        yield ".fits", (restored := self.restored(sky, beam, grid))
        if (power := self.primary_beam) is not None:
            yield "_corrected.fits", restored / np.where(power >= LEAST_POWER, power, np.nan)

    def restored(self, sky: Sky, beam: Beam, grid: ImageGrid) -> Image:
        t, terms = math.log(self.frequency_hz / sky.illumination.reference_hz), sky.spectrum
        assert terms is not None
        colours = np.exp(log_spectrum(sky.point_spectra, t))
        points = sky.points.scaled(colours * sky.points.sample(self.seen))
        sharp = sky.pixels * np.exp(log_spectrum(terms, t)) * self.seen
        sharp = torch.from_numpy(sharp + points.ringing_image(grid.shape)).float()
        return convolve(sharp, beam, grid).numpy() + self.residual


def _psf(measured: Measurement, node: int) -> Tensor:
    """Of the pointing that has the most weight there."""
    response = measured.response
    view = int(response.weights[:, node].argmax())
    point = torch.zeros_like(response.beams[view])
    point[node, point.shape[1] // 2, point.shape[2] // 2] = 1 / response.weights[view, node]
    return measured.flat.convolutions[view](point)[node]


def sub_bands(measured: Measurement, left: Planes, beam: Beam) -> Iterator[SubBand]:
    """From the planes that a model leaves."""
    response, grid, lighting = measured.response, measured.grid, measured.illumination
    for node, share in enumerate(response.weights.sum(0).tolist()):
        hertz = lighting.reference_hz * math.exp(response.nodes[node])
        residual, seen = left[0][node] / share, response.beams[0][node]
        power: Any = None
        if measured.is_mosaic:
            joint = response.mean_square(response.beams, np.eye(len(response.nodes))[node]).sqrt()
            parts = [b[node] * r[node] for b, r in zip(response.beams, left, strict=True)]
            residual = response.summed(parts) / (joint.clamp_min(1e-3 * joint.max()) * joint.max())
            seen = joint / joint.max()
            power = seen.cpu().numpy()
        elif measured.beam_power is not None:
            power = lighting.power(response.views[0].pointing, *pixel_directions(grid), hertz)
        shaped = Shaping(_psf(measured, node), beam, grid)(residual)
        yield SubBand(hertz, share, shaped.float().cpu().numpy(), seen.cpu().numpy(), power)
