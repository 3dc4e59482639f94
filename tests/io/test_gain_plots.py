import numpy as np
import pytest
from PIL import Image, ImageColor

from airi_lightning import Visibilities
from airi_lightning.instrument.gains import Gains
from airi_lightning.io.images.gain_plots import draw_calibration
from airi_lightning.samples.calibration import Calibration

BLUE, ORANGE, GREY, RED = "#2166ac", "#e08214", "#8c96a0", "#b2182b"


def page(logarithms=None):
    """The data rise with uv distance, and the model falls."""
    gains, ramp = None, np.linspace(1, 2, 50)
    if logarithms is not None:
        times, bins, _, count = logarithms.shape
        axes = 5e9 + 60 * np.arange(times), 1e9 + 1e6 * np.arange(bins)
        gains = Gains(*axes, logarithms, np.ones((times, count), bool))
    samples = Visibilities(np.outer(ramp, [1e4, 0, 0]), ramp + 0j, ramp)
    draw_calibration("gains.png", Calibration(("Å",), ("RR", "LL"), 1e9, gains), samples, 3 - ramp)
    with Image.open("gains.png") as picture:
        return np.asarray(picture)


def rise(pixels, colour):
    rows, columns = np.nonzero((pixels == ImageColor.getrgb(colour)).all(-1))
    return -np.corrcoef(rows, columns)[0, 1]


def test_data_and_model_are_drawn_against_uv_distance_even_without_gains():
    amplitudes = page()[42:390]
    assert (rise(amplitudes, GREY), rise(amplitudes, RED)) == pytest.approx((1, -1), abs=0.01)


def test_each_hand_is_drawn_against_time_and_frequency():
    along_time, across_band = np.linspace(0, 0.2, 30)[:, None], np.linspace(0.1, 0, 8)
    pixels = page((along_time + across_band)[..., None, None] * np.array([[1 + 0j], [-1]]))
    in_time, in_band = pixels[664:1016], pixels[1460:1812]
    assert (rise(in_time, BLUE), rise(in_time, ORANGE)) == pytest.approx((1, -1), abs=0.01)
    assert (rise(in_band, BLUE), rise(in_band, ORANGE)) == pytest.approx((-1, 1), abs=0.01)


def test_64_antennas_fit_a_page_even_with_one_time_and_no_change():
    pixels = page(np.zeros((1, 1, 1, 64), complex))
    assert pixels.shape[0] < 1.5 * pixels.shape[1]
    assert (pixels == ImageColor.getrgb(BLUE)).all(-1).sum() == 2 * 64 * 5**2
