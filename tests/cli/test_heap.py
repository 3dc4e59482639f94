import platform
import subprocess
import sys

import pytest

SCRIPT = """
import time
from airi_lightning.cli import heap, process

process.prepare_process()
blocks = [b"x" * 50_000_000 for _ in range(6)]
del blocks
before = heap._resident_bytes()
with heap.trimming(1e8):
    for _ in range(300):
        if heap._resident_bytes() > 1e8:
            time.sleep(0.1)
print(before, heap._resident_bytes())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc is told to keep memory")
def test_freed_memory_is_kept_until_there_is_too_much():
    before, after = map(int, subprocess.check_output([sys.executable, "-c", SCRIPT]).split())
    assert after < 1e8 < 3e8 < before
