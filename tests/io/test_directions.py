"""Phase centres: their frames, moving targets, and joining files. casacore is the reference."""

import numpy as np
import pytest
from builders import MJD, SITE, editing, make_ms, put

from airi_lightning import ARCSEC, AiriWarning, read_visibilities

tables = pytest.importorskip("casacore.tables")
measures = pytest.importorskip("casacore.measures").measures
quantity = pytest.importorskip("casacore.quanta").quantity


def converted(ra, dec, source, target):
    converter = measures()
    converter.do_frame(converter.epoch("UTC", quantity(float(MJD), "d")))
    converter.do_frame(converter.position("ITRF", *(f"{x}m" for x in SITE)))
    found = converter.measure(converter.direction(source, f"{ra}rad", f"{dec}rad"), target)
    return found["m0"]["value"], found["m1"]["value"]


def cosines(point, centre):
    across = point[0] - centre[0]
    north = np.sin(point[1]) * np.cos(centre[1])
    north -= np.cos(point[1]) * np.sin(centre[1]) * np.cos(across)
    return np.array([np.cos(point[1]) * np.sin(across), north])


def observing(name, point, centre, frame="J2000"):
    """One baseline, whose fringe is about 200 arcsec, on a point source of 1 Jy."""
    uv = np.array([120.0, 160.0])
    phases = np.exp(2j * np.pi * np.array([5, 6]) * (uv @ cosines(point, centre)))
    row = {"UVW": np.r_[uv, 0], "DATA": np.outer(phases, np.ones(4))}
    return make_ms([row], name=name, fields=[("a", *centre)], frame=frame)


def test_the_same_numbers_in_two_frames_are_not_one_field():
    paths = [observing(frame, (1, 1), (1, 1), frame) for frame in ("J2000", "B1950")]
    centres = [(p.centre.ra_rad, p.centre.dec_rad) for p in read_visibilities(paths).pointings]
    expected = [(1, 1), converted(1, 1, "B1950", "J2000")]
    np.testing.assert_allclose(centres, expected, atol=0.1 * ARCSEC)


@pytest.mark.parametrize(
    ("frame", "shift"), [("B1950", 0), ("GALACTIC", 0), ("ICRS", 0), ("J2000", 10 * ARCSEC)]
)
def test_one_field_in_two_frames_is_joined_with_its_source_in_one_place(frame, shift):
    centre, point = (1.5, 1.0), (1.51, 1.005)
    theirs = (converted(*at, "J2000", frame) for at in (point, (centre[0], centre[1] + shift)))
    data = read_visibilities([observing("a", point, centre), observing("b", *theirs, frame)]).load()
    exact = np.exp(2j * np.pi * data.uvw_wavelengths[:, :2] @ cosines(point, centre))
    # casacore's and astropy's galactic frames lie 0.3 arcsec apart, which is 0.01 rad here.
    np.testing.assert_allclose(data.values_jy, exact, atol=0.02)


def test_centres_apart_are_phased_to_the_first_and_keep_their_pointings():
    paths = [observing(str(k), (1, 1), (1, 1 + k * 35 * ARCSEC)) for k in (0, 1)]
    observation = read_visibilities(paths)
    assert [p.centre.dec_rad for p in observation.pointings] == [1, 1 + 35 * ARCSEC]
    assert observation.load().pointing.tolist() == [0, 0, 1, 1]
    np.testing.assert_allclose(observation.load().values_jy, 1, atol=1e-3)


def test_an_apparent_position_is_brought_to_j2000():
    path = make_ms([{}], fields=[("a", *converted(1, -0.5, "J2000", "APP"))], frame="APP")
    centre = read_visibilities(path).phase_centre
    assert (centre.ra_rad, centre.dec_rad) == pytest.approx((1, -0.5), abs=0.01 * ARCSEC)
    assert centre.frame == "J2000"


def test_a_moving_target_is_placed_by_its_ephemeris_or_warned_of():
    path = make_ms([{}], fields=[("Titan", 0, 0)])
    with pytest.warns(AiriWarning, match="no position"):
        read_visibilities(path)
    with editing(f"{path}/FIELD") as fields:
        fields.addcols(tables.makescacoldesc("EPHEMERIS_ID", 0))
    columns = {"MJD": [MJD - 1.0, MJD + 3], "RA": [359.5, 3.5], "DEC": [-20.0, -24]}
    layout = tables.maketabdesc([tables.makescacoldesc(name, 0.0) for name in columns])
    with tables.table(f"{path}/FIELD/EPHEM0_Titan.tab", layout, 2, ack=False) as ephemeris:
        ephemeris.putkeyword("posrefsys", "ICRF/ICRS")
        for name, values in columns.items():
            ephemeris.putcol(name, np.array(values))
    centre = read_visibilities(path).phase_centre
    assert np.degrees([centre.ra_rad, centre.dec_rad]) % 360 == pytest.approx([0.5, 339])
    assert centre.frame == "ICRS"
    with editing(f"{path}/FIELD") as fields:  # An offset on the sky, as in a mosaic of a comet.
        fields.putcell("PHASE_DIR", 0, np.array([[100 * ARCSEC, 0]]))
    moved = read_visibilities(path).phase_centre
    east, north = cosines((moved.ra_rad, moved.dec_rad), (centre.ra_rad, centre.dec_rad)) / ARCSEC
    assert (east, north) == pytest.approx((100, 0), abs=0.02)


def test_a_direction_that_is_a_polynomial_in_time_is_taken_at_the_first_sample():
    path = make_ms([{}])
    with editing(f"{path}/FIELD") as fields:
        terms = np.array([[1, 0.5], [1e-6, -2e-6]])
        put(fields, 0, NUM_POLY=1, TIME=MJD * 86400.0 - 1000, PHASE_DIR=terms)
    centre = read_visibilities(path).phase_centre
    assert (centre.ra_rad, centre.dec_rad) == pytest.approx((1.001, 0.498))
