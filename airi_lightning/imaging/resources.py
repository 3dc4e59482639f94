"""The device to work on, its precision, and whether the request fits in memory."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil
import torch

from airi_lightning.errors import AiriError, AiriWarning
from airi_lightning.io.images.fits_planes import Planes

_FIXED_BYTES, _BYTES_PER_PIXEL = 1.0e9, 700
_SKY_FIXED_BYTES, _BYTES_PER_SKY_PIXEL, _BYTES_PER_PLANE_PIXEL = 0.4e9, 100, 12
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _probed(name: str | torch.device) -> torch.device:
    """A GPU may be listed although this build of torch, or of its libraries, has no code for it."""
    try:
        probe = torch.ones(1, 1, 4, 4, dtype=torch.float64, device=name)
        if probe.device.type != "cpu":
            torch.fft.rfft2(probe)
            probe = torch.conv2d(probe.float(), probe.float())
        probe.sum().item()  # A device such as "meta" makes tensors, but holds no numbers.
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise AiriError(f"cannot use the device {name}: {str(error).splitlines()[0]}") from error
    return probe.device


def choose_device(name: str | torch.device = "auto") -> torch.device:
    """ "auto" is a CUDA GPU if one works. Apple's GPUs lack the double precision needed."""
    if name != "auto":
        return _probed(name)
    if torch.cuda.is_available():
        try:
            return _probed("cuda")
        except AiriError as error:
            warnings.warn(f"{error}; running on the CPU", AiriWarning, stacklevel=1)
    return torch.device("cpu")


@contextmanager
def full_precision() -> Iterator[None]:
    """Convolve in float32, as a context or a decorator.

    By default a recent GPU rounds to TF32, whose ten bits lose faint emission beside bright.
    """
    try:
        allowed = torch.backends.cudnn.allow_tf32
    except RuntimeError:  # The caller has made a choice of their own, by `fp32_precision`.
        allowed = False
    if allowed:
        torch.backends.cudnn.allow_tf32 = False
    try:
        yield
    finally:
        if allowed:
            torch.backends.cudnn.allow_tf32 = True


def _cgroup_limits() -> Iterator[int]:
    """A limit may be set on the process's own group, or on any group above it."""
    lines = _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.exists() else []
    groups = {Path(line.split(":", 2)[-1].lstrip("/")) for line in [*lines, ""]}
    for group in {above for own in groups for above in (own, *own.parents)}:
        for file in (group / "memory.max", "memory" / group / "memory.limit_in_bytes"):
            if os.access(_CGROUPS / file, os.R_OK):
                text = (_CGROUPS / file).read_text().strip()
                yield from [int(text)] if text.isdecimal() else []


def _slurm_limit() -> int:
    """In bytes, or 0 for none. Not every cluster holds its jobs to it with a cgroup."""
    node, each, *cpus = (
        int(text) if (text := os.environ.get(f"SLURM_{name}", "")).isdecimal() else 0
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE", "CPUS_PER_TASK")
    )
    return (node or each * max(*cpus, 1)) << 20


def _process_limits() -> Iterator[tuple[int, str]]:
    """Less what is mapped but unused, as most of the libraries' code is."""
    if sys.platform != "linux":
        return
    own = psutil.Process()
    used = own.memory_info()
    for flag, kind, held in (
        ("v", psutil.RLIMIT_AS, used.vms),
        ("d", psutil.RLIMIT_DATA, used.data),
    ):
        if (limit := own.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
            yield max(limit - max(held - used.rss, 0), 1), f"ulimit -{flag} leaves"


def require_bytes(needed: float, what: str, processes: int = 1) -> None:
    """`needed` is for all of the `processes`."""
    limits = [
        *((limit * processes, whose) for limit, whose in _process_limits()),
        (psutil.virtual_memory().total, "this machine has"),
        *((limit, "this container or job is limited to") for limit in _cgroup_limits()),
        (_slurm_limit(), "this SLURM job has"),
    ]
    available, whose = min(limit for limit in limits if limit[0])
    if needed > available:
        raise AiriError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, "
            f"and {whose} {available / 1e9:.1f} GB"
        )


def require_room_for_sky(planes: Planes, held: int = 1) -> None:
    """To make the visibilities of a FITS image, with so many of its planes in memory."""
    columns, rows = planes.header["NAXIS1"], planes.header["NAXIS2"]
    each = _BYTES_PER_SKY_PIXEL + _BYTES_PER_PLANE_PIXEL * held
    what = f"{planes.path}: a sky of {columns}×{rows} pixels"
    require_bytes(_SKY_FIXED_BYTES + each * rows * columns, what)


def require_memory(
    shape: tuple[int, int], device: torch.device | None = None, jobs: int = 1
) -> None:
    rows, columns = shape
    needed = _FIXED_BYTES + _BYTES_PER_PIXEL * rows * columns
    what = f"an image of size {columns}×{rows}"
    require_bytes(needed * jobs, what + f" in each of {jobs} --jobs" * (jobs > 1), jobs)
    if device is not None and device.type == "cuda":
        available = torch.cuda.get_device_properties(device).total_memory
        if needed > available:
            raise AiriError(
                f"{what} needs about {needed / 1e9:,.1f} GB of memory, and the GPU has "
                f"{available / 1e9:.1f} GB; choose the device cpu"
            )
