import math
import re
from argparse import ArgumentTypeError
from contextlib import suppress
from datetime import datetime

import pytest
from astropy import units
from hypothesis import given
from hypothesis import strategies as st

from airi_lightning.cli import quantities
from airi_lightning.geometry.grids import ARCSEC, Beam

VALUES = st.floats(1e-6, 1e6)


@given(VALUES, st.sampled_from(["uas", "mas", "arcsec", "arcmin", "deg", "rad"]))
def test_angles_agree_with_astropy_and_read_back(value, unit):
    radians = quantities.angle(f"{value!r}{unit}")
    assert radians == pytest.approx(units.Quantity(value, unit).to_value("rad"), rel=1e-12, abs=0)
    assert quantities.angle(quantities.format_angle(radians)) / radians == pytest.approx(
        1, abs=5e-3
    )


@given(VALUES, st.sampled_from(["Hz", "kHz", "MHz", "GHz", "THz"]))
def test_frequencies_agree_with_astropy(value, unit):
    exact = units.Quantity(value, unit).to_value("Hz")
    assert quantities.frequency(f"{value!r} {unit}") == pytest.approx(exact)


@given(st.lists(st.sampled_from([*"0123456789.,:~-ex ", "mas", "klambda", "nan", "1e999", "h"])))
def test_any_text_parses_to_finite_values_or_is_refused(pieces):
    for name in (
        "angle",
        "frequency",
        "size",
        "indices",
        "names",
        "beam",
        "uv_range",
        "time_range",
    ):
        with suppress(ArgumentTypeError):
            parsed = getattr(quantities, name)("".join(pieces))
            assert name == "names" or not {"nan", "inf"} & set(re.findall("[a-z]+", repr(parsed)))


@pytest.mark.parametrize(
    ("parser", "text", "value"),
    [
        ("frequency", "4.536e9", 4.536e9),
        ("size", "640x480", (480, 640)),
        ("indices", "0,3-5", (0, 3, 4, 5)),
        ("names", "ea01, 5", ("ea01", "5")),
        ("uv_range", "10klambda:2Mlambda", (1e4, 2e6)),
        ("uv_range", "0:4Gλ", (0, 4e9)),
        ("uv_range", "500:", (500, None)),
        ("beam", "5asec", Beam(5 * ARCSEC, 5 * ARCSEC, 0)),
        ("beam", "5asec,3asec,-26deg", Beam(5 * ARCSEC, 3 * ARCSEC, math.radians(-26))),
        ("time_range", "10min:2h", (600, 7200)),
        ("time_range", "2017/04/11/02:30:00~", (datetime(2017, 4, 11, 2, 30), None)),
        ("time_range", "0s,2017-04-11T02:30", (0, datetime(2017, 4, 11, 2, 30))),
    ],
)
def test_what_users_type(parser, text, value):
    assert getattr(quantities, parser)(text) == value


@pytest.mark.parametrize(
    ("parser", "text"),
    [
        ("uv_range", "10m:2km"),
        ("uv_range", "10klambda"),
        ("beam", "3mas,5mas,0"),
        ("beam", "5mas,3mas,nan"),
        ("beam", "5mas,3mas,0,0"),
        ("time_range", "10:20"),
        ("time_range", "2017-13-01~"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused(parser, text):
    with pytest.raises(ArgumentTypeError, match="such as"):
        getattr(quantities, parser)(text)
