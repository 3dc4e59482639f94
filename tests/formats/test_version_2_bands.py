"""Channels, pointings, and a cube with absorption. Never regenerate the archive: add another."""

import numpy as np
import pytest
from builders import editing
from support import relative_error, unpack_stored

from airi_lightning import Selection, read_visibilities


@pytest.fixture(autouse=True)
def _unpacked(_in_a_scratch_folder):
    unpack_stored("version-2-bands")


@pytest.mark.parametrize("name", ["mosaic.h5", "mosaic.ms"])
def test_visibilities_keep_their_channels_and_pointings(name):
    observation = read_visibilities(name, Selection(field="all"))
    channels, data = observation.provenance.channels, observation.load()
    assert [(c.frequency_hz, c.width_hz) for c in channels] == [(975e6, 50e6), (1025e6, 50e6)]
    assert [pointing.dish_m for pointing in observation.pointings] == [4000] * 3
    assert np.bincount(data.pointing).tolist() == [702] * 3
    assert np.abs(data.values_jy[data.frequency_hz == 975e6]).sum() == pytest.approx(
        2413.329, rel=1e-5
    )


def test_a_cube_still_predicts_the_data_that_it_was_made_from(airi):
    assert airi("predict", "cube", "mosaic.ms").status == 0
    with editing("mosaic.ms") as table:  # The noise is 0.032 of the data.
        assert relative_error(table.getcol("MODEL_DATA"), table.getcol("DATA")) < 0.035
