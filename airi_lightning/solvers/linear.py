"""Preconditioned conjugate gradients."""

from collections.abc import Callable

from torch import Tensor

Map = Callable[[Tensor], Tensor]


def _ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Zero once the residual has vanished, without asking the device whether it has."""
    return (numerator / denominator).nan_to_num_(0, 0, 0)


def conjugate_gradient(
    matrix: Map,
    precondition: Map,
    residual: Tensor,
    steps: int,
    rounds: int = 1,
    tolerance: float = 0.0,
) -> tuple[Tensor, Tensor]:
    """Approach M⁻¹·residual from zero. Returns that correction, and the residual that is left.

    It takes up to `rounds` of `steps`, and stops after one that leaves an rms under `tolerance`.
    """
    direction = precondition(residual)
    energy = (residual * direction).sum()
    correction = residual.new_zeros(residual.shape)
    for step in range(1, steps * rounds + 1):
        image = matrix(direction)
        length = _ratio(energy, (direction * image).sum())
        correction.addcmul_(direction, length)
        residual = residual.addcmul(image, -length)
        if step == steps * rounds or (not step % steps and residual.square().mean() < tolerance**2):
            break
        search = precondition(residual)
        previous, energy = energy, (residual * search).sum()
        direction = search.addcmul_(direction, _ratio(energy, previous))
    return correction, residual
