"""What the user chooses about an image, whatever the method."""

from dataclasses import dataclass

from airi_lightning.errors import require_positive
from airi_lightning.imaging.resources import require_memory
from airi_lightning.records import Beam, ImageGrid


@dataclass(frozen=True, kw_only=True)
class ImagingSettings:
    """What does not depend on the method. None leaves a choice to the data.

    `size` is a side or (rows, columns). `noise` is "estimate", "weights" to trust the file, or
    the noise of one complex visibility in Jy. `sparse` adds what sparse arrays need.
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

    def __post_init__(self) -> None:
        require_positive(cell=self.cell_rad)
        if self.noise not in ("estimate", "weights"):
            require_positive(noise=self.noise)  # type: ignore[arg-type]
        if self.size is not None:
            shape = (self.size, self.size) if isinstance(self.size, int) else self.size
            require_memory(ImageGrid(shape, 1.0).shape)
