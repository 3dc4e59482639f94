"""`airi train`."""

import argparse
import re
from dataclasses import dataclass
from pathlib import Path

from omegaconf import DictConfig

from airi_lightning.cli import sweeps
from airi_lightning.cli.process import complain, prepare_process
from airi_lightning.errors import AiriError, require_positive
from airi_lightning.io.files import fingerprint, require_writable_folder
from airi_lightning.networks.shelves import write_shelf
from airi_lightning.training.fitting import fit, is_finished, lasting_settings

add_arguments = sweeps.add_sweep_arguments


@dataclass(frozen=True)
class _Run:
    config: sweeps.Config
    folder: Path
    group: str


def _apply_multiple(config: DictConfig) -> None:
    require_positive(sigma=config.sigma, multiple=config.multiple)
    config.sigma *= config.multiple


def _folder_name(label: tuple[str, ...]) -> str:
    """Readable, and free of the characters that Hydra and shells trip on."""
    plain = "_".join(label).replace("=", "-")
    name = re.sub(r"[^\w.+-]", "", plain, flags=re.ASCII)[:80]
    return name if name == plain else f"{name}-{fingerprint(label)[:8]}"


def _train(run: _Run) -> None:
    import pytorch_lightning as pl

    prepare_process()
    config = run.config
    try:
        pl.seed_everything(config["seed"], verbose=False)
        module, data = (sweeps.instantiate(config[part]) for part in ("model", "data"))
        callbacks = [sweeps.instantiate(callback) for callback in config["callbacks"].values()]
        fit(module, data, callbacks, config, run.folder, run.group)
    except Exception as error:  # One failed job must not stop the rest of a sweep.
        complain(error)


def run(arguments: argparse.Namespace) -> int:
    jobs = sweeps.plan("train", arguments.overrides, arguments.multirun, _apply_multiple)
    if arguments.show:
        sweeps.print_jobs(jobs)
        return 0
    first = jobs[0].config
    # No timestamp, so that the same command finds its checkpoint again.
    default = f"{first['name']}-{fingerprint([lasting_settings(job.config) for job in jobs])[:8]}"
    output = Path(first["output"] or Path("outputs", "train", default)).expanduser().absolute()
    require_writable_folder(output)
    runs = [_Run(job.config, output / _folder_name(job.label), output.name) for job in jobs]
    sweeps.launch(_train, runs, arguments.overrides, output)
    failed = [run.folder.name for run in runs if not is_finished(run.folder, run.config)]
    if failed and len(runs) > 1:
        raise AiriError(f"{len(failed)} of {len(runs)} runs failed: {', '.join(failed)}")
    if not failed and len({run.config["sigma"] for run in runs}) == len(runs) > 1:
        print(f"Shelf: {write_shelf(output / 'shelf.json', [run.folder for run in runs])}")
    return 1 if failed else 0
