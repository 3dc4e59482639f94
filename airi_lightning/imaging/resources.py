"""The device to work on, and whether the request fits in memory."""

from pathlib import Path

import psutil
import torch

from airi_lightning.errors import AiriError

_FIXED_BYTES, _BYTES_PER_PIXEL = 1.0e9, 700
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def choose_device(name: str | torch.device = "auto") -> torch.device:
    """ "auto" is a CUDA GPU if there is one. Apple's GPUs lack the double precision needed."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.zeros(1, dtype=torch.float64, device=name).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise AiriError(f"cannot use the device {name}: {str(error).splitlines()[0]}") from error


def _available_bytes() -> float:
    limits = [Path(path).read_text().strip() for path in _CONTAINER_LIMITS if Path(path).exists()]
    return min([psutil.virtual_memory().total, *(int(n) for n in limits if n.isdigit())])


def require_bytes(needed: float, what: str) -> None:
    if needed > (available := _available_bytes()):
        raise AiriError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, "
            f"and this machine has {available / 1e9:.1f} GB"
        )


def require_memory(shape: tuple[int, int]) -> None:
    rows, columns = shape
    require_bytes(_FIXED_BYTES + _BYTES_PER_PIXEL * rows * columns, f"a {columns}×{rows} image")
