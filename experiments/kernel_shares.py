"""Each kernel's share of `airi image`, and how near the costliest come to the machine's rate."""

import argparse
import pstats
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from benchmark import milliseconds
from ducc0 import fft
from speed import CASES, Job
from timing import heading, row
from torch.utils.flop_counter import FlopCounterMode

import airi_lightning as airi
from airi_lightning.cli.process import prepare_process
from airi_lightning.operators.convolution import NormalOperator

# The end of each one's file name, and its function. None of them calls another.
KERNELS = {
    "Imports": [("process.py", "import_for_good")],
    "Denoiser": [("occupied.py", "where_occupied")],
    "FFT filters": [("filters.py", "__call__")],
    "Gridding": [("host_fourier.py", "forward"), ("host_fourier.py", "adjoint")],
    "Points": [("point_fit.py", "improve"), ("direct_sums.py", "direct_sum")],
}
SIDE, STRIP = 512, 32


def shares(job: Job, folder: Path) -> list[str]:
    profile = [sys.executable, "-m", "cProfile", "-o", str(folder / "profile")]
    command = ["-m", "airi_lightning", "image", str(job.ms), "-o", str(folder / "out"), "-q"]
    subprocess.run([*profile, *command, *job.options.split()], check=True, capture_output=True)
    found: Any = pstats.Stats(str(folder / "profile"))
    spent = {(Path(file).name, name): own[3] for (file, _, name), own in found.stats.items()}
    each = [sum(spent.get(key, 0) for key in keys) / found.total_tt for keys in KERNELS.values()]
    return [f"{share:.0%}" for share in (*each, 1 - sum(each))]


def filter_rate() -> float:
    """Over that of its one-dimensional transforms alone, on a strip that stays in the cache."""
    normal, strip = NormalOperator(torch.rand(2 * SIDE, 2 * SIDE)), np.ones((2 * SIDE, STRIP), "c8")
    bare = milliseconds(partial(fft.c2c, strip, (0,), out=strip.copy())) / STRIP
    # There and back: a real transform, at half the cost, for each row, and one for each column.
    return 3 * SIDE * bare / milliseconds(partial(normal, torch.rand(SIDE, SIDE)))


def flops_per_ms(network: torch.nn.Module, x: torch.Tensor) -> float:
    with FlopCounterMode(display=False) as counter:
        network(x)
    return counter.get_total_flops() / milliseconds(partial(network, x))


@torch.no_grad()
def denoiser_rate() -> float:
    """Over that of one wide 3×3 convolution, in float32."""
    wide = torch.rand(1, 64, 128, 128).contiguous(memory_format=torch.channels_last)
    best = flops_per_ms(torch.nn.Conv2d(64, 64, 3), wide)
    return flops_per_ms(airi.load_denoiser().network, torch.rand(1, 5, SIDE, SIDE)) / best


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default="data", help="with skies/ and visibilities/")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=["m87", "reference"])
    arguments = parser.parse_args()
    prepare_process()
    print(heading("Shares of the time", "Case", *KERNELS, "The rest"))
    for case in arguments.cases:
        with tempfile.TemporaryDirectory() as scratch:
            job = CASES[case](arguments.data.resolve(), Path(scratch))
            print(row(case, *shares(job, Path(scratch))), flush=True)
    torch.set_num_threads(1)
    print(f"\nOf the machine's rate: filters {filter_rate():.2f}, denoiser {denoiser_rate():.2f}")
