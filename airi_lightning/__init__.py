"""Radio-interferometric imaging with learned denoisers.

The names below are the public API. They load on first use, so that `airi --help` is instant.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from airi_lightning.errors import AiriError as AiriError
    from airi_lightning.errors import AiriWarning as AiriWarning
    from airi_lightning.imaging.outputs import write_images as write_images
    from airi_lightning.imaging.reconstruct import reconstruct as reconstruct
    from airi_lightning.imaging.settings import ImagingSettings as ImagingSettings
    from airi_lightning.io.antennas import read_antennas as read_antennas
    from airi_lightning.io.pictures import read_sky as read_sky
    from airi_lightning.io.samples import Selection as Selection
    from airi_lightning.io.visibilities import read_visibilities as read_visibilities
    from airi_lightning.methods.airi import Airi as Airi
    from airi_lightning.methods.airi import AiriForwardBackward as AiriForwardBackward
    from airi_lightning.methods.airi import ConstrainedAiri as ConstrainedAiri
    from airi_lightning.methods.sara import Sara as Sara
    from airi_lightning.methods.sara import Usara as Usara
    from airi_lightning.methods.unet import UNet as UNet
    from airi_lightning.methods.wsclean import WSClean as WSClean
    from airi_lightning.metrics import log_snr as log_snr
    from airi_lightning.metrics import snr as snr
    from airi_lightning.networks.shelves import load_denoiser as load_denoiser
    from airi_lightning.physics.simulation import simulate as simulate
    from airi_lightning.physics.skies import procedural_sky as procedural_sky
    from airi_lightning.records import ARCSEC as ARCSEC
    from airi_lightning.records import Observation as Observation
    from airi_lightning.records import PhaseCentre as PhaseCentre
    from airi_lightning.records import Reconstruction as Reconstruction
    from airi_lightning.records import Visibilities as Visibilities

__version__ = "0.1.0"

_EXPORTS = {
    "errors": ("AiriError", "AiriWarning"),
    "imaging.outputs": ("write_images",),
    "imaging.reconstruct": ("reconstruct",),
    "imaging.settings": ("ImagingSettings",),
    "io.antennas": ("read_antennas",),
    "io.pictures": ("read_sky",),
    "io.samples": ("Selection",),
    "io.visibilities": ("read_visibilities",),
    "methods.airi": ("Airi", "AiriForwardBackward", "ConstrainedAiri"),
    "methods.sara": ("Sara", "Usara"),
    "methods.unet": ("UNet",),
    "methods.wsclean": ("WSClean",),
    "metrics": ("log_snr", "snr"),
    "networks.shelves": ("load_denoiser",),
    "physics.simulation": ("simulate",),
    "physics.skies": ("procedural_sky",),
    "records": ("ARCSEC", "Observation", "PhaseCentre", "Reconstruction", "Visibilities"),
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
