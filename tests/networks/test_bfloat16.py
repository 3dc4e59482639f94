import pytest
import torch
from support import blob

from airi_lightning import load_denoiser
from airi_lightning.networks import bfloat16

SHAPE = (320, 320)


@pytest.mark.parametrize("peak", [1e2, 1e5])
@torch.no_grad()
def test_rounding_stays_far_below_the_noise_beside_any_peak(peak, rng, monkeypatch):
    monkeypatch.setattr(bfloat16, "has_native_bfloat16", lambda: True)
    sky = torch.from_numpy(peak * blob(SHAPE, (100, 200), 6) + 3 * blob(SHAPE, (200, 90), 20))
    planes, network = torch.zeros(1, 5, *SHAPE), load_denoiser("guided").network
    planes[0, 0], planes[0, 1] = sky + torch.from_numpy(rng.standard_normal(SHAPE)), sky
    with bfloat16.bfloat16_if_faster(planes[0, 0]):
        rounded = network(planes)
    error = (rounded - network(planes))[0, 0].abs()
    assert rounded.dtype == torch.float32
    assert 0 < error.max() < 0.1
    assert error.mean() < 0.002


@pytest.mark.parametrize(
    ("capabilities", "shape", "used"),
    [
        ({"avx512_bf16": True}, SHAPE, True),
        ({"amx_bf16": True}, SHAPE, True),
        ({"avx512_bf16": True}, (128, 128), False),
        ({"avx512_f": True, "avx512_bf16": False}, SHAPE, False),
        (None, SHAPE, False),
    ],
)
def test_only_large_images_on_processors_with_the_instructions_take_it(
    capabilities, shape, used, monkeypatch
):
    monkeypatch.delattr(torch.cpu, "get_capabilities", raising=False)
    if capabilities:
        monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: capabilities, raising=False)
    with bfloat16.bfloat16_if_faster(torch.zeros(shape)):
        assert torch.is_autocast_enabled("cpu") == used
