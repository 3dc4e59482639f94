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


class AllChannels:
    """On the grid that the `settings` give, unless it `widens` and that cuts a source."""

    def __init__(self, observation: Observation, settings: ImagingSettings, widens: bool) -> None:
        self._observation, self.settings = observation, settings
        self._fitted: tuple[Fitter, FirstFit] | None = None
        if widens:
            fitted = self._fit(widens=True)
            self.settings = replace(settings, size=fitted[1].problem.grid.shape)
            self._fitted = fitted if self.settings.size == settings.size else None

    @torch.no_grad()
    @full_precision()
    def _fit(self, widens: bool) -> tuple[Fitter, FirstFit]:
        """In channels as wide as the grid allows."""
        data = self._observation
        lowest = (data.provenance.band_hz or [data.frequency_hz])[0]
        share = SMEARING / np.max(self.settings.size or 1)
        plain = replace(self.settings, bands=None, weighting="natural", taper=None)
        return first_fitted(data.mapped(partial(in_wider_channels, lowest, share)), plain, widens)

    @torch.no_grad()
    @full_precision()
    def gains(self) -> Solved | None:
        """Those that the channels share. A line would pass for any others, or for interference."""
        fitted, self._fitted = self._fitted, None  # The planes need its memory.
        if not SOLVED.get(self.settings.self_cal) or not self._observation.antennas:
            return None
        fitter, first = fitted or self._fit(widens=False)
        found = fitter.self_calibrate(first, across_band=False)
        if not (found and found.calibration.gains):
            return None
        calibration = replace(found.calibration, noise_factors=None, flagged=None)
        return found._replace(calibration=calibration)
