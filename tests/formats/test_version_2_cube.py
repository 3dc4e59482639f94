"""Version 2 of `airi-cube`, which names the continuum that was subtracted."""

import numpy as np
import pytest
from point_skies import Source, baselines_m, direct_sum, observed
from support import unpack_stored

tables = pytest.importorskip("casacore.tables")


def test_the_continuum_is_predicted_with_the_planes(airi):
    unpack_stored("version-2-cube")
    sky, uvw_m = [Source(0.21, -0.13, 1.0)], baselines_m(50)
    done = airi("predict", "cube", observed(sky, uvw_m=uvw_m, beam=None))
    assert done.status == 0, done.err
    exact = direct_sum(sky, (0, 0), uvw_m, np.ones(1), None)
    with tables.table("data.ms", ack=False) as table:
        assert np.abs(table.getcol("MODEL_DATA")[..., 0] - exact).max() < 0.02
