"""Enough of an observation to know its samples again in a file."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from airi_lightning.geometry.grids import Array
from airi_lightning.samples.records import Observation, Visibilities

_WITNESSES = 256  # From each chunk.


class Footprint(NamedTuple):
    """Its distinct times, if it has any, and frequencies, and a few samples from all through it.

    `parts` numbers the chunk of each of those `witnesses`. A chunk is of one file and field.
    """

    times_s: Array
    frequencies_hz: Array
    witnesses: Visibilities
    parts: NDArray[np.integer]

    @staticmethod
    def of(observation: Observation) -> "Footprint":
        times, hertz, witnesses = np.zeros(0), np.zeros(0), []
        for chunk in observation.chunks():
            times = np.union1d(times, [] if chunk.time_s is None else chunk.time_s)
            own = [observation.frequency_hz] if chunk.frequency_hz is None else chunk.frequency_hz
            hertz = np.union1d(hertz, own)
            witnesses.append(chunk[np.arange(0, len(chunk), 1 + len(chunk) // _WITNESSES)])
        parts = np.repeat(np.arange(len(witnesses)), [len(each) for each in witnesses])
        return Footprint(times, hertz, Visibilities.concatenate(witnesses), parts)
