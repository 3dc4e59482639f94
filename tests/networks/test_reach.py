"""What a network declares: its reach, and the channels that it takes."""

import pytest
import pytorch_lightning as pl
import torch
from support import problem_of, two_blobs
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import airi_lightning as airi
from airi_lightning.networks.denoiser import tiled
from airi_lightning.networks.weights import load_network


@pytest.mark.parametrize(
    "make",
    [
        lambda: airi.DnCNN(5, 8, 4),
        lambda: airi.ResidualUNet(4, 3),
        lambda: airi.CompactDenoiser(4, 2),
        lambda: airi.Gentle(airi.DnCNN(3, 8)),
    ],
    ids=["dncnn", "unet", "compact", "gentle"],
)
def test_a_pixel_spreads_about_as_far_as_the_declared_reach_and_no_further(make):
    network, furthest = make(), 0
    for column in range(200, 208):
        image = torch.zeros(1, 1, 16, 400)
        image[..., 8, column] = torch.nan  # It spreads through every weight, however small.
        with torch.no_grad():
            touched = network(image).isnan().nonzero()[:, 3]
        furthest = max(furthest, int((touched - column).abs().max()))
    assert 0.8 * network.reach <= furthest <= network.reach


@pytest.mark.parametrize("declared", [True, False])
def test_tiles_leave_no_seams_in_a_network_that_sees_far(declared):
    network, image = nn.Conv2d(1, 1, 3, padding=130, dilation=130), torch.randn(8, 700)
    if declared:
        network.reach = 130
    shapes = []
    network.register_forward_pre_hook(lambda _, given: shapes.append(given[0].shape))
    found = airi.as_denoiser(network, positive=False).network
    torch.testing.assert_close(tiled(found, image, 128), network(image[None])[0])
    assert (len(shapes) > 2) == declared


def test_an_onnx_dncnn_has_the_reach_of_its_convolutions():
    assert airi.load_denoiser(airi.export_shelf("dncnn-l1", "out")).levels[0].network.reach == 14


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", [airi.DnCNN, airi.ResidualUNet])
def test_a_network_of_two_channels_trains_and_is_stored(kind):
    inputs = torch.rand(2, 2, 16, 16)
    pairs = DataLoader(TensorDataset(inputs, inputs.sum(1)), 2)
    module = airi.UNetModule(kind(2, 2, in_channels=2))
    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
    pl.Trainer(max_epochs=2, accelerator="cpu", **quiet).fit(module, pairs, pairs)
    module.save_weights("two.safetensors")
    found = load_network("two.safetensors").network(inputs)
    torch.testing.assert_close(found, module(inputs))
    assert found.shape == (2, 1, 16, 16)
    assert not torch.equal(found, inputs[:, :1])


def test_iterations_seldom_read_a_shelfs_peak_and_still_follow_it(monkeypatch):
    used, reads, choose = [], [], airi.Shelf.choose
    levels = [
        airi.Denoiser(lambda x, level=level: used.append(level) or x.relu(), 1.0, level)
        for level in (1e-6, 1e-2)
    ]
    monkeypatch.setattr(airi.Shelf, "choose", lambda *given: reads.append(1) or choose(*given))
    problem, shelf = problem_of(two_blobs(), hours=0.2), airi.Shelf(tuple(levels))
    settings = {"iterations": 100, "from_zero": True, "tolerance": 0}
    multiple = 1e-2 * 0.5 / problem.nu  # The level changes as the peak passes 0.5.
    airi.AiriForwardBackward(denoiser=shelf, multiple=multiple, **settings)(problem)
    assert len(reads) < 0.1 * len(used)
    assert (used[0], used[-1]) == (1e-2, 1e-6)
