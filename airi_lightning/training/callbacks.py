"""Imaging with the weights as they train, beside the baselines."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pytorch_lightning as pl
import torch
from PIL import Image
from pytorch_lightning.loggers import WandbLogger

from airi_lightning.errors import AiriError, AiriWarning, require_positive
from airi_lightning.evaluation.cases import Case
from airi_lightning.evaluation.scoring import Bench
from airi_lightning.evaluation.store import ResultStore, Trial
from airi_lightning.io.files import replacing
from airi_lightning.io.pictures import write_png
from airi_lightning.methods import METHODS, Airi, AiriForwardBackward
from airi_lightning.networks.denoiser import Denoiser
from airi_lightning.training.modules import DenoiserModule


class _Score(NamedTuple):
    method: str
    case: int
    snr: float
    log_snr: float
    panel: Image.Image | None


class _SelfStarted(AiriForwardBackward):
    """Started by its own denoiser, so that the score owes nothing to the shipped one."""

    def _starter(self) -> Airi:
        return Airi(denoiser=self.denoiser)


class ImagingComparison(pl.Callback):
    """Logs `imaging/<method>/snr` and `log_snr`, as means over validation observations.

    `airi` and `airi-fb` use the current weights; a run that diverges scores 0 dB. Each of
    `baselines` is computed once and kept in the run's folder. Ranks share the cases.
    """

    def __init__(
        self,
        cases: Sequence[Mapping[str, Any]],
        baselines: Sequence[str] = ("usara", "sara", "wsclean"),
        iterations: int = 100,
        every_n_epochs: int = 1,
    ) -> None:
        require_positive(iterations=iterations, every_n_epochs=every_n_epochs)
        if unknown := set(baselines) - set(METHODS):
            raise AiriError(f"unknown baseline {min(unknown)}; use {', '.join(METHODS)}")
        self.cases = [Case(**case) for case in cases]
        self.baselines, self.iterations = list(baselines), iterations
        self.every_n_epochs = every_n_epochs
        self._benches: dict[int, Bench] = {}
        self._means: dict[str, float] = {}

    def state_dict(self) -> dict[str, Any]:
        return self._means

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._means = state_dict

    def setup(self, trainer: pl.Trainer, module: pl.LightningModule, stage: str) -> None:
        if not isinstance(module, DenoiserModule):
            raise AiriError("callbacks=comparison needs a denoiser; add callbacks=none")

    def _score(self, index: int, module: DenoiserModule, folder: Path) -> list[_Score]:
        case, store, found = self.cases[index], ResultStore(folder / "baselines"), []
        bench = self._benches.setdefault(
            index, Bench(case, str(module.device) if module.on_gpu else "cpu")
        )
        # A copy, since imaging runs on the CPU when training runs on a device that it cannot use.
        network = copy.deepcopy(module.final_network).to(bench.problem.dirty.device)
        live = Denoiser(network, module.card["input_noise"], module.card["sigma"])
        forward_backward = _SelfStarted(denoiser=live, iterations=self.iterations)
        for name, method in (("airi", Airi(denoiser=live)), ("airi-fb", forward_backward)):
            try:
                scores, panel = bench.evaluate(method)
                found.append(_Score(name, index, scores["snr"], scores["log_snr"], panel))
            except AiriError:
                found.append(_Score(name, index, 0.0, 0.0, None))
        for name in self.baselines:
            trial = Trial(case, METHODS[name](), name)
            record = store.run(trial, bench)
            if scores := record.get("scores", {}):
                with Image.open(store.panel(trial.key)) as stored:
                    found.append(
                        _Score(name, index, scores["snr"], scores["log_snr"], stored.copy())
                    )
            else:
                warnings.warn(f"no {name} baseline: {record['error']}", AiriWarning, stacklevel=1)
        return found

    def on_validation_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        assert isinstance(module, DenoiserModule)
        epoch, folder = trainer.current_epoch, Path(trainer.default_root_dir)
        if epoch % self.every_n_epochs == 0 or epoch + 1 == trainer.max_epochs:
            mine = range(trainer.global_rank, len(self.cases), trainer.world_size)
            scores = [score for index in mine for score in self._score(index, module, folder)]
            if trainer.world_size > 1:
                parts: list[Any] = [None] * trainer.world_size
                torch.distributed.all_gather_object(parts, scores)
                scores = [score for part in parts for score in part]
            self._means = {
                f"imaging/{name}/{measure}": float(
                    np.mean([getattr(score, measure) for score in scores if score.method == name])
                )
                for name in sorted({score.method for score in scores})
                for measure in ("snr", "log_snr")
            }
            if trainer.is_global_zero:
                _publish(trainer, scores, folder / "panels")
        # Every epoch, since a checkpoint that monitors a score fails without it.
        module.log_dict(self._means, sync_dist=True)


def _publish(trainer: pl.Trainer, scores: Sequence[_Score], folder: Path) -> None:
    panels = {f"{score.method}-case{score.case}": score.panel for score in scores if score.panel}
    for name, panel in panels.items():
        with replacing(folder / f"{name}.png") as partial:
            write_png(partial, panel)
    for logger in trainer.loggers:
        if isinstance(logger, WandbLogger):
            step, rows = trainer.global_step, [list(score[:4]) for score in scores]
            logger.log_image("imaging/panels", list(panels.values()), step, caption=list(panels))
            logger.log_table("imaging/scores", list(_Score._fields[:4]), rows, step=step)
