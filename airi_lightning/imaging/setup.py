"""From an observation to a problem that any method can solve."""

import math
import warnings
from dataclasses import dataclass, replace
from functools import partial

from airi_lightning.errors import AiriError, AiriWarning, require_positive
from airi_lightning.imaging.first_fit import first_fit
from airi_lightning.imaging.resources import choose_device, require_memory
from airi_lightning.imaging.survey import cached, survey, within
from airi_lightning.physics.problem import Problem, build_problem
from airi_lightning.physics.weighting import imaging_weights
from airi_lightning.records import ImageGrid, Observation

SPARSITY = (
    1.5  # The ℓ1 weight for sparse arrays, in standard deviations of the dirty image's noise.
)
_WORTH_A_WARNING = 1.5
_AGREEMENT = 1.03


@dataclass(frozen=True, kw_only=True)
class ImagingSettings:
    """What does not depend on the method. None leaves a choice to the data.

    `size` is a side or (rows, columns). `noise` is "estimate", "weights" to trust the file, or
    the noise of one complex visibility in Jy. `sparse` adds what sparse arrays need.
    """

    size: int | tuple[int, int] | None = None
    cell_rad: float | None = None
    weighting: str = "natural"
    robust: float = 0.0
    noise: str | float = "estimate"
    w_term: bool | None = None
    sparse: bool | None = None
    device: str = "auto"

    def __post_init__(self) -> None:
        require_positive(cell=self.cell_rad)
        if self.noise not in ("estimate", "weights"):
            require_positive(noise=self.noise)  # type: ignore[arg-type]
        if self.size is not None:
            shape = (self.size, self.size) if isinstance(self.size, int) else self.size
            require_memory(ImageGrid(shape, 1.0).shape)


def _representable(observation: Observation, grid: ImageGrid, count: int) -> Observation:
    inside = observation.mapped(partial(within, grid))
    outside = count - sum(map(len, inside.chunks()))
    if outside == count:
        raise AiriError("the cell is too large for every baseline; shrink it")
    if outside:
        message = f"dropped {outside:,} of {count:,} visibilities that this cell is too large for"
        warnings.warn(message, AiriWarning, stacklevel=3)
    return inside if outside else observation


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
    device, observation = choose_device(settings.device), cached(observation)
    extent = survey(observation)
    grid = extent.grid(observation.grid, settings.size, settings.cell_rad)
    require_memory(grid.shape)
    if extent.longest > grid.max_uv_wavelengths * (1 + 1e-10):
        observation = _representable(observation, grid, extent.count)
    weights = imaging_weights(observation, grid, settings.weighting, settings.robust)
    return _calibrated(build_problem(observation, grid, weights, settings.w_term, device), settings)
