"""What a cube's planes take from one fit of all its channels: their field, and their gains."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch

from airi_lightning.imaging.calibration.self_calibration import Solved
from airi_lightning.imaging.fitter import SOLVED, Fitter, first_fitted
from airi_lightning.imaging.fitting.first_fit import FirstFit
from airi_lightning.imaging.resources import full_precision
from airi_lightning.imaging.settings import ImagingSettings
from airi_lightning.samples.averaging import SMEARING, in_wider_channels
from airi_lightning.samples.records import Observation


def _fit_of_all_channels(
    observation: Observation, settings: ImagingSettings, widens: bool
) -> tuple[Fitter, FirstFit]:
    """On the grid that the `settings` give, in channels as wide as that allows."""
    lowest = (observation.provenance.band_hz or [observation.frequency_hz])[0]
    share = SMEARING / np.max(settings.size or 1)
    wider = observation.mapped(partial(in_wider_channels, lowest, share))
    plain = replace(settings, bands=None, weighting="natural", taper=None)
    return first_fitted(wider, plain, widens)


@torch.no_grad()
@full_precision()
def common_shape(observation: Observation, settings: ImagingSettings) -> tuple[int, int]:
    """The `settings`' own, or a wider one if that cuts a source that all channels show together."""
    return _fit_of_all_channels(observation, settings, widens=True)[1].problem.grid.shape


@torch.no_grad()
@full_precision()
def common_gains(observation: Observation, settings: ImagingSettings) -> Solved | None:
    """Those that all the channels share. A line would pass for any others, or for interference."""
    if not SOLVED.get(settings.self_cal) or not observation.antennas:
        return None
    fitter, first = _fit_of_all_channels(observation, settings, widens=False)
    found = fitter.self_calibrate(first, across_band=False)
    if not (found and found.calibration.gains):
        return None
    return found._replace(calibration=replace(found.calibration, noise_factors=None, flagged=None))
