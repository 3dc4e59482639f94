"""The fast solver's numbers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from airi_lightning.errors import AiriError
from airi_lightning.validation import integer, positive

_MOST_STAGES = 160


class Stage(NamedTuple):
    """One pass of the fast solver. See `Schedule` for the units."""

    sigma: Any
    step: Any
    cap: Any
    flux_penalty: Any


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """How the fast solver goes from a strong denoiser and long steps to the noise level.

    Each `first_` value falls geometrically to its `last_` one. σ is in units of the noise on a
    patch's best measured modes, and the step in units of the inverse of their gain.

    - `first_sigma` rises to `sidelobes` times the first image's peak, if that is more: the
      denoiser would keep brighter sidelobes as sources.
    - A pixel's step is longer by a factor of 1 + (its brightness over `knee`·σ), up to the `cap`.
      Its noise is that factor to the `noise_power`.
    - `flux_penalty` is taken from empty pixels at each stage, in units of σ, in proportion to how
      blind the array is to broad emission. Nothing else stops such emission from filling the field.
    - `polish_step` is that of one more data step, after the last denoiser call.
    - `memory` is the share of the dual variable that a stage hands on.
    - `step_bend` and `sigma_bend` are powers of the progress; above 1, the fall comes later.
    - σ falls in `stages_per_decade` stages a decade.
    - A data step takes up to `cg_steps` conjugate gradients, until they change it by under
      `cg_error`·σ. Gaps in the coverage need the most, and a half-solved step fills them with flux.
    """

    first_sigma: float = 26.0
    last_sigma: float = 1.1
    sidelobes: float = 0.05
    first_step: float = 300.0
    last_step: float = 2.5
    polish_step: float = 0.03
    first_cap: float = 100.0
    last_cap: float = 30.0
    knee: float = 5.0
    noise_power: float = 0.4
    first_flux_penalty: float = 0.2
    last_flux_penalty: float = 0.2
    memory: float = 0.99
    step_bend: float = 1.0
    sigma_bend: float = 1.0
    stages_per_decade: float = 14.0
    cg_steps: int = 32
    cg_error: float = 0.03

    def __post_init__(self) -> None:
        for field in fields(self):
            value, name = getattr(self, field.name), f"schedule.{field.name}"
            if not isinstance(value, Tensor):  # As it is while it is learned.
                check = integer(1, 1000) if field.name == "cg_steps" else positive(1e9)
                object.__setattr__(self, field.name, check(name, value))

    def changed(self, changes: Mapping[str, Any]) -> "Schedule":
        """A copy with the named fields replaced."""
        names = [field.name for field in fields(self)]
        if unknown := [name for name in changes if name not in names]:
            raise AiriError(f"a schedule has no {unknown[0]}; it has {', '.join(names)}")
        return replace(self, **changes)

    def _starting_sigma(self, peak: float) -> Any:
        return max(self.first_sigma, self.sidelobes * peak)

    def length(self, peak: float) -> int:
        """The stages that σ takes to fall, when the first image has this peak."""
        decades = math.log10(torch.as_tensor(self._starting_sigma(peak) / self.last_sigma).item())
        return min(max(round(self.stages_per_decade * decades), 2), _MOST_STAGES)

    def stage(self, progress: float, peak: float) -> Stage:
        """The numbers at a `progress` from 0 to 1."""

        def between(first: Any, last: Any, bend: Any = 1.0) -> Any:
            return first * (last / first) ** (progress**bend if progress else 0.0)

        return Stage(
            between(self._starting_sigma(peak), self.last_sigma, self.sigma_bend),
            between(self.first_step, self.last_step, self.step_bend),
            between(self.first_cap, self.last_cap),
            between(self.first_flux_penalty, self.last_flux_penalty),
        )
