"""A smooth image as a sum of quadratic B-splines, on grids that halve from level to level."""

import torch
from torch import Tensor
from torch.nn import functional

Shape = tuple[int, ...]
_COARSEST = 4


def _refined(x: Tensor, shape: Shape) -> Tensor:
    for axis, size in enumerate(shape):
        before, after = (x.narrow(axis, start, x.shape[axis] - 1) for start in (0, 1))
        pairs = torch.stack([before.lerp(after, 0.25), before.lerp(after, 0.75)], axis + 1)
        x = pairs.flatten(axis, axis + 1).narrow(axis, 0, size)
    return x


def _gathered(x: Tensor, shape: Shape) -> Tensor:
    """The adjoint of `_refined`."""
    x = functional.pad(x, (2, 2 * shape[1] - x.shape[1], 2, 2 * shape[0] - x.shape[0]))
    x = (x[:-2:2] + x[3::2]).lerp_(x[1:-1:2] + x[2::2], 0.75)
    return (x[:, :-2:2] + x[:, 3::2]).lerp_(x[:, 1:-1:2] + x[:, 2::2], 0.75)


class Pyramid:
    """Each level's splines add up to 1 at every pixel. The first level is the pixels themselves."""

    def __init__(self, shape: Shape) -> None:
        self.shapes = [tuple(shape)]
        while max(self.shapes[-1]) > _COARSEST:
            self.shapes.append(tuple((n + 1) // 2 + 1 for n in self.shapes[-1]))
        self.sizes = [rows * columns for rows, columns in self.shapes]

    def image(self, levels: list[Tensor]) -> Tensor:
        """From each level's flat coefficients."""
        x = levels[-1].view(self.shapes[-1])
        for level, shape in zip(levels[-2::-1], self.shapes[-2::-1], strict=True):
            x = _refined(x, shape) + level.view(shape)
        return x

    def levels(self, image: Tensor) -> list[Tensor]:
        """The adjoint of `image`."""
        found = [image]
        for shape in self.shapes[1:]:
            found.append(_gathered(found[-1], shape))
        return [level.flatten() for level in found]
