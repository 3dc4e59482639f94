"""The paper's forward-backward iteration, and the random symmetries around its denoiser."""

import random
from collections.abc import Iterator

from torch import Tensor

from airi_lightning.solvers.linear import Map
from airi_lightning.solvers.metric_admm import Denoise

STEP = 1.98  # In units of 1/L.
INERTIA = 0.9  # Makes an iteration worth about ten.
FLUX_WEIGHT = 0.5  # The ℓ1 weight where the array is wholly blind, over the dirty image's noise.


def forward_backward(
    gradient: Map, prior: Map, x: Tensor, step: float, inertia: float = 0.0
) -> Iterator[Tensor]:
    """Yield x ← prior(x − γ∇f(x)): Algorithm 3 with a denoiser, Algorithm 1 with a proximal step.

    Needs step < 2/L. Polyak's `inertia` repeats that share of the last move; fixed points stay.
    """
    previous = x
    while True:
        image = prior(x - step * gradient(x))
        yield image
        x, previous = image + inertia * (x - previous) if inertia else image, x


def with_random_flips(denoise: Denoise, seed: int = 0) -> Denoise:
    """Flip or turn the image before each call and undo it after. Eight calls use all eight ways."""
    rng = random.Random(seed)
    pending: list[int] = []

    def flipped(image: Tensor, sigma: float) -> Tensor:
        if not pending:
            pending.extend(rng.sample(range(8), 8))
        way = pending.pop()
        axes = [axis for axis, bit in ((-1, 1), (-2, 2)) if way & bit]
        if way & 4:
            return denoise(image.flip(axes).mT.contiguous(), sigma).mT.flip(axes).contiguous()
        return denoise(image.flip(axes), sigma).flip(axes)

    return flipped
