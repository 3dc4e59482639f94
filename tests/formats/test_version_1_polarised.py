"""A folder with Q and U, and version 1 of `airi-sources` and `airi-kernels`."""

from pathlib import Path

import pytest
from astropy.table import Table
from support import unpack_stored

from airi_lightning import measure_regions


def test_its_source_is_listed_and_measured():
    unpack_stored("version-1-polarised")
    Path("source.reg").write_text("image; circle(20,13,12)")
    (listed,) = Table.read("polarised/sources.ecsv")
    for found in (listed, *measure_regions("polarised", "source.reg")):
        stokes = [found[key] for key in ("flux_jy", "q_jy", "u_jy")]
        assert stokes == pytest.approx([1, 0.1, -0.2], abs=0.005)
