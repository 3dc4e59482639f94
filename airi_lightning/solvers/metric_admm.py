"""The fast solver: plug-and-play ADMM in a metric that follows the image.

A uniform step spreads each correction over the field, where sidelobes become sources. A diagonal
metric D, large where the iterate is bright, sends corrections to where the emission is:

    D ← √(D·(1 + min(blur(x)/knee·σ, cap)))       times a factor that the prior may propose
    w ← argmin f(w) + Σ (w − x + u)²/2γD
    x ← denoise(w + u), for noise of σ·D^power    a longer step lets more noise through
    u ← u + w − x
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from airi_lightning.solvers.data_step import DataStep
from airi_lightning.solvers.schedule import Schedule, Stage
from airi_lightning.solvers.windows import embedded, foreseeing, grown

Denoise = Callable[[Tensor, float], Tensor]
# From the planes of `PriorInput` and σ to two planes: the image, and the log of a factor on D.
Prior = Callable[[Tensor, float], Tensor]

_BACK_OFF, _RECOVERY = 0.5, 1.15
_POLISH_STEPS = 6
_HALF_BLIND = 0.1  # The gain on broad emission, over the local gain, that halves the flux penalty.


class PriorInput(NamedTuple):
    """The first three are in units of σ. `to_fall` is the log of σ over its last value."""

    noisy: Tensor
    previous: Tensor
    dual: Tensor
    log_noise: Tensor
    to_fall: Tensor


class Scales(NamedTuple):
    """The units of a `Schedule`, and from 0 to 1 how blind the array is to broad emission.

    `dimness` adds to that where the dishes see little, so that what appears there must be bright.
    """

    noise: float
    gain: float
    blindness: float
    dimness: Tensor | float = 0.0

    @staticmethod
    def of(dirty_noise: float, gain: float, broad_gain: float) -> "Scales":
        """For natural weights, from A's gain on a patch's best modes and on broad emission."""
        return Scales(
            dirty_noise / gain**0.5, gain, 1 / (1 + (broad_gain / gain / _HALF_BLIND) ** 2)
        )


def uniform_prior(denoise: Denoise) -> Prior:
    """Let a denoiser of uniform noise serve, by dividing the image by the map of its noise."""

    def prior(planes: Tensor, sigma: float) -> Tensor:
        given = PriorInput(*planes)
        noise = given.log_noise.exp()
        x = denoise(given.noisy / noise * sigma, sigma) * noise / sigma
        return torch.stack([x, torch.zeros_like(x)])

    return prior


def blur(image: Tensor) -> Tensor:
    """By one pixel, with the binomial filter."""
    (rows, columns), x = image.shape, functional.pad(image, (2, 2, 2, 2))
    x = (x[:rows] + x[4:]).add_(x[1:-3] + x[3:-1], alpha=4).add_(x[2:-2], alpha=6)
    x = (x[:, :columns] + x[:, 4:]).add_(x[:, 1:-3] + x[:, 3:-1], alpha=4).add_(x[:, 2:-2], alpha=6)
    return x / 256


def _number(value: float | Tensor) -> float:
    return value.item() if isinstance(value, Tensor) else value


class MetricAdmm:
    """Each call of `advance` runs one stage, and returns its image.

    The first data step is taken at once: its `peak` says how far σ has to fall. If the data step
    has a box, the prior sees that alone. It grows with what is found, and with what an earlier fit
    found, whose `outline` is in Jy.
    """

    def __init__(
        self,
        data: DataStep,
        prior: Prior,
        schedule: Schedule,
        scales: Scales,
        outline: Tensor | None = None,
    ) -> None:
        self.data, self.prior, self.schedule, self.scales = data, prior, schedule, scales
        self._outline = outline
        self.x = self.dual = self.log_metric = self._proposal = torch.zeros_like(data.dirty).float()
        # σ is not known yet, but the first image is no fainter than the dirty one over the gain.
        least = schedule.stage(0, float(data.dirty.max()) / scales.gain / scales.noise)
        error = schedule.cg_error * _number(least.sigma) * scales.noise
        first = data(
            self.x, data.safe(least.step / scales.gain), schedule.cg_steps, None, error, math.inf
        )
        self.peak = float(first.detach().max()) / scales.noise
        self.data_weight = self._restraint = 1.0
        self._sigma: float | Tensor | None = None

    def slack(self, sigma: float) -> float:
        """The error in the residual that a denoiser at σ takes for noise."""
        return sigma * self.scales.gain**0.5

    def state(self) -> tuple[dict[str, Any], ...]:
        """For `restore`. It copies no image, since none is ever changed in place."""
        return dict(vars(self)), dict(vars(self.data))

    def restore(self, state: tuple[dict[str, Any], ...]) -> None:
        vars(self).update(state[0])
        vars(self.data).update(state[1])

    def _data_step(self, stage: Stage, sigma: float | Tensor) -> Tensor:
        if self._sigma is None:
            return self.data.w.float()
        schedule = self.schedule
        brightness = blur(self.x).relu() / (schedule.knee * sigma)
        wanted = (brightness / stage.cap).clamp_max(1).mul(stage.cap).log1p()
        change = (wanted - self.log_metric) / 2 + self._proposal
        self.log_metric = self.log_metric + change
        # The dual variable holds the noise that was removed, so it falls with σ and with the step.
        self.dual = self.dual * change.clamp_max(0).exp() * (schedule.memory * sigma / self._sigma)
        # A step that conjugate gradients could not finish does harm, so the next is shorter.
        unfinished = self.data.steps_taken == schedule.cg_steps
        self._restraint = min(self._restraint * (_BACK_OFF if unfinished else _RECOVERY), 1)
        step = max(self._restraint * stage.step, min(stage.step, schedule.last_step))
        gamma = self.data.safe(self.data_weight * step / self.scales.gain)
        return self.data(
            self.x - self.dual,
            gamma,
            schedule.cg_steps,
            self.log_metric.exp(),
            schedule.cg_error * _number(sigma),
            self.slack(_number(sigma)),
            self.x,
        )

    def polished(self, x: Tensor) -> Tensor:
        """x after a short data step on its own pixels, which mends only the best measured modes.

        There the data are far more exact than a denoiser, whose errors would show in the residual.
        """
        data = DataStep(self.data.operator.approximation, self.data.dirty, x > 0)
        data.box = self.data.box
        data.w, data.residual = x.double(), self.data.residual_at(x)
        gamma, metric = self.schedule.polish_step / self.scales.gain, self.log_metric.exp()
        return data(x, gamma, _POLISH_STEPS, metric).relu()

    def advance(self, progress: float, noise: float = 1.0, falling: bool = False) -> Tensor:
        """`progress` runs from 0 to 1 along the schedule, and `noise` multiplies its σ.

        At 1 that is at the noise, unless the caller still has it `falling`.
        """
        stage = self.schedule.stage(progress, self.peak / noise)
        sigma = stage.sigma * noise * self.scales.noise
        if self._outline is not None:
            self.data.box = foreseeing(self.data.box, self._outline / sigma, self.x)
        z = self._data_step(stage, sigma) + self.dual
        log_noise = self.schedule.noise_power * self.log_metric
        noisy = z / sigma - stage.flux_penalty * (self.scales.blindness + self.scales.dimness)
        to_fall = (z.new_ones(()) * stage.sigma / self.schedule.last_sigma).log().expand_as(z)
        given = PriorInput(noisy, self.x / sigma, self.dual / sigma, log_noise, to_fall)
        if box := self.data.box:
            part = self.prior(torch.stack([plane[box] for plane in given]), _number(sigma))
            x, self._proposal = embedded(part, box, z.shape)
            residual = self.data.residual.float() / self.slack(_number(sigma))
            self.data.box = grown(box, x, residual, progress == 1 and not falling)
        else:
            x, self._proposal = self.prior(torch.stack(given), _number(sigma))
        self.x = x * sigma if self.data.mask is None else x * sigma * self.data.mask
        self.dual, self._sigma = z - self.x, sigma
        return self.x
