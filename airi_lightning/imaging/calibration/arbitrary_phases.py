"""First gains for data whose phases say nothing of the sky but through their closure."""

import math
from dataclasses import replace

import numpy as np
import torch

from airi_lightning.errors import AiriError
from airi_lightning.imaging.calibration.gain_fit import GainFit, GainModel
from airi_lightning.imaging.calibration.joint_fit import Pose, fit_jointly
from airi_lightning.imaging.calibration.refinement import GainRefinement
from airi_lightning.imaging.fitting.first_fit import first_fit
from airi_lightning.imaging.layout.survey import projected_lengths
from airi_lightning.instrument.gains import Gains
from airi_lightning.inversion.measurement import Noise
from airi_lightning.inversion.problem import Problem
from airi_lightning.samples.records import Visibilities
from airi_lightning.samples.weighting import natural

_SHORTEST = 0.1  # The share of the samples that gives the source's width.
_REACH, _LEAST_FRINGES = 1.1, 1.5  # The radius that it is held within, in widths and in fringes.


def _radius_rad(samples: Visibilities, flux_jy: float) -> float:
    """From the Gaussian that falls from the total flux as the shortest baselines do."""
    lengths = projected_lengths(samples.uvw_wavelengths)
    short = (lengths > 0) & (lengths <= np.quantile(lengths, _SHORTEST))
    fallen = np.log(flux_jy / np.abs(samples.values_jy[short]).clip(flux_jy / 100, flux_jy))
    width = np.median(np.sqrt(math.log(16) * fallen) / (np.pi * lengths[short]))
    return max(_REACH * float(width), _LEAST_FRINGES / lengths.max())


def first_gains(
    model: GainModel, samples: Visibilities, pose: Pose, flux_jy: float
) -> tuple[Gains, float]:
    """Phases are turned to suit a point, and then fitted with a sky that is held near the centre.

    Nothing else would stop that sky from drifting away, or from falling apart. Also returns the
    thermal noise, which such phases had hidden.
    """
    if not model.terms:
        raise AiriError("a total flux is for self-calibration, which needs times and antennas")
    start = GainFit(model, samples)
    start.align(np.abs(samples.values_jy) + 0j, natural(samples))
    posed = pose(model.observation.holding(replace(samples, values_jy=start.calibrated()[0])))
    thermal = first_fit(posed).problem.measurement.noise.thermal
    measured, grid = replace(posed.measurement, noise=Noise(thermal, thermal)), posed.grid
    offsets = np.indices(grid.shape) - np.array(grid.shape)[:, None, None] // 2
    near = np.hypot(*offsets) * grid.cell_rad < _radius_rad(samples, flux_jy)
    held = Problem.of(measured, torch.from_numpy(near).to(posed.dirty.device), posed.blind)
    fit_jointly(held, GainRefinement(model, samples, measured, ()), 0.0)
    if (gains := model.result()) is None:
        raise AiriError("the source is too faint to solve its phases on; give no total flux")
    return gains, thermal
