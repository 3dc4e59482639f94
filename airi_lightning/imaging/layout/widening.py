"""A default field whose edge cuts through a bright source is too small.

Such a source is neither an image nor an outlier, and the sidelobes of what is cut off stay.
"""

import torch
from torch import Tensor

from airi_lightning.geometry.grids import ImageGrid
from airi_lightning.imaging.fitting.first_fit import FirstFit
from airi_lightning.imaging.layout.survey import round_side

_RIM = 2  # Pixels.
_AT_THE_EDGE = 30.0  # Times the residual's rms. Wrong gains put less there.
_BRIGHT = 0.01  # Of the dirty image's peak.
_WIDER = 1.25


def rim_of(image: Tensor) -> Tensor:
    """With all but its outermost pixels at 0."""
    rim = image.clone()
    rim[_RIM:-_RIM, _RIM:-_RIM] = 0
    return rim


def is_cut(first: FirstFit) -> bool:
    problem, measured = first.problem, first.problem.measurement
    points = torch.from_numpy(measured.points.image(problem.grid.shape)).to(first.model)
    if not (rim := rim_of(first.model + points)).any():
        return False
    left, peak = first.residual.square().mean().sqrt(), measured.whole.dirty.max()
    return bool(problem.convolution(rim).max() > max(_AT_THE_EDGE * left, _BRIGHT * peak))


def widened(grid: ImageGrid) -> ImageGrid | None:
    """None if its corners would pass the horizon."""
    rows, columns = (round_side(_WIDER * side) for side in grid.shape)
    return (
        ImageGrid((rows, columns), grid.cell_rad)
        if max(rows, columns) * grid.cell_rad < 1
        else None
    )
