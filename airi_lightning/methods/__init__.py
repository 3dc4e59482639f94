"""Imaging methods. Each is a frozen dataclass of settings, called on a problem."""

from airi_lightning.methods.airi import Airi, AiriForwardBackward, ConstrainedAiri
from airi_lightning.methods.sara import Sara, Usara
from airi_lightning.methods.unet import UNet
from airi_lightning.methods.wsclean import WSClean

METHODS: dict[str, type] = {
    "airi": Airi,
    "airi-fb": AiriForwardBackward,
    "cairi": ConstrainedAiri,
    "usara": Usara,
    "sara": Sara,
    "unet": UNet,
    "wsclean": WSClean,
}
