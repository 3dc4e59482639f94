"""The fast solver: a few denoiser calls, each after a strong data step."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from torch import Tensor

DataStep = Callable[[Tensor, float], Tensor]
Denoise = Callable[[Tensor, float], Tensor]

FIRST_STEP, LAST_STEP = 2e4, 30.0
FIRST_NOISE, LAST_NOISE = 0.6, 0.7
FALLING_SHARE = 0.9


class Stage(NamedTuple):
    """The data step γ in units of 1/L, and the denoiser's σ in units of ν."""

    step: float
    noise: float


def annealing(count: int, least_first_noise: float = 0.0) -> list[Stage]:
    """Stages whose step and noise fall geometrically, then hold.

    A step γ = c/L lets through noise of about ν√c. The first σ can be raised to
    `least_first_noise`, so that a very bright sky still starts from a coarse image.
    """
    first = Stage(FIRST_STEP, max(FIRST_NOISE * math.sqrt(FIRST_STEP), least_first_noise))
    last = Stage(LAST_STEP, LAST_NOISE * math.sqrt(LAST_STEP))
    progress = [min(1, k / (FALLING_SHARE * max(count - 1, 1))) for k in range(count)]
    return [Stage(*(a * (b / a) ** t for a, b in zip(first, last, strict=True))) for t in progress]


def plug_and_play_admm(
    data_step: DataStep, denoise: Denoise, x: Tensor, stages: Sequence[Stage]
) -> Iterator[Tensor]:
    """Yield the iterates of ADMM with a denoiser as its prior, one for each stage.

    `data_step(v, c)` minimises f(w) + L‖w − v‖²/2c. The dual variable u holds the noise that the
    denoiser removed, so it is rescaled with σ.
    """
    u, previous = x.new_zeros(x.shape), stages[0]
    for stage in stages:
        u = u * (stage.noise / previous.noise)
        noisy = data_step(x - u, stage.step) + u
        x = denoise(noisy, stage.noise)
        u, previous = noisy - x, stage
        yield x
