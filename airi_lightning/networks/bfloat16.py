"""The guided denoiser's gains in bfloat16, on processors that have instructions for it.

The image and its frame stay in float32, so rounding scales with the noise and not with the peak.
"""

from contextlib import AbstractContextManager

import torch
from torch import Tensor

_LEAST_PIXELS = 100_000  # Below this, preparing the kernels costs more than they save.


def has_native_bfloat16() -> bool:
    """Other processors emulate it, which is slower than float32. Older torch cannot tell."""
    found: dict[str, object] = getattr(torch.cpu, "get_capabilities", dict)()
    return bool(found.get("avx512_bf16") or found.get("amx_bf16"))


def bfloat16_if_faster(image: Tensor) -> AbstractContextManager[object]:
    faster = image.is_cpu and image.numel() > _LEAST_PIXELS and has_native_bfloat16()
    return torch.autocast("cpu", torch.bfloat16, enabled=faster)
