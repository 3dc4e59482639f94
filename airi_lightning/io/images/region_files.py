"""DS9 and CASA region files, brought onto an image's pixels."""

import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from airi_lightning.errors import AiriError
from airi_lightning.io.files import PathLike, existing, read_text

SUFFIXES = ".reg", ".ds9", ".crtf", ".crt", ".rgn", ".region", ".txt"
_CASA = r"^\s*#CRTF|^[^#\n]*\[\s*\["
_DRAWINGS = "Text", "Line"  # Classes that enclose nothing.
_SKIPPED_DRAWING = r"\b(vector|ruler|compass|projection|segment)\b"


class Outline(NamedTuple):
    """The pixels of a `box` whose centres are `inside`. A `point` has its exact row and column."""

    name: str
    box: tuple[slice, slice]
    inside: NDArray[np.bool_]
    is_whole: bool = False
    point: tuple[float, float] | None = None

    @property
    def why_empty(self) -> str:
        return "is wholly excluded" if self.inside.size else "lies off the image"


def _parsed(path: Path) -> list[Any]:
    from regions import Regions  # Slow to load, and seldom needed.

    text = read_text(path)
    is_casa = re.search(_CASA, text, re.MULTILINE)
    # DS9's physical pixels are the image's, in a file that was not cut from another.
    text = text if is_casa else re.sub(r"(?im)^\s*physical\b", "image", text)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", UserWarning)  # Or it would skip what it cannot read.
        warnings.filterwarnings("ignore", f".*{_SKIPPED_DRAWING}")
        try:
            return list(Regions.parse(text, format="crtf" if is_casa else "ds9"))
        except Exception as error:
            reason = re.sub(r",? skipping\.?", "", " ".join(str(error).split()))[:200]
            kind = "CASA" if is_casa else "DS9"
            raise AiriError(f"{path}: cannot be read as {kind} regions ({reason})") from error


def _outline(name: str, region: Any, wcs: Any, shape: tuple[int, int]) -> Outline:
    from regions import PixCoord, PointPixelRegion, SkyRegion

    nothing = Outline(name, (slice(0, 0), slice(0, 0)), np.zeros((0, 0), bool))
    if isinstance(region, SkyRegion):
        anchor = region.vertices if hasattr(region, "vertices") else region.center
        if not np.isfinite(wcs.world_to_pixel(anchor)).all():  # On the sky's other half.
            return nothing
        region = region.to_pixel(wcs)
    region = region.copy(meta={})  # An exclusion would contain what lies outside it.
    bounds = region.bounding_box
    if (box := bounds.get_overlap_slices(shape)[0]) is None:
        return nothing
    rows, columns = np.mgrid[box]
    is_whole = rows.shape == bounds.shape
    if isinstance(region, PointPixelRegion):
        return Outline(name, box, np.ones(rows.shape, bool), is_whole, region.center.xy[::-1])
    inside = np.array(region.contains(PixCoord(columns, rows)))
    if is_whole and not inside.any():  # It is smaller than a pixel.
        inside[len(inside) // 2, inside.shape[1] // 2] = True
    return Outline(name, box, inside, is_whole) if inside.any() else nothing


class RegionFile(NamedTuple):
    """Whatever is `excluded` is cut from all that is `included`, wherever it stands in the file."""

    path: Path
    included: list[Any]
    excluded: list[Any]

    @staticmethod
    def read(path: PathLike) -> "RegionFile":
        path = existing(path)
        shapes = [
            region
            for region in _parsed(path)
            if not type(region).__name__.startswith(_DRAWINGS) and region.meta.get("type") != "ann"
        ]
        if not shapes:
            raise AiriError(f"{path}: holds no region")
        included = [region for region in shapes if region.meta.get("include", True)]
        return RegionFile(path, included, [r for r in shapes if not r.meta.get("include", True)])

    def on(self, wcs: Any, shape: tuple[int, int]) -> list[Outline]:
        """With exclusions alone, there is one outline: the rest of the image."""
        allowed = np.ones(shape, bool)
        for hole in (_outline("", region, wcs, shape) for region in self.excluded):
            allowed[hole.box] &= ~hole.inside
        outlines = [
            _outline(r.meta.get("text") or r.meta.get("label") or f"region {k}", r, wcs, shape)
            for k, r in enumerate(self.included, 1)
        ] or [Outline("the rest", (slice(0, shape[0]), slice(0, shape[1])), allowed, True)]
        return [each._replace(inside=each.inside & allowed[each.box]) for each in outlines]
