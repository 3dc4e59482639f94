"""When to stop iterating."""

from torch import Tensor


def relative_change(x: Tensor, previous: Tensor) -> float:
    """‖x − previous‖/‖x‖, and 0 when both are zero."""
    return float((x - previous).norm() / x.norm().clamp_min(1e-30))


class SettledMean:
    """Detects convergence under random flips, which keep single iterates from ever agreeing.

    The jitter averages out over a window and a drift does not, so the means of successive
    windows are compared, and their relative change per iteration is held to the tolerance.
    """

    def __init__(self, tolerance: float, window: int = 50) -> None:
        self.tolerance, self.window = tolerance, window
        self._count = 0
        self._sum: Tensor | None = None
        self._previous: Tensor | None = None

    def __call__(self, x: Tensor) -> bool:
        self._sum = x.double() if self._sum is None else self._sum + x
        self._count += 1
        if self._count % self.window:
            return False
        previous, current = self._previous, self._sum
        self._previous, self._sum = current, None
        if previous is None:
            return False
        return relative_change(current, previous) < self.tolerance * self.window
