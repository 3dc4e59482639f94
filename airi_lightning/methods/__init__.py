"""Imaging methods. A built-in one is a frozen dataclass of settings, called on a problem."""

from airi_lightning.methods.airi import Airi, AiriForwardBackward
from airi_lightning.methods.constrained import ConstrainedAiri
from airi_lightning.methods.registry import (
    METHODS,
    find_method,
    make_method,
    method_settings,
    parse_settings,
    takes,
)
from airi_lightning.methods.sara import Sara, Usara, UsaraForwardBackward
from airi_lightning.methods.unet import UNet
from airi_lightning.methods.wsclean import WSClean

__all__ = [
    "METHODS",
    "Airi",
    "AiriForwardBackward",
    "ConstrainedAiri",
    "Sara",
    "UNet",
    "Usara",
    "UsaraForwardBackward",
    "WSClean",
    "find_method",
    "make_method",
    "method_settings",
    "parse_settings",
    "takes",
]
