"""Selection by scan."""

import numpy as np
import pytest
from builders import MJD, make_ms, make_uvfits, table
from support import shared

from airi_lightning import AiriError, Selection, read_visibilities

MINUTES = np.array([0, 1, 2, 3, 4, 20])
FIELDS = np.array([0, 0, 1, 0, 0, 0])


def as_ms(numbers=(1, 1, 2, 3, 3, 4)):
    rows = zip(MINUTES.tolist(), FIELDS.tolist(), numbers, strict=True)
    return make_ms(
        [{"TIME": MJD * 86400.0 + 60 * m, "FIELD_ID": f, "SCAN_NUMBER": n} for m, f, n in rows]
    )


def as_uvfits(*more):
    sources = {"ID. NO.": [1, 2], "SOURCE": ["a", "b"], "RAEPO": [1.0, 2.0], "DECEPO": [3.0, 3.0]}
    dates = {"DATE": [MJD + 2_400_000.5] * 6, "DATE+": MINUTES / 1440}
    parameters = {"BASELINE": [258] * 6, "SOURCE": FIELDS + 1} | dates
    return make_uvfits(parameters, extensions=[table("AIPS SU", **sources), *more])


def minutes_in(path, **choices):
    seconds = read_visibilities(path, Selection(**choices)).load().time_s
    return np.unique(np.rint(seconds / 60 - MJD * 1440)).tolist()


@pytest.mark.parametrize("make", [as_ms, as_uvfits])
def test_scans_choose_rows_and_their_field(make):
    path = make()
    assert minutes_in(path, scans=[1, 4]) == [0, 1, 20]
    assert minutes_in(path, scans=2) == [2]
    assert minutes_in(path, scans=[1, 2, 3], field="a") == [0, 1, 3, 4]
    assert minutes_in(path, scans=3, field="all", time_range=(200, None)) == [4]
    for choices, cause in [
        ({"scans": [1, 9]}, "has no scan 9; it has 1, 2, 3, 4"),
        ({"scans": 2, "field": "a"}, "other fields; a has 1,3-4"),
        ({"scans": [1, 2]}, "several fields"),
    ]:
        with pytest.raises(AiriError, match=cause):
            minutes_in(path, **choices)


def test_a_range_may_have_gaps():
    assert minutes_in(as_ms([3, 3, 1, 7, 7, 9]), scans=range(2, 9)) == [0, 1, 3, 4]


def test_an_aips_index_numbers_the_scans():
    index = {"TIME": np.array([0, 1, 2, 12]) / 1440, "SOURCE ID": [1, 1, 2, 1]}
    index["TIME INTERVAL"] = np.array([0.5, 0.5, 0.5, 18]) / 1440
    path = as_uvfits(table("AIPS NX", **index))
    assert minutes_in(path, scans=[2, 4]) == [1, 3, 4, 20]


def test_inspect_lists_the_scans_and_other_formats_refuse(airi, simulated):
    done = airi("inspect", as_ms(), "--field", "a", "--scans", "2-4")
    assert [line for line in done.out.splitlines() if line.startswith("Scan")] == [
        "Scan 3: field 0, 2023-02-25T00:03:00 to 00:04:00",
        "Scan 4: field 0, 2023-02-25T00:20:00 to 00:20:00",
    ]
    airi("image", simulated(), "-o", "out", "--scans", 1).assert_refused("no choice of scans")


@pytest.mark.filterwarnings("ignore:.*calibration tables")
@pytest.mark.parametrize("name", ["vla_3c273", "vlba_m87_mojave"])
def test_uvfits_scans_are_those_that_casa_gave_the_same_data(name):
    paths = (shared(f"visibilities/{name}.{kind}") for kind in ("uvfits", "ms.tar.gz"))
    ours, casas = (read_visibilities(path, Selection(scans=2)).load() for path in paths)
    assert np.sort_complex(ours.values_jy) == pytest.approx(np.sort_complex(casas.values_jy))
