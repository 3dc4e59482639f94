"""Moving the phase centre, exactly: the baselines turn with it, so any distance will do."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from airi_lightning.geometry.directions import PhaseCentre, converted, path_difference, rotation
from airi_lightning.samples.records import Observation, Visibilities


def shifted(chunk: Visibilities, old: PhaseCentre, new: PhaseCentre) -> Visibilities:
    """Samples phased to `old`, as if they had been phased to `new`, in the same frame."""
    if new == old:
        return chunk
    uvw, values = chunk.uvw_wavelengths, chunk.values_jy
    phasors = np.exp(-2j * np.pi * (uvw @ path_difference(old, new)))
    values = (values * phasors).astype(np.result_type(values, np.complex64), copy=False)
    if (polarised := chunk.polarised_jy) is not None:
        polarised = polarised * phasors.astype(np.complex64)[:, None]
    uvw = uvw @ rotation(old, new).T
    return replace(chunk, uvw_wavelengths=uvw, values_jy=values, polarised_jy=polarised)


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
