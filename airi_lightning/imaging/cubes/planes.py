"""One plane of a cube, as a job that any process can run and that is not run twice."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from numpy.linalg import LinAlgError

from airi_lightning import progress
from airi_lightning.errors import AiriError, DiskFull
from airi_lightning.geometry.grids import Beam
from airi_lightning.imaging.products.outputs import FORMAT, VERSION, file_names, write_images
from airi_lightning.imaging.products.result import Reconstruction
from airi_lightning.imaging.reconstruct import reconstruct
from airi_lightning.imaging.settings import ImagingSettings
from airi_lightning.io.files import read_json
from airi_lightning.io.output.ownership import written_by_airi
from airi_lightning.samples.records import Observation


class Plane(NamedTuple):
    """The name of its `folder` holds a hash of all that determines its images.

    A `beam` takes the place of the one in the settings.
    """

    observation: Observation
    folder: Path
    beam: Beam | None = None

    def summary(self) -> dict[str, Any] | None:
        """None unless it is finished, and its images are whole."""
        with suppress(AiriError):
            summary = read_json(self.folder / "summary.json", FORMAT, VERSION, settings=dict)
            names = file_names("uncertainty_draws" in summary["settings"])
            if all(written_by_airi(self.folder / name) for name in names):
                return summary
        return None


class Report(NamedTuple):
    """What a plane's summary does not hold: why there is none, and warnings about its set-up."""

    error: str | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class PlaneImager:
    """What every plane of a cube shares. `recorded` goes into their summaries."""

    method: Any
    settings: ImagingSettings
    recorded: Mapping[str, Any]
    draws: int = 0

    def _image(self, plane: Plane, remarks: list[str]) -> Reconstruction:
        settings = replace(self.settings, beam=plane.beam or self.settings.beam)
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always", UserWarning)
            result = reconstruct(
                plane.observation, self.method, settings, uncertainty_draws=self.draws
            )
        progress.current().has_result = False  # Only a finished plane is worth keeping.
        if result.status == "interrupted":
            raise progress.Interrupted
        listed = {doubt["message"] for doubt in result.details["warnings"]}
        remarks += [text for each in raised if (text := str(each.message)) not in listed]
        if result.status == "diverged":
            raise AiriError(f"the solver diverged at iteration {result.iterations}")
        return result

    def __call__(self, plane: Plane) -> Report:
        remarks: list[str] = []
        try:
            result = self._image(plane, remarks)
        except DiskFull:
            raise
        except (AiriError, ArithmeticError, LinAlgError) as error:  # The other planes go on.
            return Report(str(error))
        recorded = {**self.recorded, **({"uncertainty_draws": self.draws} if self.draws else {})}
        write_images(plane.folder, result, plane.observation, settings=recorded)
        return Report(warnings=tuple(remarks))
