"""Gains as written, and as LoSoTo 2.7 smoothed them. Never regenerate the archive: add another."""

import numpy as np
import pytest
from support import unpack_stored

from airi_lightning.io.h5parm import read_calibration, read_footprint


def test_gains_weights_and_flags_open_whole():
    unpack_stored("version-1-gains")
    whole, bare = read_calibration("gains.h5"), read_calibration("flags.h5")
    expected = np.arange(48).reshape(3, 2, 2, 4) * (0.01 - 0.1j)
    assert whole.gains.logarithms == pytest.approx(expected)
    assert (whole.gains.times_s - 58849 * 86400).tolist() == [0, 1200, 2400]
    assert np.argwhere(~whole.gains.measured).tolist() == [[1, 2]]
    assert bare.gains is None
    for each in whole, bare:
        assert each.antennas == ("A000", "A001", "A002", "A003")
        assert each.correlations == ("XX", "YY")
        assert np.argwhere(each.noise_factors == 4).tolist() == [[0, 1], [1, 0]]
        assert (each.flagged.antenna1.tolist(), each.flagged.antenna2.tolist()) == ([0], [3])
    times, hertz, witnesses, parts = read_footprint("gains.h5")
    assert (len(times), len(witnesses), parts.max()) == (3, 36, 0)
    assert hertz == pytest.approx([974_308_193, 1_024_308_193])


def test_what_losoto_changed_is_read():
    unpack_stored("version-1-gains")
    smoothed = read_calibration("smoothed.h5").gains.logarithms[0, 0, 0, 1]
    assert np.exp(smoothed.real) == pytest.approx(np.exp([0.01, 0.17]).mean())
