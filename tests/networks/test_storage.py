import json
import os
from pathlib import Path

import pytest
import safetensors.torch
import torch

from airi_lightning import AiriError, load_denoiser, procedural_sky
from airi_lightning.networks.denoiser import Denoiser, Shelf
from airi_lightning.networks.export import export_shelf
from airi_lightning.networks.weights import locate


class MakesAFolder:
    def __reduce__(self):
        return os.mkdir, ("made",)


def test_loading_a_checkpoint_runs_none_of_its_code():
    torch.save({"state_dict": MakesAFolder()}, "bad.ckpt")
    with pytest.raises(AiriError, match="more than tensors"):
        load_denoiser("bad.ckpt")
    assert not Path("made").exists()


def test_unusable_weights_are_refused_with_the_reason():
    Path("cut").write_bytes(locate("compact").read_bytes()[:5000])
    stamp = json.dumps({"format": "airi-weights", "version": 99})
    safetensors.torch.save_file({"a": torch.ones(1)}, "future", {"airi": stamp})
    causes = {"cut": "truncated", "future": "upgrade", "unet": "not a denoiser", "typo": "compact"}
    for name, cause in causes.items():
        with pytest.raises(AiriError, match=cause):
            load_denoiser(name)


@pytest.mark.parametrize(
    ("sigma", "peak", "chosen"), [(3e-4, 1, 2e-4), (3e-4, 2, 1e-4), (1e-6, 1, 1e-4), (1, 1, 4e-4)]
)
def test_a_shelf_takes_the_largest_level_at_most_sigma_over_peak(sigma, peak, chosen):
    shelf = Shelf(tuple(Denoiser(abs, trained_sigma=level) for level in (2e-4, 4e-4, 1e-4)))
    assert shelf.choose(sigma, peak).trained_sigma == chosen


@pytest.mark.parametrize("name", ["compact", "stable", "dncnn-l1"])
def test_an_export_gives_the_same_output_under_onnxruntime_at_any_size(name):
    ours, exported = load_denoiser(name), load_denoiser(export_shelf(name, "shelf"))
    for rows, columns in ((64, 64), (45, 58), (9, 64)):
        sky = torch.from_numpy(procedural_sky(64, 7))[:rows, :columns]
        noisy = sky + 1e-3 * torch.randn(sky.shape)
        torch.testing.assert_close(exported(noisy, 1e-3), ours(noisy, 1e-3), atol=2e-6, rtol=0)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ('1e-4,"é, a=1.onnx"\n', "utf-8"),
        ('sigma,path\r\n0.0001, "./é, a=1.onnx"\r\n\r\n', "utf-8-sig"),
        ("1e-4\t/another/machine/é, a=1.onnx", "utf-16"),
        ("0,0001;é, a=1.onnx\r", "cp1252"),
        ('sep=;\n"0,0001";"é, a=1.onnx";;\n;;\n', "utf-8"),
        ("# Mine\n1E-04  é, a=1.onnx", "utf-8"),
    ],
)
def test_a_shelf_list_reads_however_it_was_saved(text, encoding):
    export_shelf("dncnn-l2", "shelf")
    next(Path("shelf").glob("*.onnx")).rename("shelf/é, a=1.onnx")
    Path("shelf/list.csv").write_bytes(text.encode(encoding))
    assert [level.trained_sigma for level in load_denoiser("shelf/list.csv").levels] == [1e-4]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1e-4,gone.onnx", "does not exist"),
        ("-1,a", "positive"),
        ("#", "lists no"),
        ("#N/A,a.onnx", "positive"),
    ],
)
def test_a_bad_shelf_list_is_refused(text, cause):
    Path("list.csv").write_text(text)
    with pytest.raises(AiriError, match=cause):
        load_denoiser("list.csv")
