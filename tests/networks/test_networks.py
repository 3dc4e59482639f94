import pytest
import torch
from support import shared

from airi_lightning import load_denoiser, log_snr, procedural_sky, read_sky, snr
from airi_lightning.networks.compact import CompactDenoiser
from airi_lightning.networks.denoiser import tiled
from airi_lightning.networks.dncnn import DnCNN
from airi_lightning.networks.jacobian import jacobian_norm, jacobian_norm_by_differences
from airi_lightning.networks.unet import ResidualUNet


@pytest.mark.parametrize(
    "network",
    [CompactDenoiser(8), CompactDenoiser(8, gentle=True), DnCNN(3, 4), ResidualUNet(4, 1)],
    ids=type,
)
@pytest.mark.parametrize("shape", [(8, 9), (37, 50)])
def test_any_shape_comes_back_non_negative(network, shape):
    result = network(torch.randn(2, 1, *shape))
    assert result.shape == (2, 1, *shape)
    assert result.min() == 0


def test_the_default_dncnn_is_the_papers():
    assert sum(p.numel() for p in DnCNN().parameters()) == 18 * (64 * 64 * 9 + 64) + 640 + 577


def test_the_compact_frame_starts_tight():
    level, image = CompactDenoiser(8).frame[0], torch.randn(1, 1, 16, 24)
    torch.testing.assert_close(level.synthesise(level.analyse(image)), image)


def test_mixed_precision_keeps_the_noise_beside_a_bright_source():
    network, image = load_denoiser("compact").network, 1e4 + torch.randn(1, 1, 32, 32)
    with torch.autocast("cpu", torch.bfloat16):
        mixed = network(image)
    assert (mixed - network(image)).abs().max() < 0.5
    assert mixed.mean() == pytest.approx(1e4, abs=3)


def test_the_jacobian_norm_matches_a_dense_decomposition():
    network, point = load_denoiser("dncnn-l1").network, 20 * torch.rand(1, 1, 10, 10)
    dense = torch.autograd.functional.jacobian(lambda z: 2 * network(z) - z, point).view(100, 100)
    exact = float(torch.linalg.matrix_norm(dense, 2))
    assert float(jacobian_norm(network, point, 30)) == pytest.approx(exact, rel=2e-3)
    lower_bound = float(jacobian_norm_by_differences(network, point, 1, 30))
    assert 0.9 * exact < lower_bound < 1.02 * exact


def test_the_jacobian_norm_of_a_gain_has_the_closed_form_gradient():
    gain = torch.tensor(1.5, requires_grad=True)
    norm = jacobian_norm(lambda z: gain * z, torch.rand(1, 1, 4, 4), differentiable=True)
    assert norm.item() == pytest.approx(2)
    assert torch.autograd.grad(norm, gain)[0].item() == pytest.approx(2)


def test_tiles_leave_no_seams():
    network = load_denoiser("compact").network
    image = 1e3 * torch.from_numpy(procedural_sky(384, 5))[:100] + torch.randn(100, 384)
    assert (tiled(network, image, 128) - tiled(network, image)).abs().max() < 0.02


@pytest.mark.parametrize(
    ("name", "gain_db"),
    # `stable` is gentle: by design one pass removes only a share of the noise that it finds.
    [("guided", 4), ("compact", 4), ("stable", 2), ("dncnn-l1", 4), ("dncnn-l2", 4)],
)
@pytest.mark.parametrize("sigma", [1e-2, 2e-4])
def test_shipped_denoisers_remove_noise_at_any_level(name, gain_db, sigma):
    sky = torch.from_numpy(procedural_sky(128, 7))
    noisy = sky + sigma * torch.randn(sky.shape, generator=torch.Generator().manual_seed(0))
    assert snr(load_denoiser(name)(noisy, sigma), sky) > snr(noisy, sky) + gain_db


def test_the_default_denoiser_beats_the_papers_best_on_3c353():
    sky = torch.from_numpy(read_sky(shared("images/3c353.fits")))
    noise = torch.randn(sky.shape, generator=torch.Generator().manual_seed(0))
    clean = load_denoiser("compact")(sky + 1e-4 * noise, 1e-4)
    assert snr(clean, sky) >= 53.9
    assert log_snr(clean, sky) >= 35.8
