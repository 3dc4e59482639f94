import subprocess
import sys

import pytest
from support import ROOT


@pytest.mark.slow
def test_the_gpu_check_passes_on_a_cpu():
    command = [sys.executable, ROOT / "experiments" / "gpu_check.py", "--device", "cpu", "--tiny"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("against the CPU") == 6
    assert done.stdout.count("patches a second") == 4
