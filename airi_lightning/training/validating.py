"""The scores and pictures of validation patches."""

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor

from airi_lightning.io.images.pictures import log_panel, side_by_side
from airi_lightning.metrics import rlog
from airi_lightning.training.loggers import log_pictures
from airi_lightning.training.patches import Pair


def _array(images: Tensor) -> np.ndarray:
    return images.float().cpu().numpy()


def energies(estimate: Tensor, clean: Tensor) -> np.ndarray:
    """Of the signal and the error, in linear and then in log scale."""
    x, truth = _array(estimate), _array(clean)
    terms = truth, truth - x, rlog(truth), rlog(truth) - rlog(x)
    return np.array([np.square(term, dtype=np.float64).sum() for term in terms])


def pooled_snrs(module: pl.LightningModule, batches: list[np.ndarray]) -> tuple[Tensor, Tensor]:
    """SNR and logSNR from the `energies` of all ranks, since an empty patch has none of its own."""
    sums = torch.tensor(sum(batches, np.zeros(4)), dtype=torch.float32, device=module.device)
    db = 10 * module.trainer.strategy.reduce(sums).clamp_min(1e-30).log10()
    return db[0] - db[1], db[2] - db[3]


def show_patch(trainer: pl.Trainer, key: str, batch: Pair, estimate: Tensor) -> None:
    """After 1, 2, 4, ... epochs and the last, since a run may have 100,000."""
    done = trainer.current_epoch + 1
    if (done.bit_count() == 1 or done == trainer.max_epochs) and estimate.isfinite().all():
        images = {"input": batch.degraded, "estimate": estimate, "clean": batch.clean}
        peak = float(batch.clean[0].max()) or 1.0
        panels = {name: log_panel(_array(image[0, 0]), peak) for name, image in images.items()}
        log_pictures(trainer, key, {"0": side_by_side(panels, 256)})
