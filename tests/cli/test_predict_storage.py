"""`airi predict` changes nothing but its own cells, however a Measurement Set is stored."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from builders import FREQUENCIES, MJD, change, editing, make_ms
from predicting import DYSCO, FIELDS, TOGETHER, cells, direct_sum, snapshot, store, write_model
from support import relative_error

from airi_lightning.io.ms import column

tables = pytest.importorskip("casacore.tables")

PAIRS, SHAPE = [(0, 1), (0, 2), (1, 2)], (2, 4)
TILES = {"DEFAULTTILESHAPE": [4, 2, 5]}


def observed(rng, name="test.ms"):
    """Four times of three baselines, on the target and the calibrator in turn."""
    rows = [
        {"TIME": MJD * 86400.0 + k, "FIELD_ID": k % 2 * 2, "ANTENNA1": one, "ANTENNA2": other}
        | {"UVW": rng.normal(0, 25, 3)}
        for k in range(4)
        for one, other in PAIRS
    ]
    return make_ms(rows, name=name, fields=FIELDS)


def assert_only_these_changed(ms, before, rows=(0, 1, 2, 6, 7, 8)):
    after, model = snapshot(ms), np.array(cells(ms, "MODEL_DATA"))
    exact = direct_sum(np.array(cells(ms, "UVW")), FREQUENCIES[1], FIELDS[0][1:])
    assert relative_error(model[list(rows)], exact[list(rows), :, None] * [1, 0, 0, 1]) < 2e-5
    old, new = before.get("MODEL_DATA", {}), after.pop("MODEL_DATA")
    for row in new.keys() - rows:
        assert new[row] == old.get(row, bytes(len(new[row])))
    assert after.pop("MODEL_DATA_EARLIER_1", old) == old
    assert after == {name: own for name, own in before.items() if name != "MODEL_DATA"}


@pytest.mark.parametrize(
    ("names", "manager", "settings", "kind"),
    [
        (TOGETHER, "DyscoStMan", DYSCO, "complex"),
        (["DATA", "MODEL_DATA", "WEIGHT_SPECTRUM"], "DyscoStMan", DYSCO, "complex"),
        (["DATA", "WEIGHT_SPECTRUM"], "DyscoStMan", DYSCO, "complex"),
        (["MODEL_DATA"], "DyscoStMan", DYSCO, "complex"),
        (TOGETHER, "TiledColumnStMan", TILES, "complex"),
        (TOGETHER, "TiledShapeStMan", TILES, "complex"),
        (TOGETHER, "TiledCellStMan", {"DEFAULTTILESHAPE": [4, 2]}, "complex"),
        (TOGETHER, "StandardStMan", {}, "complex"),
        (TOGETHER, "IncrementalStMan", {}, "complex"),
        (TOGETHER, "StManAipsIO", {}, "complex"),
        (["MODEL_DATA"], "TiledShapeStMan", TILES, "dcomplex"),
    ],
)
def test_under_every_storage_manager(airi, rng, names, manager, settings, kind):
    ms = store(observed(rng), rng, names, manager, settings, kind)
    before = snapshot(ms)
    for factor in (2.0, 1.0):
        done = airi("predict", write_model(planes=factor), ms)
        assert done.status == 0, done.err
    assert_only_these_changed(ms, before)


@pytest.mark.parametrize(
    ("names", "manager"),
    [
        (TOGETHER, "TiledShapeStMan"),
        (TOGETHER, "StandardStMan"),
        (["MODEL_DATA"], "TiledShapeStMan"),
    ],
)
def test_a_kill_after_any_write_leaves_a_whole_column(airi, rng, monkeypatch, names, manager):
    """A copy of the files is what a kill at that moment leaves."""
    ms, left = store(observed(rng), rng, names, manager, TILES), []
    change(ms, "FIELD_ID", [6, 7, 8], 1)  # So that there are two blocks to write.
    before = snapshot(ms)
    with monkeypatch.context() as patched:
        put, flush = column._put, tables.table.flush

        def put_and_spill(table, *arguments):
            put(table, *arguments)
            table.flush()

        def flush_and_copy(table):
            flush(table)
            left.append(shutil.copytree(ms, f"killed-{len(left)}.ms"))

        patched.setattr(column, "_put", put_and_spill)
        patched.setattr(tables.table, "flush", flush_and_copy)
        assert airi("predict", write_model(), ms, "--field", "0,1").status == 0
    after = snapshot(ms)
    assert after != before
    for name in left:
        found = snapshot(name)
        found.pop("AIRI_UNFINISHED", None)
        assert found in (before, after)
    for name in left[-5::2]:
        assert airi("predict", "model.fits", name, "--field", "0,1").status == 0
        assert snapshot(name) == after


def test_a_calibrators_cells_among_unwritten_ones(airi, rng):
    with editing(ms := observed(rng)) as table:
        table.addcols(
            tables.maketabdesc(tables.makearrcoldesc("MODEL_DATA", 0j, ndim=2, valuetype="complex"))
        )
        table.putcell("MODEL_DATA", 4, np.full(SHAPE, 2.5 + 0j))
    before = snapshot(ms)
    assert airi("predict", write_model(), ms).status == 0
    assert_only_these_changed(ms, before)


@pytest.mark.parametrize("has_column", [False, True])
def test_in_a_multi_ms_and_a_selection_of_one(airi, rng, has_column):
    parts = [observed(rng, name) for name in ("a.ms", "b.ms")]
    for part in parts * has_column:
        store(part, rng, ["MODEL_DATA"], "TiledShapeStMan", TILES)
    before = list(map(snapshot, parts))
    with tables.table(parts, ack=False) as whole:
        whole.rename("whole.ms")
        whole.selectrows([1, 4, 18]).rename("chosen.ms")
    done = airi("predict", write_model(), "chosen.ms")
    assert (done.status, "2 rows" in done.out) == (0, True), done.err
    for part, earlier, row in zip(parts, before, (1, 6), strict=True):
        assert_only_these_changed(part, earlier, [row])
    assert np.array_equal(cells("chosen.ms", "MODEL_DATA")[2], cells("b.ms", "MODEL_DATA")[6])

    assert airi("predict", "model.fits", "whole.ms").status == 0
    for part, earlier in zip(parts, before, strict=True):
        assert_only_these_changed(part, earlier)
    assert len(cells("whole.ms", "MODEL_DATA")) == 24


def test_what_cannot_be_done_safely_is_refused_untouched(airi, rng):
    def files():
        found = (path for path in Path().rglob("table.*") if path.name != "table.lock")
        return {path: path.read_bytes() for path in found}

    ms = store(observed(rng), rng, ["MODEL_DATA"], "TiledShapeStMan", TILES)
    tables.taql(f"select MODEL_DATA as DATA, UVW from {ms} giving renamed.ms").close()
    tables.msconcat([ms], "forwarded.ms")
    with editing(observed(rng, "misshapen.ms")) as table:
        table.addcols(tables.maketabdesc(tables.makearrcoldesc("MODEL_DATA", 0j, shape=[5, 4])))
    Path("multi.ms/SUBMSS").mkdir(parents=True)
    observed(rng, "multi.ms/SUBMSS/0.ms")
    model, before = write_model(), files()
    for name, cause in {
        "renamed.ms": "renames a column",
        "forwarded.ms": "shares a ForwardColumnEngine",
        "misshapen.ms": "another shape",
        "multi.ms/SUBMSS/0.ms": "part of a multi-MS",
    }.items():
        airi("predict", model, name).assert_refused(cause)
    assert files() == before


@pytest.mark.parametrize("holder", ["", "/SOURCE"])
def test_casas_virtual_model_goes_for_the_fields_written_and_stays_for_the_others(
    airi, rng, holder
):
    def keywords():
        with editing(ms + holder) as table:
            return {name for name in table.keywordnames() if "model" in name}

    ms, links = (
        observed(rng),
        {"definedmodel_field_0": "model_0", "definedmodel_field_2": "model_2"},
    )
    with editing(ms) as table:
        table.selectrows([0]).rename("one row.ms")
        if holder:
            column = tables.maketabdesc(
                tables.makescacoldesc("SOURCE_MODEL", {}, valuetype="record")
            )
            with tables.table(ms + holder, column, nrow=2, ack=False) as sources:
                for row in range(2):
                    sources.putcell("SOURCE_MODEL", row, {"numft": 1})
                sources.putkeywords(links | {"model_0": 0, "model_2": 1})
                table.putkeyword("SOURCE", sources)
        else:
            table.putkeywords(links | dict.fromkeys(links.values(), {"numft": 1}))
    airi("predict", write_model(), "one row.ms").assert_refused("virtual model")
    assert airi("predict", "model.fits", ms, "--column", "OTHER").status == 0
    assert len(keywords()) == 4
    assert airi("predict", "model.fits", ms).status == 0
    assert keywords() == {"definedmodel_field_2", "model_2"}
    assert not holder or cells(ms + holder, "SOURCE_MODEL") == [{}, {"numft": 1}]
