"""Half an hour on one GPU: python experiments/gpu_check.py --database data/database.h5

It checks the device against the CPU, trains the paper's full-size DnCNN, and runs as much of
Experiment 3 with it as the time allows. The exit status is 1 if any part fails.
"""

import argparse
import json
import math
import multiprocessing
import os
import shlex
import signal
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np
import pytorch_lightning as pl
import torch
from hydra.core.override_parser.types import Quote, QuotedString

import airi_lightning as airi
from airi_lightning.cli.main import main as command
from airi_lightning.cli.process import one_line
from airi_lightning.evaluation import paper_skies
from airi_lightning.evaluation.cases import list_skies
from airi_lightning.imaging.resources import choose_device
from airi_lightning.io.files import existing
from airi_lightning.validation import positive

AGREEMENT_DB = 0.1  # Of SNR and logSNR. Iterations amplify rounding, so pixels differ a little.
WARM_UP_STEPS = 2
TINY_TRAINING: tuple[str, ...] = (
    "network.depth=3",
    "network.width=4",
    "data.batch_size=2",
    "data.patch=16",
)
TINY_TRAINING += ("data.workers=0", "data.skies.procedural_count=2", "data.validation_samples=2")
TINY_EXPERIMENT: tuple[str, ...] = ("skies=null", "observation.size=32", "observation.antennas=16")
TINY_EXPERIMENT += ("observation.hours=1", "method.iterations=2")
# The share of the time by which each part must have ended. What one leaves, the next has.
ENDS = {"checks": 0.2, "plain": 0.4, "penalised": 0.6, "experiment": 0.94, "report": 0.98}
TRAINING_SHARE = 0.8  # Of a stage's time. The rest is for starting, and for ending an epoch.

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


def time_training(steps: int, *overrides: str) -> tuple[bool, str]:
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


def on_one(device: torch.device) -> list[str]:
    devices = [device.index or 0] if device.type == "cuda" else 1
    return [f"trainer.accelerator={device.type}", f"trainer.devices={devices}"]


def training_checks(device: torch.device, tiny: bool) -> Iterator[tuple[str, Check]]:
    accelerator, one = on_one(device)
    shared = [accelerator, *(TINY_TRAINING if tiny else ())]
    plain, penalised = (1, 1) if tiny else (100, 10)
    precisions = ["32-true", "bf16-mixed"]
    if device.type == "cuda":
        precisions = precisions[: 1 + torch.cuda.is_bf16_supported(False)] + ["16-mixed"]
    for precision in precisions:
        setting = f"trainer.precision={precision}"
        yield f"paper-l1, {precision}", partial(time_training, plain, *shared, one, setting)
    penalty = "model.jacobian_start=0"
    yield "paper-l1, with the penalty", partial(time_training, penalised, *shared, one, penalty)
    if device.type == "cpu" or torch.cuda.device_count() > 1:
        ranks = ("trainer=ddp", "trainer.devices=2")
        yield "paper-l1, two ranks", partial(time_training, penalised, *shared, penalty, *ranks)


def name_device(name: str) -> int:
    device = choose_device(name)
    title = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    print(f"{title}, torch {torch.__version__}")
    return 0


def check_device(name: str, tiny: bool) -> int:
    device = choose_device(name)
    warnings.simplefilter("ignore", airi.AiriWarning)  # Every solver is cut short on purpose.
    failures = 0
    for checks in (imaging_checks, training_checks):
        for title, check in checks(device, tiny):
            try:
                passed, text = check()
            except Exception as error:  # Time on a GPU is scarce, so the other checks still run.
                passed, text = False, one_line(error)
            print(f"{'ok' if passed else 'FAILED':6} {title}: {text}", flush=True)
            failures += not passed
    return int(failures > 0)


def _as_a_group(job: Callable[[], int]) -> None:
    os.setpgid(0, 0)
    try:
        sys.exit(job())
    except airi.AiriError as error:
        sys.exit(f"gpu_check: {error}")


def run_until(deadline: float, job: Callable[[], int]) -> int | None:
    """The job's exit status, or None if it was killed at the deadline, with all that it started.

    Runs and sweeps may be killed at any moment, and keep each finished epoch and case.
    The caller must not have used the GPU, which a forked process could then not.
    """
    process = multiprocessing.get_context("fork").Process(target=_as_a_group, args=(job,))
    process.start()
    group = cast(int, process.pid)
    try:
        process.join(max(deadline - time.monotonic(), 0))
        return process.exitcode
    finally:
        process.kill()
        with suppress(ProcessLookupError):  # It left nothing running.
            os.killpg(group, signal.SIGKILL)
        process.join()


def path_setting(key: str, path: Path) -> str:
    return f"{key}={QuotedString(str(path.absolute()), Quote.single).with_quotes()}"


def train(deadline: float, folder: Path, given: argparse.Namespace, *overrides: str) -> Path:
    """The paper's recipe, for as long as there is. Gives the last epoch's checkpoint."""
    seconds = min(TRAINING_SHARE * (deadline - time.monotonic()), 0.5 if given.tiny else math.inf)
    words = ["train", "recipe=paper-l1", "logger=csv", "callbacks=none"]
    words += ["trainer.enable_progress_bar=false", f"+trainer.max_time={{seconds:{seconds:.1f}}}"]
    words += [*on_one(torch.device(given.device)), *(TINY_TRAINING if given.tiny else ())]
    words += [path_setting("database", given.database)] if given.database else []
    words += [path_setting("output", folder), *overrides]
    if run_until(deadline, partial(command, words)):
        raise airi.AiriError("the training failed")
    if not (checkpoint := folder / "last.ckpt").exists():
        raise airi.AiriError("the time was too short for one epoch of training; raise --minutes")
    return checkpoint


def run_experiment(ends: dict[str, float], network: Path, given: argparse.Namespace) -> int:
    folder = given.output / "comparison"
    words = ["evaluate", "experiment=comparison", "logger=csv", f"device={given.device}"]
    words += [path_setting("l1.denoiser", network), path_setting("output", folder)]
    words += TINY_EXPERIMENT if given.tiny else [path_setting("skies", given.skies)]

    def sweep() -> int:
        """The new network and its published rival go first, since the time may not do for all."""
        return command([*words, "method=airi-fb-l1,usara-fb"]) | command(words)

    if (status := run_until(ends["experiment"], sweep)) is not None:
        return status
    print(f"The time is up. This finishes Experiment 3:\n  airi {shlex.join(words)}", flush=True)
    return run_until(ends["report"], partial(command, ["report", str(folder)])) != 0


def run(given: argparse.Namespace) -> int:
    seconds, now = 60 * positive(1e5)("--minutes", given.minutes), time.monotonic()
    ends = {part: now + share * seconds for part, share in ENDS.items()}
    # Whatever is missing is named before any time is spent.
    if not given.tiny:
        list_skies(str(given.skies), None, 0)
    if given.database:
        existing(given.database)
    if given.output.exists():
        raise airi.AiriError(f"{given.output}: exists already; give another --output")
    if run_until(ends["checks"], partial(name_device, given.device)):
        return 1
    checked = run_until(ends["checks"], partial(check_device, given.device, given.tiny))
    if checked is None:
        print("FAILED the other checks: their time is up", flush=True)
    plain = train(ends["plain"], given.output / "plain", given)
    penalty = "model.jacobian_start=0", path_setting("model.initial_weights", plain)
    network = train(ends["penalised"], given.output / "penalised", given, *penalty)
    return int(run_experiment(ends, network, given) != 0 or checked != 0)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--device", default="cuda", help="cuda, cuda:1, or cpu to try this script")
    add("--minutes", type=float, default=30.0, help="for everything; default 30")
    add("--skies", type=Path, default=paper_skies.FOLDER, help="from `airi data skies`")
    add("--database", type=Path, help="from `airi data database`; default: procedural skies")
    add("-o", "--output", type=Path, default=Path("outputs", "gpu-check"), help="a new folder")
    add("--tiny", action="store_true", help="sizes that a CPU runs in seconds")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the running part ends too.
    try:
        return run(parser.parse_args())
    except airi.AiriError as error:
        print(f"gpu_check: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main())
