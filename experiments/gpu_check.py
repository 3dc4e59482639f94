"""Check a machine's GPUs before a long job: python experiments/gpu_check.py

It images with each method on the device and on the CPU, then trains the paper's DnCNN briefly in
each precision, and on two ranks if there are two devices. The exit status is 1 if a check fails.
"""

import argparse
import json
import math
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch

import airi_lightning as airi
from airi_lightning.cli.main import main as command
from airi_lightning.cli.process import one_line
from airi_lightning.imaging.resources import choose_device

AGREEMENT_DB = 0.1  # Of SNR and logSNR. Iterations amplify rounding, so pixels differ a little.
WARM_UP_STEPS = 2
TINY_TRAINING = ("network.depth=3", "network.width=4", "data.batch_size=2", "data.patch=16")

Check = Callable[[], tuple[bool, str]]


class Stopwatch(pl.Callback):
    """Writes the rate of training after its first steps, and the last loss."""

    def __init__(self, folder: str) -> None:
        self.folder = Path(folder)
        self.times: list[float] = []

    def on_train_batch_end(self, trainer: pl.Trainer, *arguments: Any, **_: Any) -> None:
        _module, outputs, batch, _index = arguments
        loss = float(outputs["loss"])  # Waits for the device.
        self.times.append(time.perf_counter())
        if trainer.is_last_batch and trainer.is_global_zero:
            timed = self.times[WARM_UP_STEPS - 1 :]
            patches = (len(timed) - 1) * len(batch.clean) * trainer.world_size
            found = {"rate": patches / (timed[-1] - timed[0]), "loss": loss}
            (self.folder / "rate.json").write_text(json.dumps(found))


def compare(
    method: airi.Method, truth: np.ndarray, here: airi.Problem, there: airi.Problem
) -> tuple[bool, str]:
    expected = airi.solve(here, method)
    if there is not here:
        airi.solve(there, method)  # The first run plans FFTs and loads kernels.
    found = airi.solve(there, method)
    gaps = [
        score(found.estimate, truth) - score(expected.estimate, truth)
        for score in (airi.snr, airi.log_snr)
    ]
    text = f"SNR {gaps[0]:+.3f}, logSNR {gaps[1]:+.3f} dB against the CPU; "
    text += f"{found.seconds:.2f} s against {expected.seconds:.2f} s"
    return all(abs(gap) < AGREEMENT_DB for gap in gaps), text


def imaging_checks(device: torch.device, tiny: bool) -> Iterator[tuple[str, Check]]:
    truth = airi.procedural_sky(32 if tiny else 512, 0)
    observation = airi.simulate(truth, airi.read_antennas(), samples_per_hour=1 if tiny else 100)
    here = airi.set_up(observation, airi.ImagingSettings(device="cpu"))
    there = here
    if device.type != "cpu":
        there = airi.set_up(observation, airi.ImagingSettings(device=str(device)))
    count = 2 if tiny else 40  # Fixed, so that both devices do the same work.
    methods: dict[str, airi.Method] = {
        "airi": airi.Airi(iterations=count),
        "airi-fb": airi.AiriForwardBackward(iterations=count, from_zero=True),
        "cairi": airi.ConstrainedAiri(iterations=count),
        "usara": airi.Usara(iterations=count),
        "sara": airi.Sara(iterations=count),
        "unet": airi.UNet(),
    }
    for name, method in methods.items():
        yield name, partial(compare, method, truth, here, there)


def train(steps: int, *overrides: str) -> tuple[bool, str]:
    with tempfile.TemporaryDirectory() as folder:
        status = command(
            [
                *("train", "recipe=paper-l1", "logger=csv", "callbacks=none"),
                *("trainer.max_epochs=1", "trainer.enable_progress_bar=false"),
                *(f"data.steps_per_epoch={steps + WARM_UP_STEPS}", "data.validation_samples=2"),
                *("data.skies.procedural_share=1", "data.skies.procedural_count=2"),
                f"+callbacks.stopwatch._target_={Path(__file__).stem}.Stopwatch",
                *(f"+callbacks.stopwatch.folder='{folder}'", f"output='{folder}/run'", *overrides),
            ]
        )
        if status:
            return False, "see the error above"
        found = json.loads(Path(folder, "rate.json").read_text())
    text = f"{found['rate']:,.0f} patches a second; last loss {found['loss']:.3g}"
    return math.isfinite(found["loss"]), text


def training_checks(device: torch.device, tiny: bool) -> Iterator[tuple[str, Check]]:
    shared = [f"trainer.accelerator={device.type}"]
    shared += [*TINY_TRAINING, "data.workers=0"] if tiny else []
    one = f"trainer.devices=[{device.index or 0}]" if device.type == "cuda" else "trainer.devices=1"
    plain, penalised = (1, 1) if tiny else (300, 20)
    precisions = ["32-true", "bf16-mixed"]
    if device.type == "cuda":
        precisions = precisions[: 1 + torch.cuda.is_bf16_supported(False)] + ["16-mixed"]
    for precision in precisions:
        setting = f"trainer.precision={precision}"
        yield f"paper-l1, {precision}", partial(train, plain, *shared, one, setting)
    penalty = "model.jacobian_start=0"
    yield "paper-l1, with the penalty", partial(train, penalised, *shared, one, penalty)
    if device.type == "cpu" or torch.cuda.device_count() > 1:
        ranks = ("trainer=ddp", "trainer.devices=2")
        yield "paper-l1, two ranks", partial(train, penalised, *shared, penalty, *ranks)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", help="cuda, cuda:1, or cpu to try this script")
    parser.add_argument("--tiny", action="store_true", help="sizes that a CPU runs in seconds")
    arguments = parser.parse_args()
    try:
        device = choose_device(arguments.device)
    except airi.AiriError as error:
        print(f"gpu_check: {error}", file=sys.stderr)
        return 1
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    print(f"{name}, torch {torch.__version__}")
    warnings.simplefilter("ignore", airi.AiriWarning)  # Every solver is cut short on purpose.
    failures = 0
    for checks in (imaging_checks, training_checks):
        for title, check in checks(device, arguments.tiny):
            try:
                passed, text = check()
            except Exception as error:  # Time on a GPU is scarce, so the other checks still run.
                passed, text = False, one_line(error)
            print(f"{'ok' if passed else 'FAILED':6} {title}: {text}", flush=True)
            failures += not passed
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
