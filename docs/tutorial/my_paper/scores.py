import numpy as np
from torch import Tensor, nn


class Charbonnier(nn.Module):
    """A loss: ℓ1, rounded off within `knee` of zero."""

    def __init__(self, knee: float = 0.1) -> None:
        super().__init__()
        self.knee = knee

    def forward(self, estimate: Tensor, target: Tensor) -> Tensor:
        return ((estimate - target).square() + self.knee**2).sqrt().mean()


def faint_error(estimate: np.ndarray, truth: np.ndarray) -> float:
    """A metric: the rms error where the sky is under a hundredth of its peak."""
    return float(np.sqrt(np.mean((estimate - truth)[truth < 0.01 * truth.max()] ** 2)))
