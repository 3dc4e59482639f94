import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from airi_lightning import AiriError
from airi_lightning.io.output.ownership import MANIFEST
from airi_lightning.io.output.writing import claiming, filling, replacing, writing

OURS, NEW = '{"format": "airi-test"}', '{"format": "airi-test", "new": 1}'


def contents(folder="."):
    return {p.name: p.read_text() for p in Path(folder).iterdir() if p.name != MANIFEST}


@pytest.mark.parametrize(
    ("writer", "target", "inner"), [(replacing, "kept", ""), (filling, ".", "kept")]
)
def test_a_failed_write_leaves_the_old_file_and_nothing_else(writer, target, inner):
    def fail():
        with writer(target) as partial:
            (partial / inner).write_text("new")
            raise OSError("failed")

    Path("kept").write_text("old")
    with pytest.raises(OSError, match="failed"):
        fail()
    assert contents() == {"kept": "old"}


NAMES = st.sampled_from(["a", "b.json", "é $c", "-d"])


@given(
    before=st.dictionaries(NAMES, st.sampled_from([OURS, "mine", f"{OURS} "])),
    written=st.sets(NAMES, min_size=1),
    inputs=st.sets(NAMES),
    stale=st.sets(NAMES),
    fails=st.booleans(),
)
def test_a_folder_gets_all_or_nothing_and_loses_only_our_own(before, written, inputs, stale, fails):
    folder = Path(tempfile.mkdtemp(dir="."))
    with filling(folder) as staging:
        for name in before:
            (staging / name).write_text(OURS)
    for name, text in before.items():
        (folder / name).write_text(text)
    with suppress(AiriError), filling(folder, [folder / n for n in inputs], stale) as staging:
        for name in written:
            (staging / name).write_text(NEW)
        if fails:
            raise AiriError("failed")
    protected = {name for name, text in before.items() if text != OURS or name in inputs}
    expected = {
        name: text for name, text in before.items() if name in protected or name not in stale
    }
    expected |= dict.fromkeys(written, NEW)
    assert contents(folder) == (before if fails or written & protected else expected)


@pytest.mark.parametrize("moves", range(4))
def test_a_kill_between_two_moves_leaves_every_file_known(monkeypatch, moves):
    def fill(text):
        with filling("out") as staging:
            for name in "ab":
                (staging / name).write_text(text)

    def move(*paths):
        left.pop()
        os.replace(*paths)

    fill("old")
    left = [None] * moves
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", move)
        with pytest.raises(IndexError):
            fill("new")
    fill("newest")
    assert contents("out") == {"a": "newest", "b": "newest"}


def test_a_file_that_appears_during_the_work_is_kept():
    def write():
        with writing("out", "airi-test") as partial:
            partial.write_text(NEW)
            Path("out").write_text("mine")

    with pytest.raises(AiriError, match="not written by airi"):
        write()
    assert contents() == {"out": "mine"}


def wait_until(condition):
    for _ in range(3000):
        if condition():
            return
        time.sleep(0.01)
    pytest.fail("waited in vain")


def test_a_folder_has_one_writer_and_killing_it_leaves_no_trace():
    code = (
        "from airi_lightning.io.output.writing import filling\n"
        "with filling('.') as staging:\n"
        "    (staging / 'kept').write_text('new'); print(flush=True); input()"
    )
    Path("kept").write_text(OURS)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as writer:
        writer.stdout.readline()
        with pytest.raises(AiriError, match="another airi command"), claiming("."):
            pass
        writer.send_signal(signal.SIGKILL)
    wait_until(lambda: os.listdir() == ["kept"])
    with claiming("."):
        assert contents() == {"kept": OURS}


def test_what_a_power_cut_left_goes_with_the_next_write():
    with replacing("first") as partial:
        partial.touch()
        alive = Path(partial.parent.name)
    dead = Path(alive.name.replace(f"-{os.getpid()}-", "-99999999-"))
    for folder in (alive, dead):
        folder.mkdir()
    with replacing("second") as partial:
        partial.touch()
    assert (alive.exists(), dead.exists()) == (True, False)
