"""The guided denoiser: the compact one, told what the fast solver knows, with its own schedule.

Besides the image it takes a map of the noise level, the solver's last image and dual variable, and
how far σ has yet to fall. It may keep or extrapolate the last image, and proposes where the next
data step should be longer. It is told nothing of the array, and like the compact one it paints no
structure: a term that did would grow stripes where the data leave the image free.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from airi_lightning.networks.compact import CHANGE_LIMIT, CompactDenoiser, asinh, padded

# Where training starts the `Schedule`. Numbers that fix its cost would only rise, so are left out.
_SCHEDULE = {
    **{"first_sigma": 26.0, "last_sigma": 1.1, "sidelobes": 0.05, "sigma_bend": 1.0},
    **{"first_step": 300.0, "last_step": 1.6, "step_bend": 1.0, "memory": 0.99},
    **{"first_cap": 400.0, "last_cap": 50.0, "knee": 5.0, "noise_power": 0.4},
    **{"first_flux_penalty": 0.2, "last_flux_penalty": 0.2},
}
# Gradients on small patches favour too long a data step for whole images, so these are not learned.
_FIXED = ("last_step", "last_sigma", "first_cap", "last_cap")
_HEAD_RATE = 0.25  # Their errors add up over the stages, so they learn more slowly.
_SCHEDULE_RATE = 8.0  # Few, and far from their best at first, so they learn faster than the rest.


class GuidedDenoiser(CompactDenoiser):
    """Given one plane it is a plain denoiser. Given a `PriorInput` it is the solver's `Prior`."""

    optional_weights = ("guidance.", "corrections.", "log_schedule")

    def __init__(self, width: int = 32, blocks: int = 1) -> None:
        super().__init__(width, blocks)
        self.guidance = nn.Conv2d(18, width, 1, bias=False)
        self.corrections = nn.Conv2d(width, 8, 1)
        for weight in (*self.guidance.parameters(), *self.corrections.parameters()):
            nn.init.zeros_(weight)
        self.log_schedule = nn.Parameter(torch.tensor([*_SCHEDULE.values()]).log() / _SCHEDULE_RATE)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def schedule(self) -> dict[str, Any]:
        """The learned fields of a `Schedule`."""
        numbers = zip(_SCHEDULE, (_SCHEDULE_RATE * self.log_schedule).exp(), strict=True)
        return {name: number.detach() if name in _FIXED else number for name, number in numbers}

    def forward(self, noisy: Tensor, clip: bool = True) -> Tensor:
        if noisy.shape[1] == 1:
            return super().forward(noisy, clip)
        rows, columns = noisy.shape[-2:]
        z, previous, dual, log_noise, to_fall = padded(noisy).split(1, 1)
        level = log_noise.exp()
        news = z - previous
        pixels = torch.cat([asinh(torch.cat([previous, dual, news], 1).div_(level)), log_noise], 1)
        falling = to_fall[..., ::2, ::2].tanh()
        known = torch.cat(
            [functional.pixel_unshuffle(pixels, 2), falling, torch.ones_like(falling)], 1
        )
        context = self.guidance(known.contiguous(memory_format=torch.channels_last))
        noise, features = self._noise(z, log_noise, context)
        heads = functional.pixel_shuffle(_HEAD_RATE * self.corrections(features).to(z.dtype), 2)
        inertia, proposal = heads.split(1, 1)
        limit = CHANGE_LIMIT * level
        moved = (news - noise).clamp(-limit, limit)
        clean = z - noise + inertia.tanh() * moved
        both = torch.cat([clean.relu() if clip else clean, proposal.tanh()], 1)
        return both[..., :rows, :columns]
