import os
import runpy
import subprocess
import sys
import time
from argparse import Namespace
from pathlib import Path

import pytest
from support import ROOT

from airi_lightning import AiriError, read_results
from airi_lightning.networks.weights import read_weights

SCRIPT = ROOT / "experiments" / "gpu_check.py"


@pytest.mark.slow
def test_the_gpu_check_checks_trains_and_compares_on_a_cpu():
    command = [sys.executable, SCRIPT, "--device", "cpu", "--tiny", "-o", "Zoë's, a=1"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("against the CPU") == 6
    assert done.stdout.count("patches a second") == 4
    assert done.stdout.count("Stopped after") == 2  # By the clock.
    card, _ = read_weights(Path(command[-1], "penalised"))
    assert len(card["history"]) == 2
    rows = {row["method"]: row for row in read_results(Path(command[-1], "comparison"))}
    assert {"AIRI", "SARA", "UNet"} < set(rows)
    assert "last.ckpt" in rows["AIRI-l1 (Algorithm 3)"]["variant"]


def test_a_part_that_overruns_is_ended_with_all_that_it_started():
    run_until = runpy.run_path(str(SCRIPT))["run_until"]
    reading, writing = os.pipe()

    def overrun():
        return subprocess.call(["sh", "-c", "sleep 20; echo late"], stdout=writing)

    assert run_until(time.monotonic() + 1, overrun) is None
    os.close(writing)
    with open(reading) as left:
        assert not left.read()
    assert run_until(time.monotonic() + 600, lambda: 3) == 3


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"tiny": False}, "airi data skies"),
        ({"database": Path("absent.h5")}, "absent.h5"),
        ({"output": Path()}, "exists already"),
        ({"minutes": float("nan")}, "--minutes"),
    ],
)
def test_what_is_missing_is_named_before_any_time_is_spent(given, cause):
    usual = {"tiny": True, "minutes": 1, "database": None, "skies": Path("data/skies")}
    with pytest.raises(AiriError, match=cause):
        runpy.run_path(str(SCRIPT))["run"](Namespace(**usual | {"output": Path("out")} | given))
