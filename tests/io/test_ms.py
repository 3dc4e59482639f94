import numpy as np
import pytest
from support import blob, observe

from airi_lightning import AiriError, Selection, read_visibilities
from airi_lightning.io.ms_writer import write_ms

tables = pytest.importorskip("casacore.tables")

C = 299_792_458.0
FREQUENCIES = [np.array([3, 2, 1]) * C, np.array([5, 6]) * C]  # Descending, and of unequal size.


def put(table, row, **cells):
    table.addrows(max(0, row + 1 - table.nrows()))
    for name, value in cells.items():
        table.putcell(name, row, value)


def make_ms(rows, codes=(9, 10, 11, 12), extra=()):
    """Data description 0 is window 1, and 1 is window 0. XX is 3 with weight 1; YY 1 with 3."""
    columns = [
        tables.makearrcoldesc(name, 0, ndim=2, valuetype="complex" if "DATA" in name else "float")
        for name in ("DATA", *extra)
    ]
    with tables.default_ms("test.ms", tables.maketabdesc(columns)) as main:
        for number, changes in enumerate(rows):
            shape = (len(FREQUENCIES[1 - changes.get("DATA_DESC_ID", 0)]), len(codes))
            cells = {
                "ANTENNA2": 1,
                "UVW": np.array([1.0, 2, 3]),
                "DATA": np.ones(shape, complex) * [{9: 3, 12: 1}.get(c, np.nan) for c in codes],
                "FLAG": np.zeros(shape, bool),
                "WEIGHT": np.array([{9: 1.0, 12: 3.0}.get(c, 0.0) for c in codes]),
                "SIGMA": np.full(len(codes), 0.5),
            }
            put(main, number, **cells | changes)
    for name, entries in {
        "SPECTRAL_WINDOW": [{"CHAN_FREQ": f, "REF_FREQUENCY": 1.0} for f in FREQUENCIES],
        "DATA_DESCRIPTION": [{"SPECTRAL_WINDOW_ID": 1}, {"SPECTRAL_WINDOW_ID": 0}],
        "POLARIZATION": [{"CORR_TYPE": np.array(codes)}],
        "FIELD": [{"NAME": n, "PHASE_DIR": np.array([[k, 0.5]])} for k, n in enumerate("ab")],
    }.items():
        with tables.table(f"test.ms/{name}", readonly=False, ack=False) as table:
            for number, cells in enumerate(entries):
                put(table, number, **cells)
    return "test.ms"


def load(path, **selection):
    return read_visibilities(path, Selection(**selection)).load()


@pytest.mark.parametrize("codes", [(9, 10, 11, 12), (9, 12, 10, 11), (12, 9)])
def test_stokes_i_is_the_plain_mean_of_the_hands_found_by_code(codes):
    data = load(make_ms([{}], codes))
    assert data.values_jy.tolist() == [2, 2]
    assert data.noise_jy == pytest.approx(np.sqrt(2 / (4 / (1 + 1 / 3))))


def test_each_channel_of_unequal_and_descending_windows_has_its_own_frequency():
    path = make_ms([{}, {"DATA_DESC_ID": 1}])
    assert load(path).uvw_wavelengths[:, 0].tolist() == [5, 6, 3, 2, 1]
    assert load(path, windows=(0,)).uvw_wavelengths[:, 0].tolist() == [3, 2, 1]
    assert load(path, channels=(1, 2)).uvw_wavelengths[:, 0].tolist() == [6, 2, 1]


def test_bad_samples_are_dropped_and_counted():
    one_hand = np.array([[True, False, False, False], [False] * 4])
    rows = [
        {"FLAG": one_hand, "DATA": np.where(one_hand, np.nan, 1 + 0j)},
        {"FLAG_ROW": True},
        {"ANTENNA2": 0},
        {"WEIGHT": np.zeros(4)},
        {"DATA": np.full((2, 4), np.inf + 0j)},
    ]
    observation = read_visibilities(make_ms(rows))
    assert observation.load().values_jy.tolist() == [1]
    reasons = {"autocorrelations": 2, "flagged": 3, "without positive weight": 2, "not finite": 2}
    assert observation.dropped == reasons


def test_a_weight_spectrum_is_used_only_if_it_has_cells():
    assert "by WEIGHT," in read_visibilities(make_ms([{}], extra=["WEIGHT_SPECTRUM"])).notes[0]
    path = make_ms([{"WEIGHT_SPECTRUM": np.outer([4, 16], np.ones(4))}], extra=["WEIGHT_SPECTRUM"])
    assert load(path).noise_jy.tolist() == [0.5, 0.25]


def test_corrected_data_is_the_default_and_raw_data_goes_with_sigma():
    path = make_ms([{"CORRECTED_DATA": np.full((2, 4), 7j)}], extra=["CORRECTED_DATA"])
    assert load(path).values_jy.tolist() == [7j, 7j]
    assert load(path, column="DATA").noise_jy.tolist() == [0.5, 0.5]


def test_several_fields_need_a_choice():
    path = make_ms([{}, {"FIELD_ID": 1}, {"FIELD_ID": 1}])
    with pytest.raises(AiriError, match=r"0 \(a\), 1 \(b\)"):
        read_visibilities(path)
    for field in ("b", "1"):
        observation = read_visibilities(path, Selection(field=field))
        assert (len(observation.load()), observation.phase_centre.ra_rad) == (4, 1)


@pytest.mark.parametrize(
    ("selection", "cause"),
    [
        ({"field": "c"}, "does not name"),
        ({"windows": (0,)}, "no window 0"),
        ({"channels": (2,)}, "no channel 2"),
        ({"column": "MODEL_DATA"}, "no column"),
    ],
)
def test_selecting_what_is_not_there_is_refused(selection, cause):
    with pytest.raises(AiriError, match=cause):
        load(make_ms([{}]), **selection)


def test_one_hand_alone_is_taken_as_stokes_i_with_a_note():
    observation = read_visibilities(make_ms([{}], codes=(10, 9)))
    assert observation.load().values_jy.tolist() == [3, 3]
    assert observation.load().noise_jy == pytest.approx(np.sqrt(2))
    assert "only XX" in observation.notes[0]


def test_cross_hands_alone_are_refused_by_name():
    with pytest.raises(AiriError, match="only XY, YX"):
        load(make_ms([{}], codes=(10, 11)))


def test_a_written_set_reads_back_and_can_be_written_over():
    written = observe(blob((16, 20), (4, 5)), w_term=True)
    for _ in range(2):
        write_ms("é, a=1/my data.ms", written)
    read = read_visibilities("é, a=1/my data.ms")
    assert (read.grid, read.phase_centre) == (written.grid, written.phase_centre)
    for name, values in vars(written.load()).items():
        np.testing.assert_allclose(getattr(read.load(), name), values, rtol=1e-6)
