"""Averaging neighbouring channels."""

from typing import Any

import numpy as np

from airi_lightning.samples.records import Visibilities
from airi_lightning.samples.weighting import natural

_AVERAGED = "uvw_wavelengths", "values_jy", "polarised_jy"

SMEARING = 0.2  # A channel's share of its frequency, times the image's side, that dims by 0.4%.


def in_wider_channels(lowest_hz: float, share: float, chunk: Visibilities) -> Visibilities:
    """Of this `share` of their frequency, within each row of the file."""
    if chunk.frequency_hz is None or chunk.time_s is None:
        return chunk
    bins, columns = np.floor(np.log(chunk.frequency_hz / lowest_hz) / share), chunk.columns()
    labels = [columns[n] for n in ("time_s", "antenna1", "antenna2", "pointing") if n in columns]
    starts = np.r_[0, 1 + np.flatnonzero(np.any([np.diff(c) != 0 for c in (bins, *labels)], 0))]
    total = np.add.reduceat(weights := natural(chunk), starts)
    merged: dict[str, Any] = chunk[starts].columns()
    for name in merged.keys() & _AVERAGED:
        merged[name] = (np.add.reduceat(columns[name].T * weights, starts, -1) / total).T
    merged |= {
        "noise_jy": total**-0.5,
        "frequency_hz": lowest_hz * np.exp(share * (bins[starts] + 0.5)),
    }
    return Visibilities(**merged)
