import json
import sys
from pathlib import Path

import own_parts
import pytest
import safetensors.torch
import torch
from torch import nn

import airi_lightning as airi
from airi_lightning import plugins

IMAGE = 20 * torch.rand(37, 50, generator=torch.Generator().manual_seed(0))
NETWORKS = {
    "attributes": lambda: own_parts.Tiny(2, 0.25, "relu", (5, 1)),
    "sequential": lambda: nn.Sequential(
        nn.Conv2d(1, 2, 3, padding=1, bias=False), nn.LeakyReLU(0.3), nn.Conv2d(2, 1, 1)
    ),
    "tied": own_parts.Secretive,
    "strided": own_parts.Strided,
    "built-in": lambda: airi.DnCNN(),
}


def naming(target, **arguments):
    card = {"format": "airi-weights", "version": 2, "sigma": 1e-4, "input_noise": 1.0}
    card["architecture"] = {"_target_": target, **arguments}
    safetensors.torch.save_file({}, "w.safetensors", {"airi": json.dumps(card)})
    return "w.safetensors"


@pytest.fixture
def stranger(monkeypatch):
    """A module that leaves a mark when it is imported."""
    Path("stranger.py").write_text(
        "import json, os\nfrom os import mkdir\nfrom own_parts import Tiny\nfrom torch import nn\n"
        "open('imported', 'w').close()\nclass Net(nn.Identity): pass\n"
    )
    monkeypatch.syspath_prepend(".")
    yield
    sys.modules.pop("stranger", None)


@pytest.mark.parametrize("name", NETWORKS)
def test_an_object_is_stored_shelved_and_exported_as_it_is(name):
    denoiser = airi.as_denoiser(NETWORKS[name]())
    airi.save_denoiser("own.safetensors", denoiser)
    with plugins.allowing(["own_parts"]):
        shelf = airi.load_denoiser(airi.write_shelf("elsewhere/shelf.json", ["own.safetensors"]))
    assert torch.equal(shelf(IMAGE, 1.0), denoiser(IMAGE, 1.0))
    exported, even = airi.load_denoiser(airi.export_shelf(shelf, "onnx")), IMAGE[:36, :48]
    torch.testing.assert_close(exported(even, 1.0), denoiser(even, 1.0), atol=1e-3, rtol=0)


def test_a_relu_follows_unless_it_is_declined_and_the_users_object_is_untouched():
    network = nn.Conv2d(1, 1, 1)
    with torch.no_grad():
        network.weight.fill_(-1), network.bias.zero_()
    airi.save_denoiser("signed.safetensors", airi.as_denoiser(network, positive=False))
    assert torch.equal(airi.load_denoiser("signed.safetensors")(IMAGE, 1.0), -IMAGE)
    assert not airi.as_denoiser(network)(IMAGE, 1.0).any()
    assert network.training
    assert network.weight.requires_grad


def test_a_wrong_guess_at_the_arguments_is_never_stored():
    denoiser = airi.as_denoiser(own_parts.Secretive(gain=3.0))
    with pytest.raises(airi.AiriError, match="architecture="):
        airi.save_denoiser("own.safetensors", denoiser)
    assert not list(Path().iterdir())
    airi.save_denoiser("own.safetensors", denoiser, {"gain": 3.0})
    with plugins.allowing(["own_parts"]):
        assert torch.equal(airi.load_denoiser("own.safetensors")(IMAGE, 1.0), denoiser(IMAGE, 1.0))
    given = airi.load_denoiser("own.safetensors", network=own_parts.Secretive(3.0))
    assert torch.equal(given(IMAGE, 1.0), denoiser(IMAGE, 1.0))


@pytest.mark.usefixtures("stranger")
@pytest.mark.parametrize(
    "architecture",
    [
        {"target": "stranger.Net"},
        {"target": "torch.nn.Sequential", "_args_": [{"_target_": "stranger.Net"}]},
    ],
    ids=["top", "nested"],
)
def test_a_class_is_imported_only_from_an_allowed_module(airi, architecture):
    file = naming(**architecture)
    airi("export", file, "-o", "out").assert_refused("--plugin stranger")
    airi("export", file, "-o", "out", "--plugin", "own_parts").assert_refused("--plugin stranger")
    assert not Path("imported").exists()
    assert airi("export", file, "-o", "out", "--plugin", "stranger").status == 0
    airi("export", file, "-o", "out").assert_refused("--plugin stranger")


@pytest.mark.usefixtures("stranger")
@pytest.mark.parametrize(
    "target",
    [
        "os.mkdir",
        "stranger.mkdir",
        "stranger.os.mkdir",
        "stranger.Tiny",
        "stranger.json.tool.main",
        "airi_lightning.__main__.x",
    ],
)
def test_an_allowed_module_lends_nothing_but_its_own_networks(target):
    with plugins.allowing(["stranger"]), pytest.raises(airi.AiriError, match=target):
        airi.load_denoiser(naming(target, _args_=["made"]))
    assert not Path("made").exists()
    assert "json.tool" not in sys.modules


@pytest.mark.usefixtures("stranger")
def test_an_installed_entry_point_allows_its_module():
    Path("stranger-1.dist-info").mkdir()
    Path("stranger-1.dist-info/METADATA").write_text("Name: stranger\nVersion: 1\n")
    Path("stranger-1.dist-info/entry_points.txt").write_text("[airi_lightning.plugins]\na=stranger")
    assert torch.equal(airi.load_denoiser(naming("stranger.Net"))(IMAGE, 1.0), IMAGE)


def test_an_export_that_would_be_wrong_is_refused():
    with pytest.raises(airi.AiriError, match="another image"):
        airi.export_shelf(airi.as_denoiser(own_parts.Branching(), positive=False), "out")
    assert not Path("out").exists()


def test_a_network_of_the_wrong_shape_is_named():
    with pytest.raises(airi.AiriError, match="Conv2d must return images of its input's shape"):
        airi.as_denoiser(nn.Conv2d(1, 2, 1))(IMAGE, 1.0)


def test_an_object_is_checked():
    halving = nn.Conv2d(1, 1, 1, bias=False)
    nn.init.constant_(halving.weight, 0.9)
    case, skies = airi.Case(sky="points-0", size=32, hours=0.1), airi.Skies(procedural_count=1)
    denoiser = airi.as_denoiser(halving, positive=False)
    report = airi.check_denoiser(denoiser, case, skies, patches=2, iterations=3, from_zero=True)
    assert report["patch_norms"] == pytest.approx([0.8, 0.8], abs=1e-4)  # |2·0.9 − 1|
    assert len(report["snr"]) == 3


@pytest.mark.parametrize(
    ("command", "name"),
    [
        (("export", "dncnn-l1"), "shelf.csv"),
        (("check", "--size", "32", "--patches", "1", "--iterations", "1"), "check.png"),
    ],
)
def test_a_users_file_is_never_replaced(airi, command, name):
    Path("out").mkdir()
    Path("out", name).write_text("mine")
    airi(*command, "-o", "out").assert_refused("not written by airi")
    assert [(path.name, path.read_text()) for path in Path("out").iterdir()] == [(name, "mine")]
