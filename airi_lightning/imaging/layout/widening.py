"""A default field whose edge cuts through a bright source is too small.

Such a source is neither an image nor an outlier, and the sidelobes of what is cut off stay.
"""

import torch

from airi_lightning.geometry.grids import ImageGrid
from airi_lightning.imaging.fitting.first_fit import FirstFit
from airi_lightning.imaging.layout.survey import round_side

_RIM = 2  # Pixels.
_AT_THE_EDGE = 10.0  # Times the residual's rms.
_SPOILT = 1.25  # That rms, over the noise's or over a wider field's.
_WIDER = 1.25


def _left(first: FirstFit) -> float:
    return float(first.residual.square().mean().sqrt())


def wider_grid(first: FirstFit) -> ImageGrid | None:
    """One to try, if emission at the edge may be what this fit's residual comes from."""
    problem, grid = first.problem, first.problem.grid
    if _left(first) < _SPOILT * problem.measurement.thermal_dirty_noise:
        return None
    rim = first.model + torch.from_numpy(problem.measurement.points.image(grid.shape)).to(
        first.model
    )
    rim[_RIM:-_RIM, _RIM:-_RIM] = 0
    rows, columns = (round_side(_WIDER * side) for side in grid.shape)
    is_cut = float(problem.convolution(rim).max()) > _AT_THE_EDGE * _left(first)
    has_room = max(rows, columns) * grid.cell_rad < 1
    return ImageGrid((rows, columns), grid.cell_rad) if is_cut and has_room else None


def is_mended(narrow: FirstFit, wide: FirstFit) -> bool:
    return _SPOILT * _left(wide) < _left(narrow)
