"""Any denoiser, made gentle enough for forward-backward.

At that iteration's fixed point, what the denoiser removes is balanced by the data's pull, which in
most Fourier modes is a small share of the step. A denoiser of white noise removes far more, and
its ‖∇Q‖ is far above 1. So the network looks for stronger noise than there is, and only a share of
what it finds is removed. The share falls with the brightness, as a prior's gradient does.
"""

import math

import torch
from torch import Tensor, nn

from airi_lightning.networks.adapter import adapted, bare
from airi_lightning.networks.denoiser import reach_of

# Where training starts. The last two are powers of the brightness.
_START = {"scale": 3.2, "share": 0.1, "threshold": 0.02, "knee": 20.0, "squeeze": 0.5, "fade": 0.4}
_RATE = 4.0  # Few, and far from their best at first, so they learn faster than the network.


class Gentle(nn.Module):
    """Wraps `inner`, any network that removes white noise of standard deviation 1.

    D(z) = relu(z − t − c·s·b⁻ᶠ·N(z·b⁻ᵠ/s)), where N is the noise that `inner` finds and
    b = √(1 + z²/k²). The six numbers are learned. Compressing bright emission lets a small network
    span the dynamic range.
    """

    def __init__(self, inner: nn.Module) -> None:
        super().__init__()
        self.inner, self.reach = bare(inner), reach_of(inner)
        self.log_numbers = nn.Parameter(torch.tensor([*map(math.log, _START.values())]) / _RATE)

    def forward(self, noisy: Tensor, clip: bool = True) -> Tensor:
        scale, share, threshold, knee, squeeze, fade = (_RATE * self.log_numbers).exp().unbind()
        log_brightness = ((noisy / knee) * (noisy / knee) + 1).log() / 2
        seen = noisy * (-squeeze * log_brightness).exp() / scale
        noise = seen - adapted(self.inner)(seen, False)
        clean = noisy - threshold - share * scale * (-fade * log_brightness).exp() * noise
        return clean.relu() if clip else clean
