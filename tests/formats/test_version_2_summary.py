"""Version 2 of `airi-summary`, a mosaic with outliers, and version 1 of `airi-manifest`."""

import numpy as np
import pytest
from point_skies import Source, baselines_m, direct_sum, observed
from support import unpack_stored

tables = pytest.importorskip("casacore.tables")


def test_each_pointing_gets_the_outlier_that_it_saw(airi):
    unpack_stored("version-2-summary")
    sky, fields = [Source(0.21, -0.13, 1.0), Source(1.63, 0.1, 60.0)], [(0, 0), (0.4, 0.1)]
    done = airi("predict", "mosaic", observed(sky, fields, uvw_m=baselines_m(50)))
    assert done.status == 0, done.err
    exact = np.vstack([direct_sum(sky, field, baselines_m(50), np.ones(1)) for field in fields])
    with tables.table("data.ms", ack=False) as table:
        assert np.abs(table.getcol("MODEL_DATA")[..., 0] - exact).max() < 0.02
