"""What the solvers ask of A = Re{Φ†WΦ}, and what the physics provides."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from torch import Tensor

from airi_lightning.geometry.grids import Box


class BroadModes(NamedTuple):
    """Orthonormal profiles along each axis, one to a row, and A between all their products."""

    down: Tensor
    across: Tensor
    gram: Tensor


class Approximation(Protocol):
    """A cheap, symmetric stand-in for A."""

    def __call__(self, x: Tensor) -> Tensor: ...

    @property
    def circulant(self) -> Tensor:
        """The eigenvalues of the nearest circulant matrix, in rfft2's layout."""

    @property
    def broad_modes(self) -> BroadModes | None: ...

    @property
    def approximation(self) -> "Approximation":
        """Itself."""

    def within(self, box: Box) -> "Approximation":
        """Between images of the box's size. Only for one pointing at one frequency."""


class Anchor(NamedTuple):
    """An image whose residual and squared misfit are known, and not only approximately."""

    image: Tensor
    residual: Tensor
    energy: Tensor | float


class Handover(NamedTuple):
    """What one fit's major cycles have found, for the next fit of the same data."""

    anchor: Anchor
    error: float  # The most by which the anchor's residual may be wrong.
    error_share: float  # Of the approximation, on a change of the image.


class Shortcut(NamedTuple):
    """A cheaper major cycle.

    It errs by `error_share` of the approximation's error, and by `accuracy` of its own result.
    """

    apply: Callable[[Tensor], Tensor]
    error_share: float
    accuracy: float = 0.0


class Operator(Protocol):
    """A, in the precision of its argument. An exact convolution is its own `approximation`.

    A costly one may also have a `shortcut`.
    """

    def __call__(self, x: Tensor) -> Tensor: ...

    @property
    def approximation(self) -> Approximation: ...
