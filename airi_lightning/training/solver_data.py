"""The datamodule for training a denoiser inside its solver."""

from typing import Any

from airi_lightning.training.coverage import SolverSamples
from airi_lightning.training.datamodules import SeededDataModule
from airi_lightning.training.patches import NoisyPatches, Skies
from airi_lightning.validation import SIDE, integer


class SolverDataModule(SeededDataModule):
    """Each sample is one observed patch and `patches_per_sample` patches of white noise.

    `observed_skies` holds the settings in which the observed patch's sky differs from `skies`.
    """

    def __init__(
        self,
        skies: dict[str, Any],
        observed_skies: dict[str, Any],
        patch: int = 64,
        observed_patch: int = 96,
        patches_per_sample: int = 2,
        **loading: int,
    ) -> None:
        patch, observed_patch = (
            SIDE("data.patch", patch),
            SIDE("data.observed_patch", observed_patch),
        )
        patches_per_sample = integer(1, 10_000)("data.patches_per_sample", patches_per_sample)
        patches, observed = NoisyPatches(Skies(**skies), patch), Skies(**skies | observed_skies)
        size = observed_patch + observed_patch % 2
        super().__init__(SolverSamples(patches, patches_per_sample, observed, size), **loading)
