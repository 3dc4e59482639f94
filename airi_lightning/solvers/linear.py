"""Preconditioned conjugate gradients."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]


def dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.dot(a.flatten(), b.flatten())


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Zero once the residual has vanished, without asking the device whether it has."""
    return numerator / torch.where(denominator > 0, denominator, torch.inf)


def conjugate_gradient(
    matrix: Map, precondition: Map, residual: Tensor, steps: int, enough: float | Tensor = 0.0
) -> tuple[Tensor, Tensor, int]:
    """Approach M⁻¹·residual from zero: the correction, the residual left, and the steps taken.

    From the third step on, it stops once two in a row lower the error's squared M-norm by less
    than `enough`.
    """
    direction = precondition(residual)
    energy = dot(residual, direction)
    correction, gained = residual.new_zeros(residual.shape), torch.full_like(energy, torch.inf)
    for step in range(1, steps + 1):
        image = matrix(direction)
        length = ratio(energy, dot(direction, image))
        correction.addcmul_(direction, length)
        residual = residual.addcmul(image, -length)
        before, gained = gained, length * energy
        if step == steps or (step > 2 and enough and before + gained < enough):
            break
        search = precondition(residual)
        previous, energy = energy, dot(residual, search)
        direction = search.addcmul_(direction, ratio(energy, previous))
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
