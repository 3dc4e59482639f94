"""How large a built-in network may be. It is checked before any weight is made."""

from airi_lightning.errors import AiriError
from airi_lightning.validation import integer

MAX_WEIGHTS, MAX_LAYERS = 5 * 10**8, 256
LAYERS = integer(1, MAX_LAYERS)


def require_size(width: int, per_square: int) -> None:
    """`per_square` is about the number of weights over the square of the width."""
    weights = per_square * integer()("network.width", width) ** 2
    if weights > MAX_WEIGHTS:
        raise AiriError(
            f"network.width={width} gives about {weights:.1e} weights at this depth, "
            f"and the limit is {MAX_WEIGHTS:.0e}"
        )
