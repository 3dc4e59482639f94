"""The datamodules for training a denoiser inside its solver."""

from typing import Any

from airi_lightning.training.coverage import ObservedPatches, PartsOfImages, SolverSamples
from airi_lightning.training.datamodules import DenoisingDataModule, SeededDataModule
from airi_lightning.training.patches import NoisyPatches, Skies
from airi_lightning.validation import SIDE, integer, number


def _even_side(side: int) -> int:
    return (side := integer(8, 2048)("data.observed_patch", side)) + side % 2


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
        patches_per_sample = integer(1, 10_000)("data.patches_per_sample", patches_per_sample)
        patches = NoisyPatches(Skies(**skies), SIDE("data.patch", patch))
        observed = ObservedPatches(Skies(**skies | observed_skies), _even_side(observed_patch))
        super().__init__(SolverSamples(patches, patches_per_sample, observed), **loading)


class FixedPointDataModule(DenoisingDataModule):
    """Patches of white noise, and the observed patches that a `FixedPointModule` asks for.

    `dense_share` of them are parts of a large sky under an array with few gaps. The other arguments
    are those of `SolverDataModule` and `DenoisingDataModule`.
    """

    def __init__(
        self,
        skies: dict[str, Any] | None = None,
        observed_skies: dict[str, Any] | None = None,
        observed_patch: int = 64,
        dense_share: float = 0.9,
        **patches: int,
    ) -> None:
        super().__init__(skies, **patches)
        observed = Skies(**(skies or {}) | (observed_skies or {}))
        dense_share = number(0, 1)("data.dense_share", dense_share)
        self.observe = PartsOfImages(observed, _even_side(observed_patch), dense_share)
