"""A point keeps its exact place through a model's file, whatever lies under it."""

import numpy as np
import pytest

from airi_lightning.geometry.grids import ImageGrid, Patch
from airi_lightning.imaging.products.stored_skies import parts_listed, stored_points
from airi_lightning.sky.model import Sky
from airi_lightning.sky.points import Points


@pytest.mark.parametrize("under_jy", [-0.2, 0.0, 0.3])
@pytest.mark.parametrize("scale", [1.0, 0.5, 0.0])
def test_a_point_is_scaled_as_its_pixels_are_and_ignores_other_edits(under_jy, scale):
    grid, point = ImageGrid((16, 16), 1e-5), Points(np.array([[5.3, 8.6]]), np.ones(1))
    sky = Sky(np.full(grid.shape, under_jy), Patch.of(grid), None, points=point)
    model = (scale * (sky.pixels + point.image(grid.shape))).astype(np.float32)
    model[10:] = 0
    assert stored_points(parts_listed(sky), model).fluxes_jy == pytest.approx([scale], abs=1e-6)
