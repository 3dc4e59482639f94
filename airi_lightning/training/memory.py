"""Refusing a batch that cannot fit in memory, before the system kills the run for it."""

import copy

import torch
from torch import Tensor, nn

from airi_lightning.errors import AiriError
from airi_lightning.imaging.resources import require_bytes
from airi_lightning.networks.adapter import in_channels

MAX_BATCH, MAX_BATCH_PIXELS = 1 << 16, 1 << 26
_PROBE, _ALWAYS_FITS = 32, 10**5


def batch_pixels(batch_size: int, patch: int) -> int:
    if (pixels := batch_size * patch**2) > MAX_BATCH_PIXELS:
        raise AiriError(
            f"batch_size={batch_size} and patch={patch} give {pixels:,} pixels a batch, "
            f"and the limit is {MAX_BATCH_PIXELS:,}"
        )
    return pixels


def require_room(network: nn.Module, pixels: int) -> None:
    """A lower bound: what one pass over so many pixels keeps for its gradient."""
    kept = {}

    def note(tensor: Tensor) -> Tensor:
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    def kept_bytes(count: int) -> int:
        kept.clear()
        with torch.random.fork_rng([]), torch.autograd.graph.saved_tensors_hooks(note, lambda t: t):
            copy.deepcopy(network).eval()(torch.zeros(count, in_channels(network), _PROBE, _PROBE))
        return sum(kept.values())

    if pixels < _ALWAYS_FITS:
        return
    per_pixel = (kept_bytes(2) - kept_bytes(1)) / _PROBE**2  # The weights' share cancels.
    require_bytes(per_pixel * pixels, "this network at this data.batch_size and patch")
