"""`airi predict` of UVFITS, read back by astropy alone."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from builders import C, make_uvfits, table
from predicting import FIELDS, direct_sum, linear_at, write_model
from support import relative_error, shared

RA, DEC = np.degrees([field[1:] for field in FIELDS]).T
SOURCES = {"ID. NO.": [1, 2, 3], "SOURCE": ["a", "b", "cal"], "RAEPO": RA, "DECEPO": DEC}
SETUPS = {"FRQSEL": [1, 2], "IF FREQ": [[0, 3e8], [1e7, 2e8]], "CH WIDTH": [[1e7, -2e7]] * 2}
HERTZ = 1e9 + np.array(SETUPS["IF FREQ"])[..., None] + np.outer([1e7, -2e7], range(3))


def observed(rng):
    """Three sources, two set-ups of two IFs, and the four circular hands."""
    uvw = dict(zip(("UU", "VV", "WW"), rng.normal(0, 25 / C, (3, 12)), strict=True))
    labels = {"BASELINE": [258] * 12, "SOURCE": [1, 2, 3] * 4, "FREQSEL": [1, 2] * 6}
    axes = {"STOKES": (4, -1, 1, -1), "FREQ": (3, 1e9, 1, 1e7), "IF": (2, 1, 1, 1)}
    extensions = [table("AIPS FQ", **SETUPS), table("AIPS SU", **SOURCES)]
    return make_uvfits(uvw | labels, axes, extensions, cell=(2, 1, 4))


def values_of(path):
    data = fits.getdata(path).data
    return data[..., 0] + 1j * data[..., 1]


def assert_only_values_differ(old, new):
    with fits.open(old) as units:
        header, start = units[0].header, units[0].fileinfo()["datLoc"]
        count, first, size = header["GCOUNT"], header["PCOUNT"], units[0].data.data[0].size
    words = [np.frombuffer(Path(path).read_bytes(), ">u4").copy() for path in (old, new)]
    for each in words:
        records = each[start // 4 :][: count * (first + size)].reshape(count, -1)
        records[:, first::3] = records[:, first + 1 :: 3] = 0
    assert np.array_equal(*words)


def test_every_if_set_up_and_hand_gets_its_value_and_all_else_is_kept(airi, rng):
    data, stokes = observed(rng), {"CTYPE3": "STOKES", "CRVAL3": 1, "CRPIX3": 1, "CDELT3": 1}
    model = write_model(planes=np.array([1, 0.1, 0.2, 0.3]), **stokes)
    done = airi("predict", model, data, "-o", "new.uvfits")
    assert (done.status, "Left field 3 (cal) with its observed" in done.out) == (0, True), done.err
    assert_only_values_differ(data, "new.uvfits")
    groups = fits.getdata(data)
    for row, values in enumerate(values_of("new.uvfits").reshape(12, 6, 4)):
        uvw = np.array([groups.par(name)[row] for name in ("UU", "VV", "WW")], float) * C
        linear = linear_at(FIELDS[row % 3][1:], 0.1 + 0.2j)
        hands = [1.3, 0.7, linear, linear.conjugate()]
        exact = np.outer(direct_sum(uvw, HERTZ[row % 2].ravel(), FIELDS[row % 3][1:]), hands)
        assert np.abs(values - (2 + 1j if row % 3 == 2 else exact)).max() < 5e-5


def test_a_packed_file_of_scaled_integers_gets_exact_values(airi):
    uvw = np.array([[300, -40], [7, 90], [-20, 5]])
    cells = np.ones((2, 1, 1, 1, 1, 3)) * [2, 1, 4]
    groups = fits.GroupData(cells, parnames=["UU", "VV", "WW"], pardata=list(uvw), bitpix=16)
    unit, scales = fits.GroupsHDU(groups), {f"PSCAL{k}": 1e-9 for k in (1, 2, 3)} | {"BSCALE": 0.5}
    axes = {"COMPLEX": 1, "STOKES": 1, "FREQ": 1e9, "RA": RA[0], "DEC": DEC[0]}
    for number, (name, value) in enumerate(axes.items(), 2):
        unit.header.update({f"CTYPE{number}": name, f"CRVAL{number}": value})
    unit.writeto("plain.uvfits", checksum=True)
    header = fits.Header.fromfile("plain.uvfits")
    raw = Path("plain.uvfits").read_bytes()[len(header.tostring()) :]
    header.update(scales)
    Path("a.uvfits.gz").write_bytes(gzip.compress(header.tostring().encode() + raw))
    done = airi("predict", write_model(), "a.uvfits.gz", "-o", "new.uvfits")
    assert done.status == 0, done.err
    exact = direct_sum(uvw.T * 1e-9 * C, np.array([1e9]), FIELDS[0][1:])
    assert relative_error(values_of("new.uvfits").ravel(), exact.ravel()) < 2e-5
    new, header = fits.getdata("new.uvfits", header=True)
    assert (new.data[..., 2] == 2).all()
    assert new.par("UU") == pytest.approx(uvw[0] * 1e-9)
    assert "CHECKSUM" not in header


def test_neither_the_data_nor_another_file_is_replaced(airi, rng):
    data, model = observed(rng), write_model()
    before = Path(data).read_bytes()
    Path("other.uvfits").write_bytes(before)
    for options, cause in {
        "": "name a new file with -o",
        f"-o {data}": "is an input",
        f"-o {model}": "is an input",
        "-o other.uvfits": "not written by airi",
    }.items():
        airi("predict", model, data, *options.split()).assert_refused(cause)
    assert Path(data).read_bytes() == Path("other.uvfits").read_bytes() == before


@pytest.mark.parametrize(
    "name", ["vla_3c273", "vlba_m87_mojave", "vlba_3c111", "vlba_3c279", "eht_m87_2017"]
)
def test_real_files(airi, name):
    data = shared(f"visibilities/{name}.uvfits")
    with fits.open(data) as units:
        header, groups = units[0].header, units[0].data
        uvw = np.transpose([groups.par(k) for k in range(3)]).astype(float) * C
        offsets = units["AIPS FQ"].data["IF FREQ"][0] if "AIPS FQ" in units else 0
    hertz, ra, dec = header["CRVAL4"] + np.ravel(offsets), header["CRVAL6"], header["CRVAL7"]
    cell = 0.2 * C / hertz.max() / np.abs(uvw).max()
    old = header.get("EQUINOX", header.get("EPOCH")) == 1950
    frame = {"RADESYS": "FK4", "EQUINOX": 1950.0} if old else {}
    steps = {"CDELT1": -np.degrees(cell), "CDELT2": np.degrees(cell)}
    model = write_model(CRVAL1=ra, CRVAL2=dec, **steps, **frame)
    done = airi("predict", model, data, "-o", "new.uvfits")
    assert done.status == 0, done.err
    assert_only_values_differ(data, "new.uvfits")
    rows, columns = np.nonzero(pixels := fits.getdata(model))
    east, north = (12 - columns) * cell, (rows - 8) * cell
    paths = uvw @ [east, north, -(east**2 + north**2) / 2]
    exact = np.exp(2j * np.pi * paths[:, None] * hertz[:, None] / C) @ pixels[rows, columns]
    values = values_of("new.uvfits").reshape(len(uvw), len(hertz), -1)
    assert relative_error(values, exact[..., None] * [1, 1, 0, 0][: values.shape[-1]]) < 2e-5
