"""Imaging with the weights as they train, beside the baselines."""

import copy
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pytorch_lightning as pl
import torch
from PIL import Image

from airi_lightning import validation as check
from airi_lightning.errors import AiriError, AiriWarning
from airi_lightning.evaluation.cases import Case
from airi_lightning.evaluation.extra_metrics import Metrics, as_metrics
from airi_lightning.evaluation.scoring import Bench
from airi_lightning.evaluation.store import ResultStore
from airi_lightning.evaluation.trials import Trial
from airi_lightning.io.files import PathLike
from airi_lightning.io.images.pictures import write_png
from airi_lightning.io.output.writing import replacing
from airi_lightning.methods import Airi, AiriForwardBackward, UNet, find_method, make_method
from airi_lightning.methods.protocol import Method
from airi_lightning.networks.adapter import noise_argument
from airi_lightning.networks.shelves import as_denoiser
from airi_lightning.networks.weights import StoredNetwork
from airi_lightning.training.loggers import log_pictures, log_table
from airi_lightning.training.modules import DenoiserModule, UNetModule

_CASES = (
    {"sky": "procedural-0", "size": 128, "hours": 1},
    {"sky": "procedural-7", "size": 128, "hours": 1, "pointing": 1},
)


class _Score(NamedTuple):
    method: str
    case: int
    values: dict[str, float | None]
    panel: Image.Image | None


class _SelfStarted(AiriForwardBackward):
    """Started by its own denoiser, so that the score owes nothing to the shipped one."""

    def _starter(self) -> Airi:
        return Airi(denoiser=self.denoiser)


class ImagingComparison(pl.Callback):
    """Logs `imaging/<method>/snr`, `log_snr`, `beam_snr` and any `metrics`, over `cases`.

    A denoiser's present weights run in `airi`, and in `airi-fb` for `iterations`; a `UNetModule`'s
    run as `unet`. A module of your own is taken for a denoiser: its `forward` has a `sigma`
    argument, or you give the `input_noise` that it expects. For anything else,
    `methods(module)` returns the methods to score, by name. A run that diverges scores 0 dB.

    `baselines` are methods' names, or a mapping from labels to methods. Each is computed once,
    and kept with the panels under `folder`, by default the Trainer's. Ranks share the cases.
    """

    def __init__(
        self,
        cases: Sequence[Case | Mapping[str, Any]] = _CASES,
        baselines: Sequence[str] | Mapping[str, Method] = ("usara", "sara", "wsclean"),
        iterations: int = 100,
        every_n_epochs: int = 1,
        *,
        methods: Callable[[Any], Mapping[str, Method]] | None = None,
        input_noise: float | None = None,
        metrics: Metrics = None,
        folder: PathLike | None = None,
    ) -> None:
        listed = check.several(check.instance(Case | Mapping, "a case or its settings"))
        self.cases = [c if isinstance(c, Case) else Case(**c) for c in listed("cases", cases)]
        if not isinstance(baselines, Mapping):
            names = check.several(check.TEXT)("baselines", baselines) if baselines else ()
            baselines = {name: make_method(find_method(name), {}) for name in names}
        self.baselines, self.iterations = baselines, check.ITERATIONS("iterations", iterations)
        self.every_n_epochs = check.integer()("every_n_epochs", every_n_epochs)
        self.input_noise = check.optional(check.positive())("input_noise", input_noise)
        self.methods, self.metrics, self.folder = methods, as_metrics(metrics), folder
        self._benches: dict[int, Bench] = {}
        self._means: dict[str, float] = {}

    def state_dict(self) -> dict[str, Any]:
        return self._means

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._means = state_dict

    def setup(self, trainer: pl.Trainer, module: pl.LightningModule, stage: str) -> None:
        known = isinstance(module, DenoiserModule | UNetModule) or self.methods or self.input_noise
        if not known and not noise_argument(module):
            raise AiriError(
                f"to image with a {type(module).__name__}, ImagingComparison needs input_noise, "
                "the noise that its forward() removes, or methods"
            )

    def _live_methods(self, module: pl.LightningModule) -> Mapping[str, Method]:
        """With copies, since imaging runs on the CPU if it cannot use the training's device."""
        if self.methods:
            return self.methods(module)
        if isinstance(module, UNetModule):
            network = module.adapted(copy.deepcopy(module.final_network).eval())
            return {"unet": UNet(weights=StoredNetwork(network, module.card, ""))}  # type: ignore[arg-type]
        if isinstance(module, DenoiserModule):
            live = module.denoiser()
        else:
            live = as_denoiser(module, self.input_noise or 1.0)
        forward_backward = _SelfStarted(denoiser=live, iterations=self.iterations)
        return {"airi": Airi(denoiser=live), "airi-fb": forward_backward}

    def _score(self, index: int, module: pl.LightningModule, folder: Path) -> list[_Score]:
        case, store, found = self.cases[index], ResultStore(folder / "baselines"), []
        device = str(module.device) if module.on_gpu else "cpu"
        bench = self._benches.setdefault(index, Bench(case, device))
        _ = bench.problem  # A case that cannot be set up is an error, not a score of 0.
        columns = ["snr", "log_snr", "beam_snr", *(metric.name for metric in self.metrics)]
        for name, method in self._live_methods(module).items():
            try:
                outcome = bench.evaluate(method)
            except AiriError as error:
                if "diverged" not in str(error):
                    raise
                found.append(_Score(name, index, dict.fromkeys(columns[:3], 0.0), None))
                continue
            values = {key: outcome.scores.get(key) for key in columns[:3]}
            values |= {metric.name: metric(outcome.images) for metric in self.metrics}
            found.append(_Score(name, index, values, outcome.panel))
        for name, method in self.baselines.items():
            trial = Trial(case, method, name)
            record = store.run(trial, bench, self.metrics)
            if scores := record.get("scores", {}):
                values = {key: scores.get(key) for key in columns}
                found.append(_Score(name, index, values, store.read_panel(trial.key)))
            else:
                warnings.warn(f"no {name} baseline: {record['error']}", AiriWarning, stacklevel=1)
        return found

    def _compare(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        folder = Path(self.folder or trainer.default_root_dir)
        mine = range(trainer.global_rank, len(self.cases), trainer.world_size)
        # A problem made in inference mode could not be used in a later fit.
        with torch.inference_mode(False), torch.no_grad():
            scores = [score for index in mine for score in self._score(index, module, folder)]
        if trainer.world_size > 1:
            parts: list[Any] = [None] * trainer.world_size
            torch.distributed.all_gather_object(parts, scores)
            scores = [score for part in parts for score in part]
        samples: dict[str, list[float]] = {}
        for score in scores:
            for measure, value in score.values.items():
                if value is not None:
                    samples.setdefault(f"imaging/{score.method}/{measure}", []).append(value)
        self._means = {name: float(np.mean(samples[name])) for name in sorted(samples)}
        if trainer.is_global_zero:
            _publish(trainer, scores, folder / "panels")

    def on_validation_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if trainer.sanity_checking:
            return
        epoch = trainer.current_epoch
        last = epoch + 1 == trainer.max_epochs or trainer.global_step == trainer.max_steps
        if epoch % self.every_n_epochs == 0 or last or trainer.state.fn != "fit":
            self._compare(trainer, module)
        # Every epoch, since a checkpoint that monitors a score fails without it.
        module.log_dict(self._means, sync_dist=True)

    def on_train_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if not (trainer.enable_validation and any(trainer.num_val_batches)):
            self.on_validation_epoch_end(trainer, module)

    def on_test_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self.on_validation_epoch_end(trainer, module)


def _publish(trainer: pl.Trainer, scores: Sequence[_Score], folder: Path) -> None:
    panels = {f"{score.method}-case{score.case}": score.panel for score in scores if score.panel}
    for name, panel in panels.items():
        with replacing(folder / f"{name.replace('/', '-')}.png") as partial:
            write_png(partial, panel)
    log_pictures(trainer, "imaging/panels", panels)
    rows = [{"method": score.method, "case": score.case, **score.values} for score in scores]
    log_table(trainer, "imaging/scores", rows)
