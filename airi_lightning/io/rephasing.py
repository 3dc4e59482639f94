"""Moving the phase centre, exactly: the baselines turn with it, so any distance will do."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from airi_lightning.io.directions import converted, offset
from airi_lightning.records import Observation, PhaseCentre, Visibilities


def _axes(centre: PhaseCentre) -> NDArray[np.float64]:
    """Rows of unit vectors: east, north and outwards."""
    ra, dec = centre.ra_rad, centre.dec_rad
    east = [-math.sin(ra), math.cos(ra), 0.0]
    outwards = [math.cos(dec) * math.cos(ra), math.cos(dec) * math.sin(ra), math.sin(dec)]
    return np.array([east, np.cross(outwards, east), outwards])


def rotation(old: PhaseCentre, new: PhaseCentre) -> NDArray[np.float64]:
    """Takes a column (u, v, w) or (l, m, n) about `old` to one about `new`, in the same frame."""
    return _axes(new) @ _axes(old).T


def path_difference(centre: PhaseCentre, direction: PhaseCentre) -> NDArray[np.float64]:
    """(l, m, n − 1). Its product with uvw is a source's phase, in turns."""
    east, north, outwards = offset(direction, centre)
    # Near the centre, outwards − 1 would lose the digits that long baselines need.
    depth = -(east**2 + north**2) / (1 + outwards) if outwards > 0 else outwards - 1
    return np.array([east, north, depth])


def direction_at(centre: PhaseCentre, east: float, north: float) -> PhaseCentre:
    """The direction with these cosines l and m about `centre`."""
    outwards = math.sqrt(max(1 - east**2 - north**2, 0))
    x, y, z = np.array([east, north, outwards]) @ _axes(centre)
    return PhaseCentre(math.atan2(y, x), math.atan2(z, math.hypot(x, y)), centre.frame)


def shifted(chunk: Visibilities, old: PhaseCentre, new: PhaseCentre) -> Visibilities:
    """Samples phased to `old`, as if they had been phased to `new`, in the same frame."""
    if new == old:
        return chunk
    uvw, values = chunk.uvw_wavelengths, chunk.values_jy
    phasors = np.exp(-2j * np.pi * (uvw @ path_difference(old, new)))
    values = (values * phasors).astype(np.result_type(values, np.complex64), copy=False)
    return replace(chunk, uvw_wavelengths=uvw @ rotation(old, new).T, values_jy=values)


def rephased(observation: Observation, centre: PhaseCentre | None) -> Observation:
    """The observation phased to `centre`, which is first converted to the data's own frame."""
    old = observation.phase_centre
    new = converted(centre, old.frame)[0] if centre else old
    if new == old:
        return observation
    return replace(observation.mapped(partial(shifted, old=old, new=new)), phase_centre=new)


def turned(chunk: Visibilities, angle_rad: float) -> Visibilities:
    """In a frame where the samples' own north has that position angle."""
    if not angle_rad:
        return chunk
    cosine, sine = math.cos(angle_rad), math.sin(angle_rad)
    turn = np.array([[cosine, -sine, 0], [sine, cosine, 0], [0, 0, 1]])
    return replace(chunk, uvw_wavelengths=chunk.uvw_wavelengths @ turn)
