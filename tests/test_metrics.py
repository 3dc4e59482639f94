import numpy as np
import pytest
from support import shared

from airi_lightning import AiriError, log_snr, read_sky, snr


def test_a_ten_percent_error_is_twenty_decibels():
    assert snr(np.full(4, 0.9), np.ones(4)) == pytest.approx(20)


def test_log_snr_does_not_depend_on_the_flux_unit(rng):
    truth, estimate = rng.random((2, 8, 8))
    assert log_snr(estimate * 300, truth * 300) == pytest.approx(log_snr(estimate, truth))


def test_noisy_3c353_scores_as_in_the_paper(rng):
    truth = read_sky(shared("images/3c353.fits"))
    noisy = truth + 1e-4 * rng.standard_normal(truth.shape)
    assert (snr(noisy, truth), log_snr(noisy, truth)) == pytest.approx((47.6, 24.1), abs=0.1)


def test_shapes_must_agree():
    with pytest.raises(AiriError, match="cannot score"):
        snr(np.ones((2, 1)), np.ones((2, 2)))
