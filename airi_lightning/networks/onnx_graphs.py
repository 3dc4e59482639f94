"""Running a network that is an ONNX file."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from airi_lightning.errors import AiriError
from airi_lightning.io.files import reading

# A DnCNN's operators. Those from Pad on are how an export spells its padding.
_LOCAL = {
    *("Conv", "Relu", "LeakyRelu", "PRelu", "BatchNormalization", "Add", "Sub", "Mul", "Div"),
    *("Pad", "Cast", "Concat", "Constant", "ConstantOfShape", "Identity", "Reshape", "Slice"),
    "Transpose",
}


def _reach(graph: Any) -> int | None:
    """That of its convolutions in a row, if nothing else in it looks further."""
    reach = 0
    for node in graph.node:
        sizes = {attribute.name: list(attribute.ints) for attribute in node.attribute}
        if node.op_type not in _LOCAL or max(sizes.get("strides", [1])) > 1:
            return None
        if node.op_type == "Conv":
            if "kernel_shape" not in sizes:
                return None
            reach += max(sizes["kernel_shape"]) // 2 * max(sizes.get("dilations", [1]))
    return reach


def _of_any_size(model: Any) -> bytes:
    """An export declares its example's size unless told otherwise, though convolutions take any."""
    graph, stored = model.graph, {tensor.name for tensor in model.graph.initializer}
    del graph.value_info[:]
    for image in (*graph.input, *graph.output):
        axes = [] if image.name in stored else image.type.tensor_type.shape.dim
        for axis, name in zip(axes, ("batch", None, "rows", "columns"), strict=False):
            if name:
                axis.dim_param = name
    return model.SerializeToString()


class OnnxNetwork:
    """Runs the graph itself, on the CPU, since the authors' networks differ in layout."""

    def __init__(self, path: Path) -> None:
        import onnx
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 4
        with reading(path, "an ONNX network"):
            model = onnx.load_from_string(path.read_bytes())
            self.reach = _reach(model.graph)
            self.session = onnxruntime.InferenceSession(
                _of_any_size(model), options, ["CPUExecutionProvider"]
            )
        self.path, self.input = path, self.session.get_inputs()[0]

    def __call__(self, images: Tensor) -> Tensor:
        pixels = (images.double() if "double" in self.input.type else images).cpu().contiguous()
        try:
            result = self.session.run(None, {self.input.name: pixels.numpy()})[0]
        except Exception as error:
            raise AiriError(f"{self.path}: cannot take a {tuple(images.shape)} input") from error
        if result.shape != pixels.shape:
            raise AiriError(f"{self.path}: gives {result.shape} for a {tuple(images.shape)} input")
        return torch.from_numpy(result).to(images)
