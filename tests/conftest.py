import gc
import os
import signal
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

# Tests run side by side, and so do the processes that they start.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# How many lines of progress a command prints depends on the clock.
os.environ["AIRI_QUIET"] = "1"
# A shell's background job ignores Ctrl-C, and would pass that on to the commands under test.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Or else every full collection would scan torch's and Lightning's objects."""
    gc.freeze()


class Finished(NamedTuple):
    status: int
    out: str
    err: str

    def assert_refused(self, cause):
        lines = [line for line in self.err.splitlines() if "airi: warning" not in line]
        assert self.status == 1
        assert len(lines) == 1, self.err
        assert cause in lines[0]


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _seeded():
    import torch  # After the thread counts above are set.

    torch.manual_seed(0)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def airi(capfd):
    """Runs the command line in this process."""
    from airi_lightning.cli.main import main

    def run(*arguments):
        capfd.readouterr()
        status = main([str(argument) for argument in arguments])
        return Finished(status, *capfd.readouterr())

    return run


@pytest.fixture
def simulated(airi):
    """Writes sky.fits, and gives a function that observes it into the file named."""
    from astropy.io import fits
    from support import two_blobs

    fits.writeto("sky.fits", two_blobs())

    def simulate(name="vis.h5"):
        assert airi("simulate", "sky.fits", "-o", name, "--samples-per-hour", 3).status == 0
        return name

    return simulate
