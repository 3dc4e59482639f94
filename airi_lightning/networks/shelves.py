"""Loading any denoiser, and shelves: ours (JSON) and the authors' (ONNX files listed in a CSV)."""

import copy
import csv
import io
import math
import warnings
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

from airi_lightning.errors import AiriError
from airi_lightning.io.files import (
    PathLike,
    existing,
    filling,
    fingerprint,
    is_remark,
    read_json,
    read_text,
    reading,
    write_json,
)
from airi_lightning.networks.denoiser import Denoiser, Shelf
from airi_lightning.networks.weights import file_hash, load_network, locate

FORMAT, VERSION = "airi-shelf", 1


class _OnnxNetwork:
    """Runs the graph itself, on the CPU, since the authors' networks differ in layout."""

    def __init__(self, path: Path) -> None:
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 4
        with reading(path, "an ONNX network"):
            self.session = onnxruntime.InferenceSession(
                path.read_bytes(), options, ["CPUExecutionProvider"]
            )
        self.path, self.input = path, self.session.get_inputs()[0]

    def __call__(self, images: Tensor) -> Tensor:
        pixels = (images.double() if "double" in self.input.type else images).cpu().contiguous()
        try:
            result = self.session.run(None, {self.input.name: pixels.numpy()})[0]
        except Exception as error:
            raise AiriError(
                f"{self.path}: cannot take a {tuple(images.shape)} input; it declares "
                f"{self.input.shape}"
            ) from error
        return torch.from_numpy(result).to(images)


def _load_level(source: PathLike, sigma: float | None = None) -> Denoiser:
    if Path(source).suffix.lower() == ".onnx":
        path = existing(source)
        if sigma is None:
            raise AiriError(f"{path}: ONNX holds no noise level; list it in a CSV as: sigma,path")
        return Denoiser(_OnnxNetwork(path), sigma, sigma, file_hash(path))
    network, card, sha256 = load_network(source)
    if "sigma" not in card:
        raise AiriError(f"{source}: is an end-to-end UNet, not a denoiser")
    return Denoiser(network, card["input_noise"], card["sigma"], sha256)


def _find(shelf: Path, name: str) -> Path:
    """Lists travel between machines, so a path is also tried by its tail beside the list."""
    listed = Path(name.replace("\\", "/")).expanduser()
    tails = [shelf.parent.joinpath(*listed.parts[k:]) for k in range(len(listed.parts))]
    found = next((p for p in (shelf.parent / name, listed, *tails) if p.is_file()), None)
    if found is None:
        raise AiriError(f"{shelf}: lists {name}, which does not exist")
    return found


def _read_csv(path: Path) -> list[Denoiser]:
    lines = [line.strip() for line in read_text(path).split("\n")]
    lines = [line for line in lines if line.strip(',;\t"') and not is_remark(line)]
    levels: list[Denoiser] = []
    for line in lines:
        first_comma = line.find(",") if "," in line else len(line)
        # A comma before a tab or semicolon is a decimal mark only if no path follows it.
        marks = [d for d in "\t;" if d in line and (line.find(d) < first_comma or _sigma(line, d))]
        delimiter = marks[0] if marks else "," if "," in line else " "
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        sigma = _sigma(line, delimiter)
        titled = not any(c.isdigit() for c in fields[0]) and ".onnx" not in line.lower()
        if not levels and titled:
            continue
        name = delimiter.join(fields[1:]).strip().rstrip(delimiter)
        if sigma is None or not name:
            raise AiriError(f"{path}: expected a positive noise level and a path, not {line!r}")
        levels.append(_load_level(_find(path, name), sigma))
    return levels


def _sigma(line: str, delimiter: str) -> float | None:
    try:
        sigma = float(line.split(delimiter)[0].strip(' "').replace(",", "."))
    except ValueError:
        return None
    return sigma if 0 < sigma < math.inf else None


def load_denoiser(source: PathLike = "compact") -> Denoiser | Shelf:
    """A shipped network's name, a weights file, a checkpoint, a run's folder, or a shelf."""
    path = locate(source)
    if path.is_dir():
        path = next((p for p in (path / "shelf.json", path / "shelf.csv") if p.exists()), path)
    if path.suffix.lower() == ".json":
        names = read_json(path, FORMAT, VERSION)["levels"]
        levels = [_load_level(_find(path, name)) for name in names]
    elif path.suffix.lower() in (".csv", ".tsv", ".txt"):
        with reading(path, "a shelf"):
            levels = _read_csv(path)
    else:
        return _load_level(path)
    if not levels:
        raise AiriError(f"{path}: lists no denoiser")
    return Shelf(tuple(levels), fingerprint([(d.trained_sigma, d.sha256) for d in levels]))


def write_shelf_of_runs(folder: Path, runs: Sequence[Path]) -> Path:
    levels = [(run / "weights.safetensors").relative_to(folder).as_posix() for run in runs]
    write_json(folder / "shelf.json", {"format": FORMAT, "version": VERSION, "levels": levels})
    return folder / "shelf.json"


class _InImageUnits(nn.Module):
    """The authors' convention: the image as it is, with noise of the trained σ."""

    def __init__(self, network: nn.Module, scale: float) -> None:
        super().__init__()
        self.network, self.scale = copy.deepcopy(network).cpu(), scale

    def forward(self, image: Tensor) -> Tensor:
        return self.network(image / self.scale) * self.scale


def export_shelf(source: PathLike, folder: PathLike) -> Path:
    """Write a denoiser or shelf in the authors' format, and return the CSV's path."""
    loaded = load_denoiser(source)
    table = io.StringIO()
    with filling(folder) as staging, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for level in loaded.levels if isinstance(loaded, Shelf) else (loaded,):
            if not isinstance(level.network, nn.Module):
                raise AiriError(f"{source}: is in ONNX already")
            name = f"sigma-{level.trained_sigma:.6e}.onnx"
            free = {0: "batch", 2: "rows", 3: "columns"}
            torch.onnx.export(
                _InImageUnits(level.network, level.trained_sigma / level.input_noise),
                (torch.zeros(1, 1, 36, 44),),
                str(staging / name),
                input_names=["noisy"],
                output_names=["clean"],
                dynamic_axes={"noisy": free, "clean": free},
                dynamo=False,
            )
            csv.writer(table, lineterminator="\n").writerow([repr(level.trained_sigma), name])
        (staging / "shelf.csv").write_text(table.getvalue(), encoding="utf-8")
    return Path(folder) / "shelf.csv"
