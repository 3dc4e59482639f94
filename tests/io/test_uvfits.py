import gzip
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from airi_lightning import AiriError, AiriWarning, Selection, read_visibilities


def table(name, **columns):
    formats = {"f": "D", "i": "J"}
    made = [
        fits.Column(key, f"{np.size(v[0])}{formats[np.asarray(v).dtype.kind]}", array=v)
        if not isinstance(v[0], str)
        else fits.Column(key, "8A", array=v)
        for key, v in columns.items()
    ]
    return fits.BinTableHDU.from_columns(made, name=name)


def make_uvfits(parameters=(), axes=None, extensions=(), cell=(2, 1, 4)):
    """Two rows whose u is one second, so that u in wavelengths reads as the frequency."""
    axes = {"COMPLEX": (len(cell), 1, 1, 1), "STOKES": (2, -1, 1, -1), "FREQ": (3, 100, 1, 10)} | (
        axes or {}
    )
    data = np.ones((2, *[axis[0] for axis in reversed(axes.values())])) * cell
    named = {"UU": [1, 1], "VV": [0, 0], "WW": [0, 0], "BASELINE": [258, 259]} | dict(parameters)
    names = [name.rstrip("+") for name in named]
    values = [np.array(v, float) for v in named.values()]
    unit = fits.GroupsHDU(fits.GroupData(data, parnames=list(named), pardata=values, bitpix=-32))
    for number, (name, (_, value, pixel, step)) in enumerate(axes.items(), 2):
        cards = {"CTYPE": name, "CRVAL": value, "CRPIX": pixel, "CDELT": step}
        unit.header.update({f"{key}{number}": card for key, card in cards.items()})
    fits.HDUList([unit, *extensions]).writeto("test.uvfits", overwrite=True)
    raw = Path("test.uvfits").read_bytes()
    for given, name in zip(named, names, strict=True):  # Astropy merges parameters of one name.
        raw = raw.replace(f"'{given:8}'".encode(), f"'{name:8}'".encode())
    Path("test.uvfits").write_bytes(raw)
    return "test.uvfits"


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
