import io
import json
import os
import pty
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from support import observe, two_blobs

from airi_lightning import Airi, Solution, progress, reconstruct
from airi_lightning.cli.display import Log, describe
from airi_lightning.progress import Stage, Watch


def signalled(problem, on_step, number, after):
    """A method whose iterates are known, and which is sent a signal on the way."""
    for count in range(5):
        if count == after:
            signal.raise_signal(number)
        on_step(count + 1, problem.zeros() + 1e-3 * (count + 1))
    return Solution(problem.zeros(), 5, "completed")


@pytest.fixture
def stopped(airi, simulated, monkeypatch):
    data = simulated()

    def run(number, after=2):
        monkeypatch.setattr(Airi, "__call__", lambda _, *given: signalled(*given, number, after))
        return airi("image", data, "-o", "out")

    return run


def status_of(folder):
    return json.loads(Path(folder, "summary.json").read_text())["status"]


def snapshot():
    return {path.name: path.read_bytes() for path in Path("out").iterdir() if path.is_file()}


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_writes_the_last_iterate_and_marks_it(stopped, number, status):
    done = stopped(number)
    assert done.status == status
    assert "UNFINISHED" in done.out
    assert status_of("out") == "interrupted"
    assert {fits.getval(path, "AIRISTAT") for path in Path("out").glob("*.fits")} == {"interrupted"}
    assert np.median(fits.getdata("out/model.fits")) == pytest.approx(2e-3)


def test_an_unfinished_image_goes_beside_a_finished_one(airi, stopped):
    assert airi("image", "vis.h5", "-o", "out", "--iterations", 2).status == 0
    before = snapshot()
    assert stopped(signal.SIGINT, 0).status == 130
    assert (snapshot(), Path("out/interrupted").exists()) == (before, False)
    assert "out/interrupted" in stopped(signal.SIGINT).out
    assert (snapshot(), status_of("out/interrupted")) == (before, "interrupted")


@pytest.mark.parametrize("signals", [1, 2])
def test_only_a_second_signal_stops_the_writing(airi, simulated, monkeypatch, signals):
    def write_png(path, _):
        for _ in range(signals):
            signal.raise_signal(signal.SIGINT)
            time.sleep(0.3)
        path.write_bytes(b"")

    monkeypatch.setattr("airi_lightning.imaging.products.outputs.write_png", write_png)
    monkeypatch.setattr("airi_lightning.cli.interrupts._GRACE_S", 600)
    assert airi("image", simulated(), "-o", "out", "--iterations", 2).status == 130
    assert status_of("out") == "completed" if signals == 1 else not Path("out").exists()


def test_a_second_signal_ends_a_call_that_python_cannot_interrupt():
    code = """
import hashlib
from airi_lightning.cli.interrupts import attended
with attended([]):
    print(flush=True)
    hashlib.pbkdf2_hmac("sha256", b"", b"", 2**31 - 1)
"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        for _ in range(200):
            time.sleep(0.3)
            if process.poll() is None:
                process.terminate()
            else:
                break
        process.kill()
    assert process.returncode == 143


def test_a_terminal_shows_progress_before_torch_has_loaded():
    code = """
import sys, threading, types
from airi_lightning.cli import main
def load(name):
    sys.stdin.readline()
    sys.exit(f"torch loaded: {'torch' in sys.modules}")
main.import_for_good = load
main.main(["image"])
"""
    ours, theirs = pty.openpty()
    environment = {**os.environ, "AIRI_QUIET": "", "TERM": "xterm"}
    command = [sys.executable, "-c", code]
    with subprocess.Popen(command, stdin=theirs, stderr=theirs, env=environment):
        os.close(theirs)
        while b"starting, 00:0" not in os.read(ours, 100):
            pass
        os.write(ours, b"\n")
        shown = b""
        while b"torch loaded" not in shown or not shown.endswith(b"\n"):
            shown += os.read(ours, 1000)
    os.close(ours)
    assert b"  \rtorch loaded: False" in shown


@pytest.mark.filterwarnings("ignore::airi_lightning.AiriWarning")
def test_python_is_silent_but_tells_a_watcher_every_stage(capfd, monkeypatch):
    seen, watch = [], Watch()
    monkeypatch.setattr(watch, "stop_if_requested", lambda: seen.append(watch.stage.name))
    with progress.watching(watch):
        reconstruct(observe(two_blobs()), Airi(iterations=2))
    stages = ["reading", "gridding", "first fit", "solving"]
    assert [name for name in dict.fromkeys(seen) if name in stages] == stages
    assert capfd.readouterr() == ("", "")


def test_the_time_left_follows_the_pace_and_what_is_to_come():
    watch = Watch(Stage("solving", 40, then=0.5, done=10, began=100, advanced=120), began=0)
    assert describe(watch, 120) == "solving 25%, 02:00 so far, about 01:40 left"
    watch.parts = Stage("part", 8, then=0, done=2, began=0, advanced=100)
    assert describe(watch, 120) == "part 3 of 8: solving 25%, 02:00 so far, about 04:40 left"


def test_a_log_gets_a_line_in_the_first_second_and_few_in_a_day():
    stream, watch = io.StringIO(), Watch(began=0)
    log = Log(stream)
    log.show(watch, 0.8)
    assert stream.getvalue() == "airi: starting, 00:01 so far\n"
    for now in range(1, 86_400):
        log.show(watch, now)
    assert 250 < len(stream.getvalue().splitlines()) < 350
