"""Datamodules whose every sample follows from (seed, epoch, rank, index).

Ranks and workers therefore never repeat each other, and a resumed run draws what an
uninterrupted one would have.
"""

from collections.abc import Callable, Iterator, Mapping, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities import suggested_max_num_workers
from torch.utils.data import DataLoader, Dataset, DistributedSampler, random_split

from airi_lightning import validation as check
from airi_lightning.errors import AiriError
from airi_lightning.training.dirty_images import DirtyImages, Observer
from airi_lightning.training.memory import MAX_BATCH, batch_pixels
from airi_lightning.training.patches import NoisyPatches, Skies

Draw = Callable[[str, np.random.Generator], Any]

_BATCH, _WORKERS = check.integer(1, MAX_BATCH), check.integer(0, 256)


@dataclass
class SeededSamples(Dataset[Any]):
    """Its keys are seeds."""

    draw: Draw
    split: str

    def __getitem__(self, seed: tuple[int, ...]) -> Any:
        return self.draw(self.split, np.random.default_rng(seed))


class _Seeds(DistributedSampler[Any]):
    """One rank's seeds. Being a `DistributedSampler`, it is left as it is by Lightning.

    From an `epoch` on they are new at every pass, also in a loop that never calls `set_epoch`.
    """

    def __init__(self, count: int, seed: int, rank: int, epoch: int | None = None) -> None:
        super().__init__(range(count), 1, 0, shuffle=False, seed=seed)  # type: ignore[arg-type]
        self.own_rank, self.epoch, self.fresh = rank, epoch or 0, epoch is not None

    def __iter__(self) -> Iterator[Any]:
        epoch = self.epoch = self.epoch + 1 if self.fresh else 0
        return ((self.seed, epoch, self.own_rank, index) for index in range(len(self)))


class SeededDataModule(pl.LightningDataModule):
    """Batches of `draw(split, rng)`, where `split` is "train" or "validation".

    An epoch is `steps_per_epoch` batches on each rank, and new every time. Validation and test
    samples are fixed; both come from the validation split, with different seeds.
    """

    batch_pixels = 0  # Where it is known, `airi train` checks that a batch fits in memory.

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
        self.draw, self.batch_size = draw, _BATCH("batch_size", batch_size)
        self.steps_per_epoch = check.integer()("steps_per_epoch", steps_per_epoch)
        self.validation_samples = check.integer(1, 10**6)("validation_samples", validation_samples)
        self.workers, self.seed = _WORKERS("workers", workers), check.SEED("seed", seed)

    def train_dataloader(self) -> DataLoader[Any]:
        trainer = self.trainer
        epoch, rank = (trainer.current_epoch, trainer.global_rank) if trainer else (0, 0)
        cores = suggested_max_num_workers(trainer.num_devices if trainer else 1)
        return DataLoader(
            SeededSamples(self.draw, "train"),
            self.batch_size,
            sampler=_Seeds(self.steps_per_epoch * self.batch_size, self.seed, rank, epoch),
            num_workers=min(self.workers, cores),
            pin_memory=bool(trainer and trainer.strategy.root_device.type == "cuda"),
            persistent_workers=self.workers > 0,
        )

    def _held_out(self, seed: int) -> DataLoader[Any]:
        trainer = self.trainer
        rank, ranks = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
        seeds = _Seeds(-(-self.validation_samples // ranks), seed, rank)
        return DataLoader(SeededSamples(self.draw, "validation"), self.batch_size, sampler=seeds)

    def val_dataloader(self) -> DataLoader[Any]:
        return self._held_out(0)

    def test_dataloader(self) -> DataLoader[Any]:
        return self._held_out(1)


def _skies(skies: Skies | Mapping[str, Any] | None) -> Skies:
    return skies if isinstance(skies, Skies) else Skies(**check.MAPPING("skies", skies or {}))


class DenoisingDataModule(SeededDataModule):
    """Crops, rotates, zooms, exponentiates and adds noise on the fly.

    `skies` is a `Skies` or its settings. The other arguments are `SeededDataModule`'s.
    """

    def __init__(
        self, skies: Skies | Mapping[str, Any] | None = None, patch: int = 46, **loading: int
    ) -> None:
        patches = NoisyPatches(_skies(skies), patch)
        super().__init__(patches, **loading)
        self.sigma = patches.skies.sigma
        self.batch_pixels = batch_pixels(self.batch_size, patches.size)


class DirtyImageDataModule(SeededDataModule):
    """Dirty images and their skies, for a `UNetModule`.

    `observation` may set `array`, `hours`, `pointings`, `isnr_db`, `size`, `patch` and
    `flattening`. The other arguments are `DenoisingDataModule`'s.
    """

    def __init__(
        self,
        skies: Skies | Mapping[str, Any] | None = None,
        observation: Mapping[str, Any] | None = None,
        **loading: int,
    ) -> None:
        self.images = DirtyImages(_skies(skies), **check.MAPPING("observation", observation or {}))
        super().__init__(self.images, **loading)
        self.batch_pixels = batch_pixels(self.batch_size, min(self.images.patch, self.images.size))


class ObservedSkyDataModule(SeededDataModule):
    """Batches of `(sky, dirty, psf)`, for networks that apply A with `convolve_with_psf`.

    `sky` (Jy/pixel) and `dirty` (Jy/beam, naturally weighted, with noise) have the shape
    (batch, 1, size, size). Each sample has its own `psf`, of twice that side and a peak of 1.
    `observation` may set `array`, `hours`, `pointings`, `isnr_db` and `size`, as in
    `ObservedSkyDataModule(observation={"size": 64, "hours": [1, 4]}, batch_size=4)`.
    The other arguments are `DenoisingDataModule`'s.
    """

    def __init__(
        self,
        skies: Skies | Mapping[str, Any] | None = None,
        observation: Mapping[str, Any] | None = None,
        **loading: int,
    ) -> None:
        observer = Observer(_skies(skies), **check.MAPPING("observation", observation or {}))
        super().__init__(observer.whole, **loading)
        self.batch_pixels = batch_pixels(self.batch_size, observer.size)


class PairDataModule(pl.LightningDataModule):
    """Batches from your own datasets of `(input, clean)` pairs, used as they are.

    Without `validation`, a tenth of `dataset` is held out. Without `test`, that is `validation`.
    """

    def __init__(
        self,
        dataset: Dataset[Any],
        validation: Dataset[Any] | None = None,
        test: Dataset[Any] | None = None,
        batch_size: int = 8,
        workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not isinstance(dataset, Sized) or len(dataset) < 1 + (validation is None):
            raise AiriError("the dataset needs a length, and pairs to train and to validate on")
        self.batch_size = _BATCH("batch_size", batch_size)
        self.workers, self.seed = _WORKERS("workers", workers), check.SEED("seed", seed)
        if validation is None:
            held, generator = -(-len(dataset) // 10), torch.Generator().manual_seed(self.seed)
            dataset, validation = random_split(dataset, [len(dataset) - held, held], generator)
        self.dataset, self.validation = dataset, validation
        self.test = validation if test is None else test

    def train_dataloader(self) -> DataLoader[Any]:
        trainer = self.trainer
        rank, ranks = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
        order: Any = DistributedSampler(self.dataset, ranks, rank, seed=self.seed)
        order.set_epoch(trainer.current_epoch if trainer else 0)
        # Workers that persist would carry their random streams on, which a resume cannot repeat.
        return DataLoader(self.dataset, self.batch_size, sampler=order, num_workers=self.workers)

    def val_dataloader(self) -> DataLoader[Any]:
        return DataLoader(self.validation, self.batch_size)

    def test_dataloader(self) -> DataLoader[Any]:
        return DataLoader(self.test, self.batch_size)
