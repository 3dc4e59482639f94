import gzip
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from builders import MJD, make_uvfits, table
from hypothesis import given
from hypothesis import strategies as st

from airi_lightning import AiriError, AiriWarning, Selection, read_visibilities


def first_row(path, **selection):
    u = read_visibilities(path, Selection(**selection)).load().uvw_wavelengths[:, 0]
    return u[: len(u) // 2].tolist()


def setups(width, sideband):
    columns = {"IF FREQ": [[0.0, 1000]], "CH WIDTH": [[width] * 2], "SIDEBAND": [[sideband] * 2]}
    return [table("AIPS FQ", FRQSEL=[1], **columns)]


def test_values_and_weights():
    data = read_visibilities(make_uvfits()).load()
    assert set(data.values_jy) == {2 + 1j}
    assert set(data.noise_jy) == {0.5}


def test_a_file_without_weights_gets_equal_ones():
    assert set(read_visibilities(make_uvfits(cell=(2, 1))).load().noise_jy) == {1}


def test_the_reference_pixel_need_not_be_the_first():
    assert first_row(make_uvfits(axes={"FREQ": (3, 100, 2, 10)})) == [90, 100, 110]


def test_a_split_parameter_is_summed():
    assert first_row(make_uvfits({"UU+": [0.5, 0.5]})) == [150, 165, 180]


def test_ifs_take_their_offsets_and_descending_widths_from_the_table():
    path = make_uvfits(axes={"IF": (2, 1, 1, 1)}, extensions=setups(-5.0, -1))
    assert first_row(path) == [100, 95, 90, 1100, 1095, 1090]
    assert first_row(path, windows=(1,), channels=(0, 2)) == [1100, 1090]


def test_the_width_wins_over_the_sideband_with_a_warning():
    with pytest.warns(AiriWarning, match="SIDEBAND"):
        assert (
            first_row(make_uvfits(axes={"IF": (2, 1, 1, 1)}, extensions=setups(-5.0, 1)))[1] == 95
        )


@pytest.mark.parametrize(
    "parameters",
    [
        {"BASELINE": [257.01, 258.01]},
        {"BASELINE": [65536 + 2048 * 300 + 300, 65536 + 2048 * 3 + 4]},
        {"ANTENNA1": [5, 5], "ANTENNA2": [5, 6]},
    ],
)
def test_autocorrelations_are_found_in_every_numbering(parameters):
    observation = read_visibilities(make_uvfits(parameters))
    assert (len(observation.load()), observation.dropped) == (3, {"autocorrelations": 3})


def test_a_source_has_its_own_position_and_frequency_offset():
    columns = {
        "ID. NO.": [1, 2],
        "RAEPO": [0.0, 180.0],
        "DECEPO": [0.0, 0.0],
        "FREQOFF": [0.0, 7.0],
    }
    path = make_uvfits(
        {"SOURCE": [1, 2]}, extensions=[table("AIPS SU", SOURCE=["a", "b"], **columns)]
    )
    with pytest.raises(AiriError, match="several fields"):
        read_visibilities(path)
    observation = read_visibilities(path, Selection(field="b"))
    assert observation.phase_centre.ra_rad == pytest.approx(np.pi)
    assert observation.load().uvw_wavelengths[:, 0].tolist() == [107, 117, 127]


def test_a_gzipped_file_reads():
    Path("test.gz").write_bytes(gzip.compress(Path(make_uvfits()).read_bytes()))
    assert first_row("test.gz") == [100, 110, 120]


def test_the_ncp_projection_is_refused():
    with pytest.raises(AiriError, match="NCP"):
        read_visibilities(make_uvfits({"UU---NCP": [1, 1]}))


@pytest.mark.parametrize(
    ("name", "cause"),
    [("UV_DATA", "FITS-IDI"), ("AIPS UV", "table form"), ("X", "no visibilities")],
)
def test_other_fits_files_are_refused_by_name(name, cause):
    fits.HDUList([fits.PrimaryHDU(), table(name, A=[1])]).writeto("other.uvfits")
    with pytest.raises(AiriError, match=cause):
        read_visibilities("other.uvfits")


# Each row's u is its number. They are 0.1 day apart.
ROWS = {
    "BASELINE": [258, 259, 515, 258.01],
    "UU": [1, 2, 3, 4],
    "DATE": [MJD + 2_400_000.5] * 4,
    "DATE+": [0.1, 0.2, 0.3, 0.4],
}
EVERYTHING = {"SOURCE": 0, "SUBARRAY": 0, "FREQ ID": -1, "ANTS": [0, 0], "TIME RANGE": [0.0, 999]}
EVERYTHING |= {"IFS": [1, 0], "CHANS": [1, 0], "PFLAGS": [True] * 4}


def flag_table(entry, version=1):
    unit = table("AIPS FG", **{key: [value] for key, value in (EVERYTHING | entry).items()})
    unit.ver = version
    return unit


def samples(extensions, **selection):
    """Each sample's (row, frequency)."""
    path = make_uvfits(
        ROWS | {"VV": [1] * 4},
        {"IF": (2, 1, 1, 1)},
        [*setups(10.0, 1), *extensions],
        header={"DATE-OBS": "2023-02-25"},
    )
    u, v, _ = read_visibilities(path, Selection(**selection)).load().uvw_wavelengths.T
    return set(zip((u / v).tolist(), v.tolist(), strict=True))


@pytest.mark.parametrize(
    ("entry", "flagged"),
    [
        ({"ANTS": [3, 0]}, lambda row, hertz: row in (2, 3)),
        ({"ANTS": [3, 1]}, lambda row, hertz: row == 2),
        ({"TIME RANGE": [0.2, 0.3]}, lambda row, hertz: row in (2, 3)),
        ({"SUBARRAY": 2}, lambda row, hertz: row == 4),
        ({"IFS": [2, 2], "CHANS": [2, 3]}, lambda row, hertz: hertz in (1110, 1120)),
        ({"ANTS": [1, 3], "PFLAGS": [False, True, False, False]}, lambda row, hertz: row == 2),
        ({"PFLAGS": [False, False, True, True]}, lambda row, hertz: False),
    ],
)
def test_the_newest_flag_table_is_applied(entry, flagged):
    kept = {sample for sample in samples([]) if not flagged(*sample)}
    assert samples([flag_table(entry, 2), flag_table({}, 1)]) == kept


@pytest.mark.parametrize(
    ("selection", "rows"),
    [
        ({"antennas": ("BR", "2")}, {1, 4}),
        ({"exclude_antennas": ("FD",)}, {2}),
        ({"time_range": (8000, "2023-02-25T07:12")}, {2, 3}),
    ],
)
def test_selection_by_antenna_and_time(selection, rows):
    stations = table("AIPS AN", ANNAME=["BR", "FD", "HN"], NOSTA=[1, 2, 3])
    assert {row for row, _ in samples([stations], **selection)} == rows


def test_calibration_tables_are_warned_of():
    with pytest.warns(AiriWarning, match=r"\(AIPS SN\) are not applied"):
        read_visibilities(make_uvfits(extensions=[table("AIPS SN", TIME=[0.0])]))


@pytest.mark.parametrize(("code", "name"), [(-1, "RR"), (-2, "LL"), (-5, "XX"), (-6, "YY")])
def test_one_hand_alone_is_taken_as_stokes_i_with_a_note(code, name):
    observation = read_visibilities(make_uvfits(axes={"STOKES": (1, code, 1, -1)}))
    assert set(observation.load().values_jy) == {2 + 1j}
    assert f"only {name}" in observation.notes[0]


def test_one_source_under_two_numbers_is_read_whole():
    columns = {"ID. NO.": [1, 2], "SOURCE": ["a", "a"], "RAEPO": [9.0] * 2, "DECEPO": [5.0] * 2}
    path = make_uvfits({"SOURCE": [1, 2]}, extensions=[table("AIPS SU", **columns)])
    assert [len(read_visibilities(path, Selection(field=f)).load()) for f in ("a", "2")] == [6, 3]


@given(st.integers(0, 2880 * 2 - 1))
def test_a_file_cut_anywhere_is_refused_or_read_whole(length):
    Path("cut").write_bytes(Path(make_uvfits()).read_bytes()[:length])
    with suppress(AiriError):
        assert read_visibilities("cut").load().values_jy.tolist() == [2 + 1j] * 6


def test_scaled_data_are_unscaled():
    path = Path(make_uvfits(header={"XSCALE": 4.0, "XZERO": 0.0}))
    path.write_bytes(path.read_bytes().replace(b"XSCALE", b"BSCALE").replace(b"XZERO", b"BZERO"))
    data = read_visibilities(path).load()
    assert (set(data.values_jy), set(data.noise_jy)) == ({8 + 4j}, {0.25})
