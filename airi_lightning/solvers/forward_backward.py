"""The paper's forward-backward iteration, and the random symmetries around its denoiser."""

import random
from collections.abc import Iterator

from torch import Tensor

from airi_lightning.solvers.linear import Map
from airi_lightning.solvers.metric_admm import Denoise

STEP = 1.98  # In units of 1/L.
INERTIA = 0.95  # Makes an iteration worth twelve.
FLUX_WEIGHT = 0.5  # The ℓ1 weight where the array is wholly blind, over the dirty image's noise.


def relaxation(inertia: float) -> float:
    """The share of each move that is taken: a tenth under what is stable, and 1 without inertia."""
    return (1 + inertia) / (1 + 2 * inertia) * (1 - 0.1 * inertia)


def forward_backward(
    gradient: Map, prior: Map, x: Tensor, step: float, inertia: float = 0.0
) -> Iterator[Tensor]:
    """Yield x ← prior(x − γ∇f(x)): Algorithm 3 with a denoiser, Algorithm 1 with a proximal step.

    Needs step < 2/L. `inertia` is Nesterov's, and keeps the fixed points. Polyak's, which does not
    look ahead, can cycle for ever around a bright source.
    """
    previous = x
    while True:
        ahead = x.lerp(previous, -inertia) if inertia else x
        yield (image := prior(ahead - step * gradient(ahead)))
        x, previous = ahead.lerp(image, relaxation(inertia)) if inertia else image, x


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
