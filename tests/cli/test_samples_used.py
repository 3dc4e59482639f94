"""An image's frequency, band, beam and position are those of the samples that went into it."""

import json
import math
import re
from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from builders import change, editing, make_ms, make_uvfits, put, table
from point_skies import (
    CENTRE,
    DISH_M,
    REFERENCE_HZ,
    WIDTH,
    Source,
    airy,
    around,
    baselines_m,
    direct_sum,
    direction,
    observed,
)
from scipy.io import savemat
from scipy.special import j1
from support import relative_error

from airi_lightning import ImagingSettings, Observation, Visibilities, read_visibilities
from airi_lightning.imaging.layout.preparation import prepare
from airi_lightning.io.hdf5 import write_hdf5

RATIOS = (1 + (np.arange(8) + 0.5) / 8) / 1.5  # An octave about the reference.
SMALL = "--size", 48, "--cell", f"{math.degrees(WIDTH / 20)}deg"
OFF_AXIS = Source(0.5, 0.0, 1.0)


def image(airi, *options):
    done = airi("image", "data.ms", "-o", "out", *SMALL, *options)
    assert done.status == 0, done.err
    return json.loads(Path("out/summary.json").read_text()), fits.getheader("out/restored.fits")


def corrected(source):
    return around("out/restored_corrected.fits", source).item()


def test_rows_of_zeros_are_not_data(airi):
    observed([source := Source(0, 0, 0.15)])
    change("data.ms", "DATA", np.s_[:210], 0)
    summary, _ = image(airi)
    assert summary["dropped"] == {"exactly zero": 210}
    assert corrected(source) == pytest.approx(0.15, rel=0.02)


@pytest.mark.parametrize(
    ("column", "value", "reason"), [("DATA", 1, "exactly 1"), ("UVW", 0, "with no baseline")]
)
def test_rows_that_were_never_filled_are_not_data(airi, column, value, reason):
    observed([source := Source(0.25, 0, 0.15)])
    change("data.ms", column, np.s_[:210], value)
    assert image(airi)[0]["dropped"] == {reason: 210}
    assert corrected(source) == pytest.approx(0.15, rel=0.03)


def test_a_noiseless_point_of_one_jansky_is_data():
    observation = read_visibilities(observed([Source(0, 0, 1)], noise_jy=1e-3))
    change("data.ms", "DATA", np.s_[:], 1)
    assert (len(observation.load()), observation.dropped) == (700, {})


def test_zeros_are_dropped_from_every_format_and_in_either_hand():
    savemat("a.mat", {"y": [[1j, 0]], "u": [[1.0, 2]], "v": [[1.0, 2]]})
    data = Visibilities(np.ones((2, 3)), np.array([1j, 0]), np.ones(2))
    write_hdf5("a.h5", Observation.from_visibilities(data, 1e9))
    one_hand = make_ms([{"DATA": np.array([[1j, 1j], [0, 4]])}], codes=(9, 12))
    cells = np.array([[[0, 1, 1]], [[0, 0, 1]]])
    uvfits = make_uvfits(
        {"BASELINE": [258]}, {"COMPLEX": (3, 1, 1, 1), "FREQ": (2, 9, 1, 1)}, cell=cells
    )
    for path in ("a.mat", "a.h5", one_hand, uvfits):
        observation = read_visibilities(path)
        assert observation.load().values_jy.tolist() == [1j]
        assert observation.dropped == {"exactly zero": 1}


@pytest.mark.parametrize("kept", [2, 4])
def test_one_bands_flux_and_beam_belong_to_the_channels_that_are_not_flagged(airi, kept):
    observed([source := OFF_AXIS._replace(index=-2)], ratios=RATIOS)
    change("data.ms", "FLAG", np.s_[:, kept:], True)
    summary, header = image(airi, "--bands", 1)
    ratio = RATIOS[:kept].mean()
    assert summary["reference_hz"] == header["CRVAL3"] == pytest.approx(ratio * REFERENCE_HZ)
    assert header["CDELT3"] == pytest.approx(kept / 12 * REFERENCE_HZ)
    assert around("out/primary_beam.fits", source) == pytest.approx(airy(0.5, ratio), rel=1e-3)
    # Half an octave's mean lies 5% above so steep a spectrum's middle.
    seen = (RATIOS[:kept] ** -2 * airy(0.5, RATIOS[:kept])).mean()
    assert corrected(source) == pytest.approx(seen / airy(0.5, ratio), rel=0.01)


@pytest.mark.parametrize(
    "settings",
    [{}, {"weighting": "uniform"}, {"cell_rad": 6e-4}],
    ids=["unequal noise", "uniform", "cut by the cell"],
)
@pytest.mark.filterwarnings("ignore:dropped")
def test_the_frequency_is_the_mean_under_the_imaging_weights(settings):
    hertz = np.tile(RATIOS * REFERENCE_HZ, 700)
    uvw = baselines_m().repeat(8, 0) * hertz[:, None] / 3e8
    data = Visibilities(uvw, np.ones(len(uvw), complex), hertz / REFERENCE_HZ, hertz)
    observation = Observation.from_visibilities(data, REFERENCE_HZ)
    prepared = prepare(observation, ImagingSettings(size=64, **settings))
    used = prepared.observation.load()
    mean = np.average(used.frequency_hz, weights=prepared.weights(used))
    assert abs(mean / REFERENCE_HZ - 1) > 0.01
    assert prepared.observation.frequency_hz == pytest.approx(mean, rel=1e-12)
    assert prepared.illumination.reference_hz == prepared.observation.frequency_hz


def test_a_wholly_flagged_field_is_no_part_of_the_mosaic(airi):
    observed([OFF_AXIS], fields=[(0.7, 0), (0, 0)])
    change("data.ms", "FLAG", np.s_[:700], True)
    summary, header = image(airi, "--field", "all")
    assert not summary["primary_beam"]["mosaic"]
    assert header["CRVAL1"] == pytest.approx(math.degrees(CENTRE.ra_rad), abs=1e-9)
    assert corrected(OFF_AXIS) == pytest.approx(1, rel=0.01)


def test_the_beam_stays_where_the_dishes_pointed_when_the_phases_are_shifted(airi):
    """Phased to the source, which lies at half power."""
    observed([OFF_AXIS], fields=[OFF_AXIS[:2]], beam=airy)
    with editing("data.ms") as main, editing("data.ms/FIELD") as fields:
        main.putcol("DATA", data := main.getcol("DATA") * airy(0.5))
        fields.putcell("DELAY_DIR", 0, np.array([[CENTRE.ra_rad, CENTRE.dec_rad]]))
    _, header = image(airi)
    assert corrected(OFF_AXIS) == pytest.approx(1, rel=0.01)
    places = np.radians([header[key] for key in ("OBSRA", "OBSDEC", "CRVAL1")])
    assert places == pytest.approx([1.0, -0.7, direction(0.5, 0).ra_rad], abs=1e-12)
    assert "Antennas pointed at: RA 57.295780" in airi("inspect", "data.ms").out

    true_sky = fits.getdata("out/model.fits") / fits.getdata("out/primary_beam.fits").clip(0.1)
    fits.writeto("true.fits", true_sky, fits.getheader("out/model.fits"))
    for model in (["out"], ["true.fits", "--primary-beam", "auto"]):
        done = airi("predict", model[0], "data.ms", *model[1:])
        assert done.status == 0, done.err
        with editing("data.ms") as main:
            assert relative_error(main.getcol("MODEL_DATA"), data) < 0.02


def test_uvfits_gives_its_pointing_in_the_header_or_for_each_source():
    axes = {"FREQ": (1, 1e9, 1, 1), "RA": (1, 10.0, 1, 1), "DEC": (1, 20.0, 1, 1)}
    columns = {"ID. NO.": [1, 2], "SOURCE": ["a", "a"], "RAEPO": [10.0] * 2, "DECEPO": [20.0] * 2}
    listed = table("AIPS SU", **columns, RAOBS=[12.0, 0], DECOBS=[22.0, 0])
    for sources, extensions, expected in (
        ({}, [], [(11, 21)]),
        ({"SOURCE": [1, 2]}, [listed], [(12, 22), (10, 20)]),
    ):
        path = make_uvfits(sources, axes, extensions, header={"OBSRA": 11.0, "OBSDEC": 21.0})
        observation = read_visibilities(path)
        aims = [(p.centre.ra_rad, p.centre.dec_rad) for p in observation.pointings]
        np.testing.assert_allclose(np.degrees(aims), expected)
        assert math.degrees(observation.phase_centre.ra_rad) == pytest.approx(10)


def with_dishes(telescope, diameters, source):
    """The beams are the products of the voltages, with ALMA's taper."""
    observed([source], beam=None)
    change("data.ms/ANTENNA", "DISH_DIAMETER", ..., diameters)
    with editing("data.ms/OBSERVATION") as listing, editing("data.ms") as main:
        listing.putcell("TELESCOPE_NAME", 0, telescope)
        x = np.pi * np.hypot(*source[:2]) * diameters / DISH_M * 10.7 / 12
        first, second = ((2 * j1(x) / x)[main.getcol(f"ANTENNA{end}")] for end in (1, 2))
        sky = direct_sum([source], (0, 0), main.getcol("UVW"), np.ones(1), None)[..., None]
        data = main.getcol("DATA") + sky * ((first * second)[:, None, None] - 1)
        main.putcol("DATA", data)
    return data


def test_each_pair_of_unlike_dishes_has_its_own_beam(airi):
    data = with_dishes("ALMA", np.resize([12.0, 7, 12], 64), source := Source(0.7, 0, 1))
    summary, _ = image(airi)
    pairs = [(p["dish_m"], p["other_dish_m"]) for p in summary["primary_beam"]["pointings"]]
    assert pairs == [(12, None), (7, None), (12, 7)]
    assert corrected(source) == pytest.approx(1, rel=0.01)
    assert summary["misfit_over_epsilon"] < 1.1
    assert airi("predict", "out", "data.ms").status == 0
    with editing("data.ms") as main:  # The noise is 0.02 of the data.
        assert relative_error(main.getcol("MODEL_DATA"), data) < 0.04


def test_a_lone_dish_of_its_size_has_no_baseline_with_its_like(airi):
    with_dishes("ALMA", np.r_[7.0, np.full(63, 12)], source := Source(0.5, 0, 1))
    image(airi, "--centre", f"{math.degrees(CENTRE.ra_rad)}deg,{math.degrees(CENTRE.dec_rad)}deg")
    assert corrected(source) == pytest.approx(1, rel=0.01)


def test_unlike_dishes_are_one_pointing_where_the_image_is_far_within_their_beams():
    observed([OFF_AXIS], uvw_m=baselines_m() * 1e5, beam=None)
    change("data.ms/ANTENNA", "DISH_DIAMETER", ..., np.resize([8.0, 12, 30, 50], 64))
    with editing("data.ms/OBSERVATION") as listing:
        listing.putcell("TELESCOPE_NAME", 0, "EHT")
    observation = read_visibilities("data.ms")
    prepared = prepare(observation, ImagingSettings())
    assert (len(observation.pointings), len(prepared.observation.pointings)) == (10, 1)
    assert (prepared.grid.shape, len(prepared.observation.load())) == ((256, 256), 700)


def test_a_feed_off_its_fields_position_is_refused_with_the_remedy(airi):
    observed([OFF_AXIS])
    change("data.ms/FEED", "BEAM_OFFSET", ..., np.radians([[0.02, 0], [-0.02, 0]]))  # A squint.
    with editing("data.ms/FEED") as feeds:
        put(feeds, 64, FEED_ID=5, BEAM_OFFSET=np.radians([[1.5, 0.9]] * 2))
    assert len(read_visibilities("data.ms").load()) == 700
    change("data.ms", "FEED1", ..., 5)
    airi("image", "data.ms", "-o", "out").assert_refused("1.75 deg from its field's position")
    airi("inspect", "data.ms").assert_refused("run fix_ms")


def test_b1950_data_have_one_position_everywhere(airi):
    observed([OFF_AXIS._replace(flux_jy=2.0)])
    with editing("data.ms/FIELD") as fields:
        for column in ("PHASE_DIR", "DELAY_DIR"):
            fields.putcell(column, 0, np.array([[-3.0, 0.04]]))
            fields.putcolkeyword(column, "MEASINFO", {"type": "direction", "Ref": "B1950"})
    summary, header = image(airi)
    ra = SkyCoord(-3.0, 0.04, unit="rad", frame="fk4").fk5.ra.deg
    printed = float(re.search(r"RA (\S+) deg", airi("inspect", "data.ms").out)[1])
    found = [summary["centre"]["ra_deg"], printed, header["CRVAL1"], header["OBSRA"]]
    assert found == pytest.approx([ra] * 4, abs=1e-4)
    assert summary["centre"]["frame"] == "J2000"
    assert airi("predict", "out", "data.ms").status == 0
    with editing("data.ms") as main:
        assert relative_error(main.getcol("MODEL_DATA"), main.getcol("DATA")) < 0.02


def test_a_selection_of_a_set_is_read(airi):
    Path("elsewhere").mkdir()
    with editing(observed([OFF_AXIS], fields=[(0, 0), (0.5, 0)])) as main:
        main.query("FIELD_ID == 1 && ROWID() % 2 == 0", name="elsewhere/part.ms").close()
    part = read_visibilities("elsewhere/part.ms")
    assert (len(part.load()), part.phase_centre) == (350, direction(0.5, 0))
    assert part.pointings[0].dish_m == DISH_M
