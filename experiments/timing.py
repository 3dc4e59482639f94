"""What the benchmarks share: measuring a command, and the rows of a table."""

import subprocess
import sys
import time
from typing import NamedTuple

# A forked child starts at its parent's peak memory, so a small process does the measuring.
_MEASURE = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=-3); "
    "used = resource.getrusage(resource.RUSAGE_CHILDREN); "
    "print(used.ru_utime + used.ru_stime, used.ru_maxrss)"
)


class Usage(NamedTuple):
    wall_s: float
    cpu_s: float
    peak_gb: float


def measured(command: list[str]) -> Usage:
    started = time.perf_counter()
    cpu_s, peak_kb = subprocess.check_output([sys.executable, "-c", _MEASURE, *command]).split()
    return Usage(time.perf_counter() - started, float(cpu_s), int(peak_kb) * 1024e-9)


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"


def row(*cells: object) -> str:
    return "| " + " | ".join(map(_cell, cells)) + " |"


def heading(title: str, *columns: str) -> str:
    return f"\n## {title}\n\n{row(*columns)}\n|{'---|' * len(columns)}"
