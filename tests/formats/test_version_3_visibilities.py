"""Times, antennas, lines and unlike dishes. Never regenerate the archive: add another."""

import numpy as np
import pytest
from support import unpack_stored

from airi_lightning import read_visibilities


def test_visibilities_keep_their_times_antennas_and_lines():
    unpack_stored("version-3-visibilities")
    observation = read_visibilities("labelled.h5")
    data, known = observation.load(), observation.provenance
    assert observation.antennas == ("A000", "A001", "A002", "A003")
    assert data.antenna1[::2].tolist() == [0, 0, 0, 1, 1, 2] * 2
    assert data.antenna2[::2].tolist() == [1, 2, 3, 2, 3, 3] * 2
    assert (data.time_s - 58849 * 86400).tolist() == [0] * 12 + [1800] * 12
    assert (known.spectral_frame, known.rest_frequency_hz) == ("LSRK", 1.42e9)
    assert [(p.dish_m, p.other_dish_m) for p in observation.pointings] == [(25, 12)]
    assert np.abs(data.values_jy).sum() == pytest.approx(24.129283)
