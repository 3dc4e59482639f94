"""ONNX files as the AIRI authors' imager reads and writes them."""

import csv
from pathlib import Path

import onnx
import pytest
import torch

from airi_lightning import load_denoiser

# Those of a DnCNN's graph, for each of which onnx2torch 1.5 has a converter at opset 13.
CONVERTED = {
    *("Cast", "Concat", "Constant", "ConstantOfShape", "Conv", "Div", "Identity", "Mul", "Pad"),
    *("Relu", "Reshape", "Slice", "Sub", "Transpose"),
}


@pytest.fixture
def exported(airi):
    """The level and file that the absolute list names."""
    assert airi("export", "dncnn-l1", "-o", "a, shelf").status == 0
    ((sigma, path),) = csv.reader(Path("a, shelf/shelf-absolute.csv").read_text().splitlines())
    assert Path(path).is_absolute()
    return float(sigma), path


def test_a_dncnn_keeps_to_what_onnx2torch_knows(exported):
    model = onnx.load(exported[1])
    assert [entry.version for entry in model.opset_import] == [13]
    assert {node.op_type for node in model.graph.node} <= CONVERTED


def test_a_graph_of_a_fixed_size_takes_any(exported):
    sigma, path = exported
    model = onnx.load(path)
    for image in (*model.graph.input, *model.graph.output):
        for axis, size in zip(image.type.tensor_type.shape.dim, (1, 1, 512, 512), strict=True):
            axis.dim_value = size
    onnx.save(onnx.shape_inference.infer_shapes(model), path)
    noisy = sigma * 20 * torch.rand(21, 30)
    found, ours = (load_denoiser(name)(noisy, sigma) for name in ("a, shelf", "dncnn-l1"))
    torch.testing.assert_close(found, ours, atol=1e-4 * sigma, rtol=0)
