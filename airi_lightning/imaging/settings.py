"""What the user chooses about an image, whatever the method."""

import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from airi_lightning.errors import AiriError
from airi_lightning.geometry.directions import PhaseCentre
from airi_lightning.geometry.grids import Beam
from airi_lightning.imaging.resources import choose_device, require_memory
from airi_lightning.samples.stokes import STOKES
from airi_lightning.samples.weighting import SCHEMES
from airi_lightning.validation import (
    BOOLEAN,
    SIDE,
    checked,
    choice,
    instance,
    integer,
    number,
    optional,
    refusal,
    several,
)

_ANGLE = number(1e-16, math.pi / 2)
_MOST_OBLONG = 256
SELF_CAL = ("auto", "phase", "weights", "off")


def _size(name: str, value: Any) -> int | tuple[int, ...]:
    size = several(SIDE, 2)(name, value) if np.ndim(value) else SIDE(name, value)
    if np.max(size) > _MOST_OBLONG * np.min(size):
        raise refusal(name, f"at most {_MOST_OBLONG} times as long as it is wide", value)
    require_memory((size, size) if isinstance(size, int) else (size[0], size[1]))
    return size


def _noise(name: str, value: Any) -> str | float:
    if not isinstance(value, str):
        return number(1e-15, 1e15)(name, value)
    if value not in ("estimate", "weights"):
        raise refusal(name, "estimate, weights or a positive number of Jy", value)
    return value


def _gaussian(name: str, value: Any) -> Beam:
    beam = value if isinstance(value, Beam) else Beam(_ANGLE(name, value), value, 0.0)
    if _ANGLE(name, beam.minor_rad) > _ANGLE(name, beam.major_rad):
        raise refusal(name, "no wider on its minor axis than on its major", value)
    return beam


def _device(name: str, value: Any) -> Any:
    if instance(str | torch.device, "a device's name")(name, value) != "auto":
        choose_device(value)
    return value


@dataclass(frozen=True, kw_only=True)
class ImagingSettings:
    """What does not depend on the method. None leaves a choice to the data.

    `size` is a side or (rows, columns). `noise` is "estimate", "weights" to trust the file, or
    the noise of one complex visibility in Jy. `sparse` forces the penalty on flux that the array
    cannot see on or off. `beam` restores the model, and `taper` widens the PSF; each is a `Beam`
    or a full width in radians. `mask` is a FITS image or an array, true where emission may be.
    `centre` is the image's, if not the phase centre. `outliers` subtracts bright sources beyond it.
    `bands` is the number of frequencies at which the sky is modelled; 1 fits no spectrum.
    `primary_beam` is "auto", "off" or a FITS image of the beam. With `absorption`, `reconstruct`
    models negative sky too, where the data show it. `self_cal` solves gains and weights down bad
    samples, if the data ask: "auto", "phase" for no amplitudes, "weights" for no gains, or "off".
    `total_flux_jy` is for data with arbitrary phases: it solves them anew, and scales to that flux.
    `stokes` is "I", "IQU" or "IQUV", for `reconstruct`. The last two need `Selection.cross_hands`.
    """

    size: int | tuple[int, int] | None = None
    cell_rad: float | None = None
    weighting: str = "natural"
    robust: float = 0.0
    noise: str | float = "estimate"
    w_term: bool | None = None
    sparse: bool | None = None
    device: str = "auto"
    beam: Beam | None = None
    taper: Beam | float | None = None
    mask: str | os.PathLike[str] | NDArray[np.bool_] | None = None
    centre: PhaseCentre | None = None
    outliers: bool | None = None
    bands: int | None = None
    primary_beam: str | os.PathLike[str] = "auto"
    absorption: bool = True
    self_cal: str = "auto"
    total_flux_jy: float | None = None
    stokes: str = "I"

    def __post_init__(self) -> None:
        checked(
            self,
            size=optional(_size),
            cell_rad=optional(_ANGLE),
            weighting=choice(SCHEMES),
            robust=number(-5, 5),
            noise=_noise,
            w_term=optional(BOOLEAN),
            sparse=optional(BOOLEAN),
            device=_device,
            beam=optional(_gaussian),
            taper=optional(_gaussian),
            mask=optional(instance(str | os.PathLike | np.ndarray, "a path or an array")),
            centre=optional(instance(PhaseCentre, "a PhaseCentre")),
            outliers=optional(BOOLEAN),
            absorption=BOOLEAN,
            self_cal=choice(SELF_CAL),
            stokes=choice(STOKES),
            total_flux_jy=optional(number(1e-15, 1e15)),
            bands=optional(integer(1, 1000)),
            primary_beam=instance(str | os.PathLike, "auto, off or a FITS file"),
        )
        if self.total_flux_jy and self.self_cal != "auto":
            raise AiriError(f"a total flux needs self-calibration in full, not {self.self_cal}")
