"""The visibilities of pixels that may be off-centre, oblong, flipped or turned."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from airi_lightning.errors import AiriError
from airi_lightning.io.directions import converted
from airi_lightning.io.fits_planes import Projection
from airi_lightning.io.rephasing import shifted
from airi_lightning.physics.primary_beam import dish_beam, offsets_from
from airi_lightning.physics.spectra import Array, Band, shares
from airi_lightning.records import SPEED_OF_LIGHT, PhaseCentre, Pointing, Visibilities

_ACCURACY = 1e-7


def _occupied(pixels: NDArray[np.floating]) -> tuple[Array, NDArray[np.intp]]:
    """The box that holds every non-zero pixel, padded as ducc0 wants it, and its first pixel."""
    rows, columns = (np.flatnonzero(pixels.any(axis)) for axis in (1, 0))
    box = pixels[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1].astype(np.float64)
    padding = [(0, max(32, n + n % 2) - n) for n in box.shape]
    return np.pad(box, padding), np.array([rows[0], columns[0]])


@dataclass(frozen=True)
class ProjectedModel:
    """`pixels` in Jy, the same at every frequency. With `through_beam` they are the true sky."""

    pixels: NDArray[np.floating]
    projection: Projection
    through_beam: bool = False

    def visibilities(
        self, uvw_wavelengths: Array, frequency_hz: Any, centre: PhaseCentre, pointing: Pointing
    ) -> NDArray[np.complex128]:
        """As `SkyModel` gives them."""
        if not self.pixels.any():
            return np.zeros(len(uvw_wavelengths), complex)
        own, angle = converted(self.projection.centre, centre.frame)
        steps, (box, corner) = self.projection.turned(angle).steps, _occupied(self.pixels)
        start = corner - self.projection.origin
        ones = np.ones(len(uvw_wavelengths))
        moved = shifted(Visibilities(uvw_wavelengths, ones + 0j, ones), centre, own)
        uvw, hertz = moved.uvw_wavelengths, np.broadcast_to(frequency_hz, len(moved))
        if not self.through_beam:
            return _degridded(box, start, steps, uvw) * moved.values_jy.conj()
        if (beam := dish_beam(pointing, float(hertz.mean()))) is None:
            raise AiriError("no primary beam is known for this telescope")
        east, north = np.moveaxis(
            (np.moveaxis(np.indices(box.shape), 0, -1) + start) @ steps, -1, 0
        )
        offsets, t = offsets_from(pointing.centre, own, east, north), np.log(hertz)
        channels = np.unique(t)
        nodes = Band.of(channels).nodes(3 + math.ceil(12 * np.ptp(channels)))
        values = np.zeros(len(uvw), complex)
        for node, share in zip(nodes, shares(nodes, t), strict=True):
            rows, seen = np.flatnonzero(share), box * beam(*offsets, math.exp(node))
            values[rows] += share[rows] * _degridded(seen, start, steps, uvw[rows])
        return values * moved.values_jy.conj()


def _degridded(box: Array, start: Array, steps: Array, uvw: Array) -> NDArray[np.complex128]:
    """`start` is the first pixel's offset from the projection's origin."""
    from ducc0 import wgridder

    sizes, shape = np.linalg.norm(steps, axis=1), np.array(box.shape)
    if np.linalg.norm(np.maximum(np.abs(start), np.abs(start + shape)) * sizes) >= 1:
        raise AiriError("the model reaches beyond the horizon")
    middle = (start + shape // 2) * sizes
    return wgridder.dirty2vis(
        uvw=np.column_stack([-uvw[:, :2] @ (steps.T / sizes), uvw[:, 2]]),
        freq=np.array([SPEED_OF_LIGHT]),
        dirty=box,
        pixsize_x=sizes[0],
        pixsize_y=sizes[1],
        center_x=middle[0],
        center_y=middle[1],
        epsilon=_ACCURACY,
        do_wgridding=True,
        divide_by_n=False,
        nthreads=torch.get_num_threads(),
    )[:, 0]
