"""From an observation to a problem that any method can solve."""

import math
import warnings
from dataclasses import replace

from airi_lightning.errors import AiriWarning
from airi_lightning.imaging.first_fit import first_fit
from airi_lightning.imaging.preparation import prepare
from airi_lightning.imaging.resources import choose_device
from airi_lightning.imaging.settings import ImagingSettings
from airi_lightning.physics.problem import Problem, build_problem
from airi_lightning.records import Observation

SPARSITY = (
    1.5  # The ℓ1 weight for sparse arrays, in standard deviations of the dirty image's noise.
)
_WORTH_A_WARNING = 1.5
_AGREEMENT = 1.03


def _calibrated(problem: Problem, settings: ImagingSettings) -> Problem:
    """Adds the noise level, and the start and ℓ1 weight if the array is sparse."""
    claimed = math.sqrt(problem.sums.noise)
    found, sparse, start = first_fit(problem, settings.sparse)
    if max(found, 1 / found) > _WORTH_A_WARNING and isinstance(settings.noise, str):
        used = "the data" if settings.noise == "estimate" else "the weights"
        warnings.warn(
            f"the weights imply a noise of {claimed:.3g} Jy a visibility, but the data scatter "
            f"by {claimed * found:.3g} Jy; going by {used} (see --noise)",
            AiriWarning,
            stacklevel=3,
        )
    if isinstance(settings.noise, str):
        scale = found if settings.noise == "estimate" else 1.0
    else:
        scale = settings.noise / claimed
    # ε lies within a fraction of a percent of the noise, closer than any estimate comes.
    confirmed = settings.noise == "estimate" and max(found, 1 / found) < _AGREEMENT
    problem = replace(problem, noise_scale=scale, bound_scale=1.0 if confirmed else scale)
    details = {
        **problem.details,
        "noise_jy": claimed * scale,
        "noise_from_weights_jy": claimed,
        "noise_from_data_jy": claimed * found,
        "nu": problem.nu,
        "sparse": sparse,
    }
    sparsity = SPARSITY * problem.dirty_noise if sparse else 0.0
    return replace(problem, start=start, sparsity=sparsity, details=details)


def set_up(observation: Observation, settings: ImagingSettings) -> Problem:
    device = choose_device(settings.device)
    observation, grid, weights, _ = prepare(observation, settings)
    return _calibrated(build_problem(observation, grid, weights, settings.w_term, device), settings)
