"""Radio-interferometric imaging with learned denoisers.

The names below are the public API. They load on first use, so that `airi --help` is instant.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from airi_lightning.errors import AiriError as AiriError
    from airi_lightning.errors import AiriWarning as AiriWarning
    from airi_lightning.evaluation.cases import Case as Case
    from airi_lightning.evaluation.report import write_report as write_report
    from airi_lightning.evaluation.results import read_results as read_results
    from airi_lightning.imaging.outputs import write_images as write_images
    from airi_lightning.imaging.reconstruct import reconstruct as reconstruct
    from airi_lightning.imaging.reconstruct import solve as solve
    from airi_lightning.imaging.settings import ImagingSettings as ImagingSettings
    from airi_lightning.imaging.setup import set_up as set_up
    from airi_lightning.io.antennas import read_antennas as read_antennas
    from airi_lightning.io.pictures import read_sky as read_sky
    from airi_lightning.io.selection import Selection as Selection
    from airi_lightning.io.visibilities import read_visibilities as read_visibilities
    from airi_lightning.methods.airi import Airi as Airi
    from airi_lightning.methods.airi import AiriForwardBackward as AiriForwardBackward
    from airi_lightning.methods.constrained import ConstrainedAiri as ConstrainedAiri
    from airi_lightning.methods.protocol import Method as Method
    from airi_lightning.methods.protocol import Solution as Solution
    from airi_lightning.methods.protocol import iterate as iterate
    from airi_lightning.methods.sara import Sara as Sara
    from airi_lightning.methods.sara import Usara as Usara
    from airi_lightning.methods.sara import UsaraForwardBackward as UsaraForwardBackward
    from airi_lightning.methods.unet import UNet as UNet
    from airi_lightning.methods.wsclean import WSClean as WSClean
    from airi_lightning.metrics import log_snr as log_snr
    from airi_lightning.metrics import psnr as psnr
    from airi_lightning.metrics import snr as snr
    from airi_lightning.metrics import ssim as ssim
    from airi_lightning.networks.compact import CompactDenoiser as CompactDenoiser
    from airi_lightning.networks.denoiser import Denoiser as Denoiser
    from airi_lightning.networks.denoiser import Shelf as Shelf
    from airi_lightning.networks.dncnn import DnCNN as DnCNN
    from airi_lightning.networks.export import export_shelf as export_shelf
    from airi_lightning.networks.gentle import Gentle as Gentle
    from airi_lightning.networks.guided import GuidedDenoiser as GuidedDenoiser
    from airi_lightning.networks.shelves import as_denoiser as as_denoiser
    from airi_lightning.networks.shelves import load_denoiser as load_denoiser
    from airi_lightning.networks.shelves import save_denoiser as save_denoiser
    from airi_lightning.networks.shelves import write_shelf as write_shelf
    from airi_lightning.networks.unet import ResidualUNet as ResidualUNet
    from airi_lightning.physics.differentiable import FourierOperator as FourierOperator
    from airi_lightning.physics.problem import Problem as Problem
    from airi_lightning.physics.simulation import simulate as simulate
    from airi_lightning.physics.skies import procedural_sky as procedural_sky
    from airi_lightning.plugins import allow_plugin as allow_plugin
    from airi_lightning.records import ARCSEC as ARCSEC
    from airi_lightning.records import Beam as Beam
    from airi_lightning.records import ImageGrid as ImageGrid
    from airi_lightning.records import Observation as Observation
    from airi_lightning.records import PhaseCentre as PhaseCentre
    from airi_lightning.records import Pointing as Pointing
    from airi_lightning.records import Provenance as Provenance
    from airi_lightning.records import Reconstruction as Reconstruction
    from airi_lightning.records import Visibilities as Visibilities
    from airi_lightning.solvers.schedule import Schedule as Schedule
    from airi_lightning.training.callbacks import ImagingComparison as ImagingComparison
    from airi_lightning.training.checking import check_denoiser as check_denoiser
    from airi_lightning.training.datamodules import DenoisingDataModule as DenoisingDataModule
    from airi_lightning.training.datamodules import DirtyImageDataModule as DirtyImageDataModule
    from airi_lightning.training.datamodules import PairDataModule as PairDataModule
    from airi_lightning.training.datamodules import SeededDataModule as SeededDataModule
    from airi_lightning.training.fixed_point import FixedPointModule as FixedPointModule
    from airi_lightning.training.modules import DenoiserModule as DenoiserModule
    from airi_lightning.training.modules import UNetModule as UNetModule
    from airi_lightning.training.network_module import NetworkModule as NetworkModule
    from airi_lightning.training.patches import Skies as Skies
    from airi_lightning.training.solver_data import FixedPointDataModule as FixedPointDataModule
    from airi_lightning.training.solver_data import SolverDataModule as SolverDataModule
    from airi_lightning.training.unrolled import UnrolledModule as UnrolledModule

__version__ = "0.4.0"

_EXPORTS = {
    "errors": ("AiriError", "AiriWarning"),
    "evaluation.cases": ("Case",),
    "evaluation.report": ("write_report",),
    "evaluation.results": ("read_results",),
    "imaging.outputs": ("write_images",),
    "imaging.reconstruct": ("reconstruct", "solve"),
    "imaging.settings": ("ImagingSettings",),
    "imaging.setup": ("set_up",),
    "io.antennas": ("read_antennas",),
    "io.pictures": ("read_sky",),
    "io.selection": ("Selection",),
    "io.visibilities": ("read_visibilities",),
    "methods.airi": ("Airi", "AiriForwardBackward"),
    "methods.constrained": ("ConstrainedAiri",),
    "methods.protocol": ("Method", "Solution", "iterate"),
    "methods.sara": ("Sara", "Usara", "UsaraForwardBackward"),
    "methods.unet": ("UNet",),
    "methods.wsclean": ("WSClean",),
    "metrics": ("log_snr", "psnr", "snr", "ssim"),
    "networks.compact": ("CompactDenoiser",),
    "networks.export": ("export_shelf",),
    "networks.gentle": ("Gentle",),
    "networks.denoiser": ("Denoiser", "Shelf"),
    "networks.dncnn": ("DnCNN",),
    "networks.guided": ("GuidedDenoiser",),
    "networks.shelves": (
        "as_denoiser",
        "load_denoiser",
        "save_denoiser",
        "write_shelf",
    ),
    "networks.unet": ("ResidualUNet",),
    "physics.differentiable": ("FourierOperator",),
    "physics.problem": ("Problem",),
    "physics.simulation": ("simulate",),
    "physics.skies": ("procedural_sky",),
    "plugins": ("allow_plugin",),
    "records": (
        "ARCSEC",
        "Beam",
        "ImageGrid",
        "Observation",
        "PhaseCentre",
        "Pointing",
        "Provenance",
        "Reconstruction",
        "Visibilities",
    ),
    "solvers.schedule": ("Schedule",),
    "training.callbacks": ("ImagingComparison",),
    "training.checking": ("check_denoiser",),
    "training.datamodules": (
        "DenoisingDataModule",
        "DirtyImageDataModule",
        "PairDataModule",
        "SeededDataModule",
    ),
    "training.modules": ("DenoiserModule", "UNetModule"),
    "training.network_module": ("NetworkModule",),
    "training.patches": ("Skies",),
    "training.solver_data": ("FixedPointDataModule", "SolverDataModule"),
    "training.fixed_point": ("FixedPointModule",),
    "training.unrolled": ("UnrolledModule",),
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
