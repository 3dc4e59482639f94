"""Preconditioned conjugate gradients."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]

_KEPT_NUMBERS = 1 << 25  # In the directions that are remembered, which bounds their memory.


def dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.dot(a.flatten(), b.flatten())


def ratio(numerator: Tensor | float, denominator: Tensor) -> Tensor:
    """Zero once the residual has vanished, without asking the device whether it has."""
    return numerator / torch.where(
        denominator > torch.finfo(denominator.dtype).tiny, denominator, torch.inf
    )


def conjugate_gradient(
    matrix: Map,
    precondition: Map,
    residual: Tensor,
    steps: int,
    enough: float | Tensor = 0.0,
    slight: Tensor | None = None,
) -> tuple[Tensor, Tensor, int]:
    """Approach M⁻¹·residual from zero: the correction, the residual left, and the steps taken.

    It stops once two steps in a row lower the error's squared M-norm by less than `enough`, and
    the last moves no element by more than `slight`. Each direction is made conjugate to the earlier
    ones explicitly. The usual recurrence loses that in single precision, which slows it and makes
    its result chaotic.
    """
    kept = min(steps, max(_KEPT_NUMBERS // residual.numel(), 1))
    directions, images = (residual.new_empty(kept, residual.numel()) for _ in range(2))
    correction, gained = torch.zeros_like(residual), residual.new_full((), torch.inf)
    for step in range(1, steps + 1):
        direction, known = precondition(residual).flatten(), min(step - 1, kept)
        if known:
            direction = direction.addmv(
                directions[:known].T, images[:known].mv(direction), alpha=-1
            )
        direction = direction.view_as(residual)
        image = matrix(direction)
        curvature, slope = dot(direction, image), dot(direction, residual)
        length = ratio(slope, curvature)
        correction.addcmul_(direction, length)
        residual = residual.addcmul(image, -length)
        before, gained = gained, length * slope
        flat = enough and before + gained < enough
        if flat and slight is not None:
            flat = (direction / slight).abs_().max() * length.abs() < 1
        if step == steps or flat:
            break
        directions[(step - 1) % kept] = direction.flatten()
        torch.mul(image.flatten(), ratio(1, curvature), out=images[(step - 1) % kept])
    return correction, residual, step


class _Pullback(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, linear: Map) -> Tensor:
        context.linear = linear
        return torch.zeros_like(x)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return context.linear(gradient), None


def with_gradient_of(value: Tensor, symmetric: Map, x: Tensor) -> Tensor:
    """`value`, differentiated as if it were `symmetric(x)`, which is not run until then."""
    return value + _Pullback.apply(x, symmetric)
