import numpy as np
import pytest
from builders import MJD, make_ms
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from support import blob, observe

from airi_lightning import AiriError, AiriWarning, Selection, read_visibilities
from airi_lightning.io.ms.writing import write_ms

tables = pytest.importorskip("casacore.tables")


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
        ({"column": "WEIGHT"}, "no column WEIGHT of visibilities; it has DATA$"),
        ({"antennas": ["ea01", "ea09"]}, "no antenna 'ea09'"),
        ({"antennas": "ea01"}, "two antennas"),
        ({"time_range": (60, None)}, "runs from 2023-02-25T00:00"),
        ({"uv_range": (100, None)}, "from 11.18 to 13.42 wavelengths"),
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
    for name in ("uvw_wavelengths", "values_jy", "noise_jy"):
        values = getattr(written.load(), name)
        np.testing.assert_allclose(getattr(read.load(), name), values, rtol=1e-6)


@pytest.mark.parametrize("sigma", [1.0, 0.5])
def test_raw_data_keeps_its_weight_spectrum_where_sigma_was_never_filled(sigma):
    common = {"CORRECTED_DATA": np.full((2, 4), 7j), "SIGMA": np.full(4, sigma)}
    good = common | {"WEIGHT_SPECTRUM": np.outer([4, 16], np.ones(4))}
    bad = common | {"WEIGHT_SPECTRUM": np.zeros((2, 4)), "DATA": np.full((2, 4), 100 + 0j)}
    data = load(make_ms([good, bad], extra=["CORRECTED_DATA", "WEIGHT_SPECTRUM"]), column="DATA")
    assert (data.values_jy.tolist(), data.noise_jy.tolist()) == ([2, 2], [0.5, 0.25])


def test_a_weight_of_zero_marks_a_bad_row_even_where_sigma_is_used():
    common = {"CORRECTED_DATA": np.full((2, 4), 7j)}
    rows = [common, common | {"WEIGHT": np.zeros(4), "SIGMA": np.full(4, 2.0)}]
    assert (
        load(make_ms(rows, extra=["CORRECTED_DATA"]), column="DATA").noise_jy.tolist() == [0.5] * 2
    )


def test_a_hand_that_is_flagged_throughout_leaves_the_other_with_a_warning():
    path = make_ms([{"FLAG": np.array([[True, False]] * 2)}], codes=(9, 12))
    with pytest.warns(AiriWarning, match="one hand"):
        assert load(path).values_jy.tolist() == [1, 1]


def test_one_source_under_two_numbers_is_read_whole():
    fields = [("a", 1, 0.5), ("a", 1, 0.5), ("b", 2, 0.5)]
    path = make_ms([{"FIELD_ID": 0}, {"FIELD_ID": 1}], fields=fields)
    assert [len(load(path, field=f)) for f in (None, "a", "0,1", "all", 1)] == [4, 4, 4, 4, 2]
    path = make_ms([{"FIELD_ID": n} for n in range(3)], fields=fields)
    assert len(load(path, field="a")) == 4
    assert load(path, field="0,1").pointing is None
    assert load(path, field="all").pointing.tolist() == [0, 0, 0, 0, 1, 1]


def test_a_wholly_flagged_field_or_file_does_not_hide_the_others():
    paths = [make_ms([{"FLAG_ROW": True}], name="flagged.ms"), make_ms([{}])]
    observation = read_visibilities(paths)
    assert (len(observation.load()), observation.dropped) == (2, {"flagged": 2})


@pytest.mark.parametrize(
    ("selection", "rows"),
    [
        ({"antennas": ("ea01", "ea03")}, [2]),
        ({"antennas": ("EA*",)}, [1, 2, 3]),
        ({"antennas": ("0-1", "7")}, [1, 4]),  # A name comes before a number.
        ({"exclude_antennas": (1,)}, [2, 4]),
        ({"time_range": (60, 120)}, [2, 3]),
        ({"time_range": (None, "2023-02-25T00:01")}, [1, 2]),
        ({"time_range": ("2023-02-25T02:02+02:00", None), "exclude_antennas": "7"}, [3]),
        ({"uv_range": (10, 15)}, [2, 3]),
    ],
)
def test_selection_by_antenna_time_and_length(selection, rows):
    pairs = [(0, 1), (0, 2), (1, 2), (0, 3)]
    cells = [
        {
            "ANTENNA1": a,
            "ANTENNA2": b,
            "TIME": MJD * 86400 + 60 * k,
            "UVW": np.array([k + 1, 0, 9.0]),
        }
        for k, (a, b) in enumerate(pairs)
    ]
    data = load(make_ms(cells), channels=(0,), **selection)
    assert (data.uvw_wavelengths[:, 0] / 5).tolist() == rows


@given(st.data())
def test_any_flags_and_weights_give_what_a_plain_loop_gives(data):
    codes = data.draw(st.permutations([9, 10, 11, 12]))
    shape = (data.draw(st.integers(1, 3)), 2, 4)
    values = data.draw(arrays(np.complex64, shape, elements=st.sampled_from([2, 2j, -3, np.nan])))
    weights = data.draw(arrays(np.float32, shape, elements=st.sampled_from([1, 4, 9, 0, -1])))
    flags = data.draw(arrays(bool, shape))
    values[0, 0], weights[0, 0], flags[0, 0] = 2, 1, False
    names = "DATA", "WEIGHT_SPECTRUM", "FLAG"
    rows = [dict(zip(names, row, strict=True)) for row in zip(values, weights, flags, strict=True)]
    read = load(make_ms(rows, codes, extra=["WEIGHT_SPECTRUM"]))
    expected = []
    for row, channel in np.ndindex(shape[:2]):
        at = row, channel, [codes.index(9), codes.index(12)]
        if np.isfinite(values[at]).all() and min(weights[at]) > 0 and not flags[at].any():
            expected.append([5 + channel, values[at].mean(), np.sqrt(sum(0.5 / weights[at]))])
    actual = np.transpose([read.uvw_wavelengths[:, 0], read.values_jy, read.noise_jy])
    np.testing.assert_allclose(actual, expected, rtol=1e-6)


def test_a_written_set_has_what_casa_needs(airi, simulated):
    path = simulated("vis.ms")
    with tables.table(path, ack=False) as main, tables.table(f"{path}/FEED", ack=False) as feeds:
        assert feeds.getcol("ANTENNA_ID").tolist() == list(range(64))
        assert feeds.getcell("POLARIZATION_TYPE", 63) == ["X", "Y"]
        times = np.unique(main.getcol("TIME"))
        assert np.diff(times).tolist() == [1200] * 11
        # casacore finds each row's feed and antenna for this.
        assert np.isfinite(tables.taql(f"select mscal.pa1() as a from {path}").getcol("a")).all()
    with tables.table(f"{path}/OBSERVATION", ack=False) as observation:
        assert observation.getcell("TIME_RANGE", 0).tolist() == [times[0] - 600, times[-1] + 600]


def test_wscleans_weights_give_both_hands_the_smaller():
    assert load(make_ms([{}]), wsclean_weights=True).noise_jy.tolist() == [1, 1]
