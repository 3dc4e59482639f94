"""Datamodules whose every sample follows from (seed, epoch, rank, index).

Ranks and workers therefore never repeat each other, and a resumed run draws what an
uninterrupted one would have.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytorch_lightning as pl
from torch.utils.data import DataLoader, Dataset

from airi_lightning.errors import require_positive
from airi_lightning.training.dirty_images import DirtyImages
from airi_lightning.training.patches import NoisyPatches, Skies

Draw = Callable[[str, np.random.Generator], Any]


@dataclass
class SeededSamples(Dataset[Any]):
    draw: Draw
    split: str
    count: int
    seed: tuple[int, ...]

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> Any:
        return self.draw(self.split, np.random.default_rng((*self.seed, index)))


class SeededDataModule(pl.LightningDataModule):
    """An epoch is `steps_per_epoch` batches on each rank. Reload it every epoch."""

    def __init__(
        self,
        draw: Draw,
        batch_size: int = 8,
        steps_per_epoch: int = 500,
        validation_samples: int = 64,
        workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        require_positive(
            batch_size=batch_size,
            steps_per_epoch=steps_per_epoch,
            validation_samples=validation_samples,
        )
        self.draw, self.batch_size, self.steps_per_epoch = draw, batch_size, steps_per_epoch
        self.validation_samples, self.workers, self.seed = validation_samples, workers, seed

    def train_dataloader(self) -> DataLoader[Any]:
        trainer = self.trainer
        epoch, rank = (trainer.current_epoch, trainer.global_rank) if trainer else (0, 0)
        count = self.steps_per_epoch * self.batch_size
        samples = SeededSamples(self.draw, "train", count, (self.seed, 1 + epoch, rank))
        return DataLoader(samples, self.batch_size, num_workers=self.workers)

    def val_dataloader(self) -> DataLoader[Any]:
        rank, ranks = (
            (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        )
        count = -(-self.validation_samples // ranks)
        samples = SeededSamples(self.draw, "validation", count, (0, 0, rank))
        return DataLoader(samples, self.batch_size)


class DenoisingDataModule(SeededDataModule):
    """Crops, rotates, zooms, exponentiates and adds noise on the fly. `skies` sets `Skies`."""

    def __init__(self, skies: dict[str, Any], patch: int = 46, **loading: int) -> None:
        require_positive(patch=patch)
        super().__init__(NoisyPatches(Skies(**skies), patch), **loading)


class DirtyImageDataModule(SeededDataModule):
    """Dirty images and their skies, for the UNet. `observation` sets `DirtyImages`."""

    def __init__(self, skies: dict[str, Any], observation: dict[str, Any], **loading: int) -> None:
        observation = {**observation, "hours": tuple(np.atleast_1d(observation["hours"]).tolist())}
        self.images = DirtyImages(Skies(**skies), **observation)
        super().__init__(self.images, **loading)


def __getattr__(name: str) -> Any:
    """Stored configs name `SolverDataModule` by this module, which its own imports."""
    if name != "SolverDataModule":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from airi_lightning.training.solver_data import SolverDataModule

    return SolverDataModule
