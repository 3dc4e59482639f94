import math

import numpy as np
import pytest
from astropy.io import fits
from point_skies import CENTRE, DISH_M, REFERENCE_HZ, WIDTH, airy

from airi_lightning import AiriError
from airi_lightning.instrument.pointings import Pointing
from airi_lightning.instrument.primary_beams import ImagedBeam, dish_beam, radius_rad
from airi_lightning.io.images.beam_images import read_beam_image, write_beam_image


def test_a_dish_has_the_airy_pattern():
    radii = np.linspace(0, 4, 50)
    power = dish_beam(Pointing(CENTRE, DISH_M), 1e10)(
        0.6 * radii * WIDTH, 0.8 * radii * WIDTH, 1.3e10
    )
    np.testing.assert_allclose(power, airy(radii, 1.3), atol=1e-6)


@pytest.mark.parametrize(
    ("telescope", "dish_m", "hertz", "arcmin"),
    [
        ("EVLA", None, 1e9, 42.4),  # 1.029 λ/D
        ("GMRT", 45.0, 375e6, 78.9),
        ("GMRT", None, 700e6, 40.3),
        ("uGMRT", 45.0, 1250e6, 25.3),
        ("WSRT", 25.0, 1.4e9, 120 * math.degrees(math.acos(0.5 ** (1 / 6))) / 67.2 / 1.4),
        ("ATCA", 22.0, 2.1e9, 24.5),
        ("ASKAP", 12.0, 1e9, 60 * math.degrees(1.09 * 0.2998 / 12)),
        ("ALMA", 12.0, 1e11, 0.99),
        ("MeerKAT", 13.5, 1.4e9, 61.2),  # The means of katbeam's four widths.
        ("MeerKAT", 13.5, 0.7e9, 126.7),
    ],
)
def test_a_telescopes_half_power_width(telescope, dish_m, hertz, arcmin):
    beam = dish_beam(Pointing(CENTRE, dish_m, telescope), hertz)
    assert 120 * math.degrees(radius_rad(beam, hertz, 0.5)) == pytest.approx(arcmin, rel=0.01)


@pytest.mark.parametrize(
    ("hertz", "published"),
    [
        (246e6, [1, -1.130e-3, 5.04e-7, -1.02e-10, 0.77e-14]),
        (344e6, [1, -0.974e-3, 4.09e-7, -0.76e-10, 0.53e-14]),
        (470e6, [1, -1.010e-3, 4.85e-7, -1.07e-10, 0.86e-14]),
    ],
)
def test_the_vla_has_its_measured_wings_in_p_band(hertz, published):
    beam, arcmin_ghz = dish_beam(Pointing(CENTRE, 25.0, "EVLA"), hertz), np.linspace(0, 45, 10)
    radii = np.radians(arcmin_ghz / 60) * 1e9 / hertz
    expected = np.polynomial.polynomial.polyval(arcmin_ghz**2, published)
    assert beam(0.6 * radii, 0.8 * radii, hertz) == pytest.approx(expected, rel=0.01)
    assert radii[-1] < radius_rad(beam, hertz, 0.01) < 2 * radii[-1]


@pytest.mark.parametrize(("telescope", "dish_m"), [("LOFAR", 31.0), ("", 2.0), ("new", None)])
def test_stations_dipoles_and_unknown_dishes_have_no_beam(telescope, dish_m):
    assert dish_beam(Pointing(CENTRE, dish_m, telescope), 1.5e8) is None


def lopsided(east, north, ratio):
    return np.exp(-(((east - 0.1 * north) ** 2 + 2 * north**2) * (ratio / WIDTH) ** 2)) * (
        1 + 0.1 * np.tanh(east * ratio / WIDTH)
    )


def beam_file(ratios, scale=1.0, **cards):
    cell = WIDTH / 25
    east, north = -(np.arange(131) - 70) * cell, (np.arange(101)[:, None] - 45) * cell
    header = {
        "CRPIX1": 71,
        "CRPIX2": 46,
        "CDELT1": -math.degrees(cell),
        "CDELT2": math.degrees(cell),
    }
    header |= {"CTYPE3": "FREQ", "CUNIT3": "GHz", "CRPIX3": 1, "CRVAL3": 10 * ratios[0]}
    header |= {"CDELT3": 10 * (ratios[-1] - ratios[0]) or 1, **cards}
    planes = scale * np.array([lopsided(east, north, ratio) for ratio in ratios])
    fits.writeto("beam.fits", planes, fits.Header({k: v for k, v in header.items() if v}))
    return "beam.fits"


@pytest.mark.parametrize("ratios", [[1.0], [1.2, 0.9]])
def test_a_beam_image_keeps_its_orientation_and_scales_with_wavelength(ratios, rng, tmp_path):
    write_beam_image(tmp_path / "copy.fits", read_beam_image(beam_file(ratios)))
    (east, north), ratio = rng.uniform(-WIDTH, WIDTH, (2, 99)), rng.uniform(0.7, 1.3, 99)
    for name in ("beam.fits", "copy.fits"):
        power = ImagedBeam(read_beam_image(name))(east, north, ratio * REFERENCE_HZ)
        np.testing.assert_allclose(power, lopsided(east, north, ratio), atol=3e-3)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"scale": 100}, "peaks at 1"),
        ({"CTYPE3": "TIME"}, "is TIME"),
        ({"CDELT1": None}, "no size"),
    ],
)
def test_an_image_that_is_no_beam_is_refused(changes, cause):
    with pytest.raises(AiriError, match=cause):
        read_beam_image(beam_file([1.0, 1.1], **changes))
