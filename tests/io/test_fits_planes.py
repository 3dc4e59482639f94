"""Other imagers' FITS models, through `airi predict`."""

import numpy as np
import pytest
from astropy.io import fits
from builders import C, editing, make_ms

CELL_DEG, UVW = 0.05, np.array([30.0, 70.0, 0.0])


def predicted(airi, dec_deg, spectrum=(1.0,), **cards):
    """Of a point 3 pixels east and 2 north, in channels at 5 and 6 waves a metre."""
    image = np.zeros((len(spectrum), 16, 16))
    image[:, 10, 5] = spectrum
    header = {"CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN", "CRPIX1": 9, "CRPIX2": 9}
    header |= {"CRVAL1": 30.0, "CRVAL2": dec_deg, "CDELT1": -CELL_DEG, "CDELT2": CELL_DEG}
    header |= {"BUNIT": "Jy/pixel", "EQUINOX": 2000.0} | cards
    fits.writeto("model.fits", image, fits.Header(header))
    ms = make_ms([{"UVW": UVW}], fields=[("a", *np.radians([30, dec_deg]))])
    done = airi("predict", "model.fits", ms)
    assert done.status == 0, done.err
    with editing(ms) as table:
        fringe = np.exp(2j * np.pi * np.array([5, 6]) * (UVW @ np.radians([3, 2, 0]) * CELL_DEG))
        return table.getcell("MODEL_DATA", 0)[:, 0] / fringe


@pytest.mark.parametrize("dec_deg", [90.0, 89.999, -90.0])
def test_a_model_at_the_pole_is_not_turned(airi, dec_deg):
    assert predicted(airi, dec_deg) == pytest.approx([1, 1], abs=1e-4)


@pytest.mark.parametrize(
    ("kind", "unit", "first", "step"),
    [
        ("VRAD", "M/S", 0, -C / 5),
        ("VRAD", "KM/S", 0, -C / 5e3),
        ("VRAD", "Km/sec", 0, -C / 5e3),
        ("VRAD", "m s^-1", 0, -C / 5),
        ("FREQ", "MHZ", 5 * C / 1e6, C / 1e6),
        ("FREQ-LSR", "ghz", 5 * C / 1e9, C / 1e9),
    ],
)
def test_units_are_read_however_they_are_spelled(airi, kind, unit, first, step):
    axis = {"CTYPE3": kind, "CUNIT3": unit, "CRPIX3": 1, "CRVAL3": first, "CDELT3": step}
    sky = {"CUNIT1": "DEGREES", "CUNIT2": "Deg", "RESTFRQ": 5 * C, "SPECSYS": "LSRK"}
    assert predicted(airi, 20.0, (1, 2), **axis, **sky) == pytest.approx([1, 2], abs=1e-4)
