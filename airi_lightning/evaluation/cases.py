"""A simulated case: a sky, and how it is observed."""

import hashlib
import re
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from airi_lightning.errors import AiriError, require_positive
from airi_lightning.imaging.settings import ImagingSettings
from airi_lightning.imaging.setup import set_up
from airi_lightning.io.antennas import read_antennas
from airi_lightning.io.files import existing, fingerprint
from airi_lightning.io.pictures import SUFFIXES, read_sky
from airi_lightning.physics.problem import Problem
from airi_lightning.physics.simulation import simulate
from airi_lightning.physics.skies import point_sources, procedural_sky

# Declination in degrees and hour angle in hours, for a southern array; a northern one mirrors
# them. The first is the reference problem's. The paper does not give its five.
POINTINGS = ((-40.0, 0.0), (-65.0, 1.0), (-20.0, -0.5), (-52.0, -1.5), (-78.0, 0.5))
_GENERATED = re.compile(r"(procedural|points)-(\d+)")


def list_skies(folder: str | None, name: str | None, procedural_count: int) -> list[str]:
    """Every sky of a folder, the one called `name`, or without a folder procedural ones."""
    if folder is None:
        return [name] if name else [f"procedural-{k}" for k in range(procedural_count)]
    path = existing(folder)
    files = (
        sorted(p for p in path.iterdir() if p.name.lower().endswith(SUFFIXES))
        if path.is_dir()
        else [path]
    )
    chosen = [str(file) for file in files if name in (None, file.name, file.stem)]
    if not chosen:
        raise AiriError(f"{path}: holds no sky image" + (f" called {name}" if name else ""))
    return chosen


def _point_field(size: int, seed: int) -> NDArray[np.floating]:
    rng = np.random.default_rng(seed)
    sky = point_sources(size, rng.uniform(-0.8, 0.8, (25, 2)), np.logspace(0, -3, 25))
    return ndimage.gaussian_filter(sky, 0.7)


@dataclass(frozen=True, kw_only=True)
class Case:
    """`sky` is a file, "procedural-N" or "points-N"; `size` is that of the last two.

    With `tau` the case is the paper's Experiment 1: white noise of that level and no telescope.
    `antennas` thins the array to that many.
    """

    sky: str
    size: int = 512
    array: str = "meerkat"
    antennas: int | None = None
    hours: float = 4.0
    pointing: int = 0
    isnr_db: float = 30.0
    gain_error: float = 0.0
    weighting: str = "natural"
    noise: str = "weights"
    tau: float | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        require_positive(size=self.size, antennas=self.antennas, hours=self.hours, tau=self.tau)
        if self.pointing not in range(len(POINTINGS)):
            raise AiriError(f"pointing must be 0 to {len(POINTINGS) - 1}, not {self.pointing}")

    @cached_property
    def truth(self) -> NDArray[np.float32]:
        """The sky, at peak 1."""
        if generated := _GENERATED.fullmatch(self.sky):
            make = procedural_sky if generated[1] == "procedural" else _point_field
            sky = make(self.size, int(generated[2]))
        else:
            sky = read_sky(self.sky)
        return (sky / sky.max()).astype(np.float32)

    @cached_property
    def positions(self) -> NDArray[np.float64]:
        array = read_antennas(self.array)
        count = min(self.antennas or len(array), len(array))
        return array[np.linspace(0, len(array) - 1, count).round().astype(int)]

    def description(self) -> dict[str, Any]:
        """The settings with files by name alone, so that moving a folder changes nothing."""
        numbers = {k: float(getattr(self, k)) for k in ("hours", "isnr_db", "gain_error")}
        return {
            **asdict(self),
            **numbers,
            "sky": Path(self.sky).stem,
            "array": Path(self.array).stem,
        }

    def identity(self) -> dict[str, Any]:
        """The description, and hashes of the files behind it."""
        sky = self.sky.encode() if _GENERATED.fullmatch(self.sky) else self.truth.tobytes()
        content = hashlib.sha256(sky + self.positions.tobytes()).hexdigest()
        return {**self.description(), "content_sha256": content}

    @property
    def noise_seed(self) -> int:
        """It depends on the case alone, so every method in every sweep meets the same noise."""
        observed = {k: v for k, v in self.description().items() if k not in ("weighting", "noise")}
        return int(fingerprint(observed)[:8], 16)

    def problem(self, device: str = "auto") -> Problem:
        dec, hour_angle = POINTINGS[self.pointing]
        observation = simulate(
            self.truth,
            self.positions,
            hours=self.hours,
            dec_deg=-dec if self.positions[0, 2] > 0 else dec,
            hour_angle=hour_angle,
            isnr_db=self.isnr_db,
            seed=self.noise_seed,
            gain_error=self.gain_error,
        )
        settings = ImagingSettings(weighting=self.weighting, noise=self.noise, device=device)
        return set_up(observation, settings)
