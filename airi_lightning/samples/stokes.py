"""Q, U and V in the samples. By the IAU's convention, XY = U + iV and RL = Q + iU.

A sample's angles count from the north of its pointing, and an image's from that of its centre.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from airi_lightning.errors import AiriError
from airi_lightning.geometry.directions import PhaseCentre, converted, rotation
from airi_lightning.samples.records import Observation, Visibilities

STOKES = ("I", "IQU", "IQUV")
FEEDS: dict[str, tuple[str, ...]] = {
    "linear": ("XX", "YY", "XY", "YX"),
    "circular": ("RR", "LL", "RL", "LR"),
}
COLUMNS = {FEEDS["linear"]: "QUV", FEEDS["circular"]: "VQU"}  # Of `Visibilities.polarised_jy`.


def north_of(pointing: PhaseCentre, centre: PhaseCentre) -> float:
    """The position angle of the pointing's north, on an image about `centre`."""
    pointing, angle = converted(pointing, centre.frame)
    return angle + math.atan2(*rotation(pointing, centre)[:2, 1])


def turned(q: Any, u: Any, angle_rad: Any) -> tuple[Any, Any]:
    """With so much added to the angle of polarisation."""
    cosine, sine = (f(2 * angle_rad).astype(np.float32) for f in (np.cos, np.sin))
    return q * cosine - u * sine, q * sine + u * cosine


def hands_of(intensity: Any, polarised: Any) -> list[Any]:
    """The four correlations, in the order of `FEEDS`."""
    difference, real, imaginary = polarised.T
    return [
        intensity + difference,
        intensity - difference,
        real + 1j * imaginary,
        real - 1j * imaginary,
    ]


def require_cross_hands(observation: Observation) -> None:
    if observation.correlations not in COLUMNS:
        raise AiriError(
            "polarisation needs all four correlations; read them with Selection(cross_hands=True)"
        )


def _with_cross_hands(chunk: Visibilities) -> Visibilities:
    assert chunk.polarised_jy is not None
    usable = np.isfinite(chunk.polarised_jy[:, 1])
    return chunk if usable.all() else chunk[usable]


def with_cross_hands(observation: Observation) -> Observation:
    """Without the samples whose cross hands are unusable, so that Q and U have one PSF."""
    return observation.mapped(_with_cross_hands)


def _parameter(name: str, columns: str, norths: Any, chunk: Visibilities) -> Visibilities:
    assert chunk.polarised_jy is not None
    values = dict(zip(columns, chunk.polarised_jy.T, strict=True))
    if name != "V" and norths.any():
        north = norths[0 if chunk.pointing is None else chunk.pointing]
        values["Q"], values["U"] = turned(values["Q"], values["U"], north)
    return replace(chunk, values_jy=np.ascontiguousarray(values[name]), polarised_jy=None)


def parameter(observation: Observation, name: str) -> Observation:
    """With Q, U or V in the place of I."""
    centre = observation.phase_centre
    norths = np.array([north_of(each.centre, centre) for each in observation.pointings] or [0.0])
    return observation.mapped(partial(_parameter, name, COLUMNS[observation.correlations], norths))
