"""`airi apply`, with gains that are written here and divided out by hand."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from builders import FREQUENCIES, MJD, change, editing, make_ms, make_uvfits, table
from predicting import DYSCO, FIELDS, TOGETHER, cells, snapshot, store
from support import shared

from airi_lightning import PhaseCentre, Selection, read_visibilities
from airi_lightning.instrument.gains import Gains
from airi_lightning.io.h5parm import write_calibration
from airi_lightning.prediction.applying import Corrector
from airi_lightning.samples.calibration import Calibration
from airi_lightning.samples.rephasing import rephased

tables = pytest.importorskip("casacore.tables")
PAIRS = [(0, 1), (2, 0), (1, 2), (1, 1)]
TARGET = Selection(field="a")


def random(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def observed(rng, name="test.ms", extra=()):
    """Three times, of which the second is a calibrator's, in two windows."""
    rows = [
        {"TIME": MJD * 86400.0 + k, "FIELD_ID": k % 2 * 2, "DATA_DESC_ID": described}
        | {"ANTENNA1": one, "ANTENNA2": other, "WEIGHT": rng.uniform(1, 2, 4)}
        | {column: random(rng, 2 + described, 4) for column in ("DATA", *extra)}
        for k in range(3)
        for described in range(2)
        for one, other in PAIRS
    ]
    return make_ms(rows, name=name, extra=extra, fields=FIELDS)


def solve(rng, observation, hands=2):
    """With the baseline 0-1 weighted down, and the third sample flagged."""
    data, count = observation.load(), len(observation.antennas)
    times = np.unique(data.time_s)
    hertz = np.unique(observation.frequency_hz if data.frequency_hz is None else data.frequency_hz)
    logarithms = 0.3 * random(rng, len(times), len(hertz), hands, count)
    gains, factors = (
        Gains(times, hertz, logarithms, np.ones((len(times), count), bool)),
        np.ones((count, count)),
    )
    factors[0, 1] = factors[1, 0] = 3
    known = observation.antennas, observation.correlations, observation.frequency_hz
    calibration = Calibration(*known, gains, factors, data[2:3])
    write_calibration("out/gains.h5", calibration, observation)
    return calibration


def assert_reads_as_calibrated(airi, calibration, data, new, selection=None):
    done = airi("apply", "out", data, "-o", new)
    assert done.status == 0, done.err
    expected = calibration(read_visibilities(data, selection).load())
    found = read_visibilities(new, selection and replace(selection, column=None)).load()
    assert found.values_jy == pytest.approx(expected.values_jy, rel=1e-4, abs=1e-5)
    return found, expected


def files():
    found = (path for path in Path().rglob("*") if path.is_file() and path.name != "table.lock")
    return {path: path.read_bytes() for path in found}


def test_a_broken_antenna_is_flagged(airi, rng):
    observation = read_visibilities(ms := observed(rng), TARGET)
    calibration = replace(solve(rng, observation), flagged=None).without([1])
    write_calibration("out/gains.h5", calibration, observation)
    found, _ = assert_reads_as_calibrated(airi, calibration, ms, "new.ms", TARGET)
    assert len(found)
    assert 1 not in {*found.antenna1, *found.antenna2}


def test_every_correlation_of_a_measurement_set(airi, rng):
    ms = observed(rng, extra=["MODEL_DATA"])
    gains = np.exp(solve(rng, read_visibilities(ms, TARGET)).gains.logarithms)
    before = files()
    done = airi("apply", "out", ms, "-o", "new.ms")
    assert "Left 20 samples" in done.out, done.err
    assert "40 samples calibrated from DATA, 1 of them flagged" in done.out
    assert files().items() >= before.items()
    old = zip(*(cells(ms, c) for c in ("DATA", "WEIGHT", "ANTENNA1", "ANTENNA2")), strict=True)
    values, weights, flags = (cells("new.ms", c) for c in ("DATA", "WEIGHT_SPECTRUM", "FLAG"))
    for row, (data, weight, one, other) in enumerate(old):
        time, hertz = row // 8, FREQUENCIES[1 - row // 4 % 2]
        own = gains[time // 2, np.searchsorted(np.sort(np.concatenate(FREQUENCIES)), hertz)]
        matrices = (own[:, :, None, one] * own[:, None, :, other].conj()).reshape(-1, 4)
        products, down = (
            (1 + 0 * data, 1) if time == 1 else (matrices, 9 if (one, other) == (0, 1) else 1)
        )
        assert values[row] == pytest.approx(data / products, rel=1e-5)
        assert weights[row] == pytest.approx(weight * np.abs(products) ** 2 / down, rel=1e-5)
    assert np.concatenate(flags).sum(1).tolist() == [0, 0, 4] + [0] * 57
    assert np.array(cells("new.ms", "SIGMA")) ** -2 == pytest.approx(
        np.array([w.mean(0) for w in weights]), rel=1e-5
    )
    kept, copied = snapshot(ms), snapshot("new.ms")
    assert {name for name in kept if kept[name] != copied[name]} == {
        "DATA",
        "FLAG",
        "WEIGHT",
        "SIGMA",
    }
    assert snapshot("new.ms/FIELD") == snapshot(f"{ms}/FIELD")


@pytest.mark.parametrize("column", ["DATA", "CORRECTED_DATA"])
def test_the_column_that_was_imaged_is_found_with_its_weights(airi, rng, column):
    ms, chosen = observed(rng, extra=["CORRECTED_DATA"]), replace(TARGET, column=column)
    observation = rephased(read_visibilities(ms, chosen), PhaseCentre(1.01, 0.5))
    found, expected = assert_reads_as_calibrated(
        airi, solve(rng, observation, 1), ms, "new.ms", chosen
    )
    assert found.noise_jy == pytest.approx(expected.noise_jy, rel=1e-5)


def test_other_channels_of_a_window_take_its_gains_and_other_windows_none(airi, rng):
    ms = observed(rng)
    calibration = solve(rng, read_visibilities(ms, replace(TARGET, windows=[0], channels=[1])))
    assert airi("apply", "out/gains.h5", ms, "-o", "new.ms").status == 0
    gains, old, new = (
        np.exp(calibration.gains.logarithms[0, 0, 0]),
        cells(ms, "DATA"),
        cells("new.ms", "DATA"),
    )
    assert old[4][:, 0] / new[4][:, 0] == pytest.approx([gains[0] * gains[1].conj()] * 3, rel=1e-5)
    assert (old[0] == new[0]).all()


def test_each_of_several_files_has_its_antennas_found_by_name(airi, rng):
    names = observed(rng, "a.ms"), observed(rng, "b.ms")
    with editing("b.ms/ANTENNA") as antennas:
        antennas.putcol("NAME", ["ea03", "new", "ea01", "7"])
    both = read_visibilities(names, TARGET)
    calibration = solve(rng, both)
    for name in names:
        assert airi("apply", "out", name, "-o", f"new-{name}").status == 0
    found = read_visibilities([f"new-{name}" for name in names], TARGET).load()
    assert found.values_jy == pytest.approx(calibration(both.load()).values_jy, abs=1e-5)


@pytest.mark.parametrize("kind", ["selection", "multi", "forwarded"])
def test_a_view_of_other_tables_becomes_a_set_of_its_own(airi, rng, kind):
    parts = observed(rng, "a.ms"), observed(rng, "b.ms")
    change("b.ms", "TIME", slice(None), np.array(cells("b.ms", "TIME")) + 10)
    if kind == "forwarded":
        tables.msconcat(list(parts[:1]), "view.ms")
    else:
        with tables.table(list(parts) if kind == "multi" else "a.ms", ack=False) as whole:
            (whole if kind == "multi" else whole.selectrows([0, 1, 2, 17])).rename("view.ms")
    calibration, before = solve(rng, read_visibilities("view.ms", TARGET)), files()
    assert_reads_as_calibrated(airi, calibration, "view.ms", "new.ms", TARGET)
    assert files().items() >= before.items()
    with editing("new.ms") as new:
        assert Path(new.getkeyword("ANTENNA")).parent.name == "new.ms"
        assert new.info()["type"] == "Measurement Set"


def test_compressed_data_are_not_rounded_again(airi, rng):
    rows = [
        {"TIME": MJD * 86400.0 + k, "ANTENNA1": a, "ANTENNA2": b}
        for k in range(2)
        for a, b in PAIRS
    ]
    ms = store(make_ms(rows, fields=FIELDS), rng, TOGETHER, "DyscoStMan", DYSCO)
    found, expected = assert_reads_as_calibrated(
        airi, solve(rng, read_visibilities(ms), 1), ms, "new.ms"
    )
    assert found.noise_jy == pytest.approx(expected.noise_jy, rel=1e-5)
    assert snapshot("new.ms")["MODEL_DATA"] == snapshot(ms)["MODEL_DATA"]


def uvfits(rng):
    """Two times and two IFs, with the first hand of the last row flagged."""
    name = make_uvfits(
        {"BASELINE": [258, 259, 515] * 2, "DATE": [2460000.5] * 3 + [2460000.75] * 3},
        {"STOKES": (4, -1, 1, -1), "IF": (2, 1, 1, 1)},
        [
            table("AIPS AN", ANNAME=["a", "b", "c"], NOSTA=[1, 2, 3]),
            table("AIPS FQ", **{"FRQSEL": [1], "IF FREQ": [[0.0, 50]], "CH WIDTH": [[10.0, 10]]}),
        ],
    )
    with fits.open(name, "update") as units:
        units[0].data.data[:] = rng.uniform(1, 2, units[0].data.data.shape)
        units[0].data.data[-1, ..., 0, 2] *= -1
    return name


def test_every_correlation_of_uvfits(airi, rng):
    calibration = solve(rng, read_visibilities(name := uvfits(rng)))
    assert_reads_as_calibrated(airi, calibration, name, "new.uvfits")
    old, new = (fits.getdata(each).data.reshape(6, 6, 4, 3) for each in (name, "new.uvfits"))
    gains = np.exp(calibration.gains.logarithms)
    for row, (one, other) in enumerate([(0, 1), (0, 2), (1, 2)] * 2):
        own = gains[row // 3]
        products = own[:, [0, 1, 0, 1], one] * own[:, [0, 1, 1, 0], other].conj()
        weights = old[row, ..., 2] * np.abs(products) ** 2 / (9 if other == 1 else 1)
        weights[2] *= -1 if row == 0 else 1
        assert new[row] @ [1, 1j, 0] == pytest.approx(old[row] @ [1, 1j, 0] / products, rel=1e-5)
        assert new[row, ..., 2] == pytest.approx(weights, rel=1e-5)
    assert fits.FITSDiff(name, "new.uvfits", ignore_hdus=["PRIMARY"]).identical


def test_flags_alone_on_uvfits_without_times_or_antennas(airi, rng):
    with fits.open(name := make_uvfits(), "update") as units:
        units[0].data.data[:] = rng.uniform(1, 2, units[0].data.data.shape)
    observation = read_visibilities(name)
    calibration = Calibration((), (), observation.frequency_hz, flagged=observation.load()[4:5])
    write_calibration("out/gains.h5", calibration, observation)
    assert len(assert_reads_as_calibrated(airi, calibration, name, "new.uvfits")[0]) == 5


def test_real_vlba_data(airi, rng):
    name = shared("visibilities/vlba_3c279.uvfits")
    calibration = solve(rng, read_visibilities(name), 1)
    found, expected = assert_reads_as_calibrated(airi, calibration, name, "new.uvfits.gz")
    assert found.noise_jy == pytest.approx(expected.noise_jy, rel=1e-5)


def test_refusals_leave_nothing(airi, rng):
    ms = observed(rng)
    solve(rng, read_visibilities(ms, TARGET))
    assert airi("apply", "out", ms, "-o", "once.ms").status == 0
    change(observed(rng, "later.ms"), "TIME", slice(None), MJD * 86400.0 + 50)
    other, name = observed(rng, "other.ms"), uvfits(rng)
    Path("empty").mkdir()
    before = files()
    for folder, data, new, cause in [
        ("out", "once.ms", "new.ms", "calibrated already"),
        ("out", other, "new.ms", "other values"),
        ("out", "later.ms", "new.ms", "times, antennas or channels"),
        ("out", name, "new.uvfits", "times, antennas or channels"),
        ("out", "out/gains.h5", "new.ms", "not a Measurement Set or UVFITS"),
        ("out", "empty", "new.ms", "not a Measurement Set or UVFITS"),
        ("empty", ms, "new.ms", "has no gains.h5"),
        (name, ms, "new.ms", "cannot be read as an H5parm"),
        ("out", ms, ms, "is an input"),
        ("out", ms, "out/gains.h5", "is an input"),
        ("out", ms, f"{ms}/new.ms", "cannot hold the output"),
        ("out", ms, other, "not written by airi"),
        ("out", ms, "$new.ms", "as a variable"),
    ]:
        airi("apply", folder, data, "-o", new).assert_refused(cause)
    assert files() == before


@pytest.mark.parametrize("make", [observed, uvfits])
def test_an_interruption_leaves_nothing(airi, rng, monkeypatch, make):
    def interrupt(*_):
        raise KeyboardInterrupt

    name = make(rng)
    solve(rng, read_visibilities(name, TARGET if make is observed else None))
    before = files()
    monkeypatch.setattr(Corrector, "__call__", interrupt)
    assert airi("apply", "out", name, "-o", "new").status == 130
    assert files() == before
