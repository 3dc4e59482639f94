"""The fast solver: a few denoiser calls, each after a strong data step."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from torch import Tensor

DataStep = Callable[[Tensor, float], Tensor]
Denoise = Callable[[Tensor, float], Tensor]

FIRST_STEP, LAST_STEP = 2e4, 30.0
FIRST_NOISE, LAST_NOISE = 0.6, 0.7
SIDELOBES = 0.05
STAGES_PER_DECADE = 16
FALLING_SHARE = 0.9


class Stage(NamedTuple):
    """The data step γ in units of 1/L, and the denoiser's σ in units of ν."""

    step: float
    noise: float


def annealing(peak: float, count: int | None = None, first_step: float = FIRST_STEP) -> list[Stage]:
    """Stages whose step and noise fall geometrically, then hold.

    A step γ = c/L lets through noise of about ν√c. The first σ must also hide the sidelobes of
    the first data step's image, whose `peak` is in units of ν: the denoiser would keep them as
    sources. Without a `count`, there are more stages the further σ has to fall.
    """
    first = Stage(first_step, max(FIRST_NOISE * math.sqrt(FIRST_STEP), SIDELOBES * peak))
    last = Stage(LAST_STEP, LAST_NOISE * math.sqrt(LAST_STEP))
    count = count or min(round(STAGES_PER_DECADE * math.log10(first.noise / last.noise)), 100)
    progress = [min(1, k / (FALLING_SHARE * max(count - 1, 1))) for k in range(count)]
    return [Stage(*(a * (b / a) ** t for a, b in zip(first, last, strict=True))) for t in progress]


def plug_and_play_admm(
    data_step: DataStep, denoise: Denoise, x: Tensor, stages: Sequence[Stage], sparsity: float = 0.0
) -> Iterator[Tensor]:
    """Yield the iterates of ADMM with a denoiser as its prior, one for each stage.

    `data_step(v, c)` minimises f(w) + L‖w − v‖²/2c. The dual variable u holds the noise that the
    denoiser removed, so it is rescaled with σ. `sparsity` adds L·sparsity·Σx to the prior.
    """
    u, previous = x.new_zeros(x.shape), stages[0]
    for stage in stages:
        u = u * (stage.noise / previous.noise)
        noisy = data_step(x - u, stage.step) + u
        x = denoise(noisy - stage.step * sparsity, stage.noise)
        u, previous = noisy - x, stage
        yield x
