"""A cheap stand-in for (A + 1/γD)⁻¹, as the sum of three positive parts.

For a mode of gain λ, the inverse is γ/(1 + γλ), which is the same all over the image, plus
γ(D − 1)/(1 + γλ)(1 + γDλ), which matters only where D is large. Each becomes a filter. No filter
knows that emission as wide as the field may go unseen, so the broadest modes are solved exactly.
"""

import torch
from torch import Tensor

from airi_lightning.operators.filters import Filter
from airi_lightning.operators.protocols import Approximation, BroadModes
from airi_lightning.solvers.linear import Map, dot, ratio

# The circulant smooths over gaps in the coverage, and too small an inverse slows conjugate
# gradients more than too large a one. So the first filter takes a shorter step, of at most this.
_SHORTER, _LONGEST = 6.0, 1.0
_TYPICAL_SHARE = 0.3  # Of the typical large D, which the second filter takes for them all.


def _on_broad_modes(modes: BroadModes, stiffness: Tensor) -> Map:
    down, across = modes.down.to(stiffness), modes.across.to(stiffness)
    pairs = [(side[:, None] * side).flatten(0, 1) for side in (down, across)]
    held = pairs[0] @ stiffness.expand(down.shape[1], across.shape[1]) @ pairs[1].T
    held = held.view(len(down), len(down), len(across), len(across)).transpose(1, 2)
    inverse = torch.linalg.inv(modes.gram + held.reshape(modes.gram.shape)).to(stiffness)

    def solve(r: Tensor) -> Tensor:
        amounts = inverse @ (down @ r @ across.T).flatten()
        return down.T @ (amounts.view(len(down), -1) @ across)

    return solve


def preconditioner(
    near: Approximation, gamma: float, metric: Tensor, mask: Tensor | None, like: Tensor
) -> Map:
    """For images of the shape and precision of `like`. `metric` may be one number."""
    gains, (width, pixels) = near.circulant, (like.shape[1], like.numel())
    short = 1 / (_SHORTER / gamma + gains.mean() / _LONGEST)
    common = (short * gains).add_(1).reciprocal_().mul_(gamma / pixels)
    excess = (metric - 1).clamp_min(0)
    typical = _TYPICAL_SHARE * (1 + ratio(dot(excess, excess), excess.sum()))
    everywhere, root = Filter(common, width), excess.sqrt()
    where_bright = Filter(common / (gamma * typical * gains).add_(1), width)
    modes = near.broad_modes if mask is None else None
    broad = modes and _on_broad_modes(modes, (gamma * metric).reciprocal().to(like))
    is_uniform = not metric.dim()

    def apply(r: Tensor) -> Tensor:
        r = r if mask is None else r * mask
        z = everywhere(r)
        if not is_uniform:
            z.addcmul_(where_bright(root * r), root)
        if broad:
            z += broad(r)
        return z if mask is None else z.mul_(mask)

    return apply


def one_filter(
    near: Approximation, gamma: float, metric: Tensor, mask: Tensor | None, like: Tensor
) -> Map:
    """The circulant's own inverse, for a metric of 1.

    It costs less, and a splitting that takes only two steps each time may not settle on the other.
    """
    inverse = Filter(((1 + gamma * near.circulant) * like.numel()).reciprocal(), like.shape[1])
    return inverse if mask is None else lambda r: inverse(r * mask).mul_(mask)
