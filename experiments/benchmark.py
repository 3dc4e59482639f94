"""Time whole commands beside WSClean, and each kernel beside its library baseline, in one run.

Larger images hold the same sky with empty borders. Run it on an otherwise idle machine.
"""

import argparse
import json
import os
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pywt
import torch
from timing import heading, measured, row

import airi_lightning as airi
from airi_lightning.cli.process import prepare_process
from airi_lightning.geometry.grids import Beam, ImageGrid
from airi_lightning.inversion.gridded_data import gridded
from airi_lightning.io.images.fits import read_fits_image
from airi_lightning.io.ms.writing import write_ms
from airi_lightning.networks.denoiser import Denoiser
from airi_lightning.networks.dncnn import DnCNN
from airi_lightning.operators.device_fourier import DeviceFourier
from airi_lightning.operators.host_fourier import HostFourier
from airi_lightning.solvers.wavelets import LEVELS, WAVELETS, SaraDictionary


def score(estimate: np.ndarray, sky: np.ndarray) -> str:
    return f"{airi.snr(estimate, sky):.2f} / {airi.log_snr(estimate, sky):.2f}"


def image_command(ms: Path, method: str) -> tuple[float, float, dict[str, Any], np.ndarray]:
    """Wall seconds, peak gigabytes, the summary and the model of one `airi image`."""
    out = ms.parent / "out"
    command = [sys.executable, "-m", "airi_lightning", "image", str(ms), "-o", str(out)]
    usage, summary = measured([*command, "--method", method]), out / "summary.json"
    model = read_fits_image(out / "model.fits").pixels
    return usage.wall_s, usage.peak_gb, json.loads(summary.read_text()), model


def observe(sky: np.ndarray, folder: Path) -> tuple[Path, ImageGrid]:
    """The Measurement Set that both programs image, and its grid."""
    observation, ms = airi.simulate(sky, airi.read_antennas()), folder / "data.ms"
    assert observation.grid
    write_ms(ms, observation, airi.read_antennas())
    return ms, observation.grid


def wsclean_seconds(ms: Path, grid: ImageGrid) -> float:
    started = time.perf_counter()
    airi.WSClean(preset="paper").run(ms, grid, ms.parent)
    return time.perf_counter() - started


def commands(sky: np.ndarray, folder: Path, methods: list[str]) -> Iterator[str]:
    ms, grid = observe(sky, folder)
    reference = wsclean_seconds(ms, grid)
    restored, header = read_fits_image(folder / "wsclean-image.fits")
    area = Beam(*np.radians([header["BMAJ"], header["BMIN"], 0])).area_pixels(grid)
    yield row(f"{len(sky)}²", "WSClean", score(restored / area, sky), "", "", reference, 1, "")
    for method in methods:
        seconds, gigabytes, summary, model = image_command(ms, method)
        steps, misfit = (
            f"{summary['iterations']}, {summary['status']}",
            summary["misfit_over_epsilon"],
        )
        cells = score(model, sky), steps, f"{misfit:.4f}", seconds, seconds / reference, gigabytes
        yield row(f"{len(sky)}²", method, *cells)


def scaling(sky: np.ndarray, folder: Path) -> Iterator[str]:
    for rate in (100, 1000):
        write_ms(
            folder / "data.ms", airi.simulate(sky, airi.read_antennas(), samples_per_hour=rate)
        )
        seconds, gigabytes, summary, _ = image_command(folder / "data.ms", "airi")
        per_step = summary["seconds"] / summary["iterations"]
        yield row(f"{summary['visibilities']:,}", seconds - summary["seconds"], per_step, gigabytes)


def milliseconds(work: Callable[[], object]) -> float:
    """The best of up to ten calls, within a budget of two seconds."""
    times: list[float] = []
    while len(times) < 10 and sum(times) < 2:
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return 1e3 * min(times)


def pywavelets(image: np.ndarray) -> np.ndarray:
    bands = [pywt.wavedec2(image, name, "periodization", LEVELS) for name in WAVELETS]
    return sum(map(partial(pywt.waverec2, mode="periodization"), bands, WAVELETS), image)


def kernels(sky: np.ndarray) -> Iterator[str]:
    with warnings.catch_warnings(action="ignore"):
        import torchkbnufft

    observation = airi.simulate(sky, airi.read_antennas())
    data, grid, image = observation.load(), observation.grid, torch.from_numpy(sky)
    assert isinstance(grid, ImageGrid)
    phi, values = airi.FourierOperator(data.uvw_wavelengths, grid), torch.from_numpy(data.values_jy)
    ours = partial(HostFourier(data.uvw_wavelengths, grid, w_term=False).adjoint, data.values_jy)
    on_any_device = DeviceFourier(
        torch.from_numpy(grid.frequencies(data.uvw_wavelengths)), grid.shape
    )
    theirs = partial(on_any_device.adjoint, values[None])

    def there_and_back(forward: Callable[[torch.Tensor], torch.Tensor]) -> None:
        (forward(image[None].requires_grad_()) - values).abs().square().sum().backward()

    normal, dictionary = gridded(observation, grid).flat.mean, SaraDictionary(sky.shape)
    dictionary.synthesise(dictionary.analyse(image))  # Compiles it.
    toeplitz = torch.ones(2 * len(sky), 2 * len(sky), dtype=torch.complex64)
    paper = Denoiser(DnCNN().requires_grad_(False))
    pairs: dict[str, tuple[Callable[[], object], ...]] = {
        "set-up, one adjoint | torchkbnufft": (ours, theirs),
        "Φ and its gradient | torchkbnufft": (
            partial(there_and_back, phi),
            partial(there_and_back, on_any_device.forward),
        ),
        "data step, one Ax | ToepNufft": (
            partial(normal, image),
            partial(torchkbnufft.ToepNufft(), image.to(toeplitz.dtype)[None, None], toeplitz),
        ),
        "denoiser | DnCNN 20×64": (
            partial(airi.load_denoiser("guided"), image, 1e-4),
            partial(paper, image, 1e-4),
        ),
        "wavelets, Ψ† then Ψ | PyWavelets": (
            lambda: dictionary.synthesise(dictionary.analyse(image)),
            partial(pywavelets, sky),
        ),
    }
    for name, pair in pairs.items():
        fast, baseline = map(milliseconds, pair)
        yield row(f"{len(sky)}²", name, f"{fast:.1f}", f"{baseline:.0f}", baseline / fast)


def report(sky: np.ndarray, sizes: list[int], parts: list[str], folder: Path) -> Iterator[str]:
    skies = [np.pad(sky, (size - len(sky)) // 2) for size in sizes]
    yield f"# Benchmark\n\n{torch.get_num_threads()} threads on {os.cpu_count()} cores."
    if "commands" in parts:
        columns = "SNR / logSNR", "Iterations", "Misfit / ε", "Wall s", "Against WSClean", "Peak GB"
        yield heading("Whole commands", "Image", "Method", *columns)
        for k, padded in enumerate(skies):
            yield from commands(
                padded, folder, ["airi"] if k else ["airi", "cairi", "usara", "sara"]
            )
    if "scaling" in parts:
        yield heading(
            "More visibilities",
            "Visibilities",
            "Start-up, set-up and output, s",
            "s an iteration",
            "Peak GB",
        )
        yield from scaling(skies[0], folder)
    if "kernels" in parts:
        yield heading(
            "Kernels", "Image", "Kernel", "Baseline", "Ours, ms", "Baseline, ms", "Speed-up"
        )
        for padded in skies:
            yield from kernels(padded)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sky", help="a square FITS image; by default a procedural sky")
    parser.add_argument("--sizes", type=int, nargs="+", default=[512, 1024, 2048])
    parser.add_argument("--parts", nargs="+", default=["commands", "scaling", "kernels"])
    arguments = parser.parse_args()
    prepare_process()
    truth = (
        airi.read_sky(arguments.sky) if arguments.sky else airi.procedural_sky(arguments.sizes[0])
    )
    with tempfile.TemporaryDirectory() as scratch:
        for line in report(truth, arguments.sizes, arguments.parts, Path(scratch)):
            print(line, flush=True)
