"""DS9 and CASA region files, brought onto an image's pixels."""

import math
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from airi_lightning.errors import AiriError
from airi_lightning.geometry.grids import Array, Box
from airi_lightning.io.files import PathLike, existing, read_text

SUFFIXES = ".reg", ".ds9", ".crtf", ".crt", ".rgn", ".region", ".txt"
_CASA = r"^\s*#CRTF|^[^#\n]*\[\s*\["
_IN_PIXELS = (
    r"(?im)^([^#\n\[]*\[[\s\[]*[-+.\de]+\s*pix\b[^=\n]*\])(.*)"  # A shape, and its options.
)
_ANCHORS = "center", "vertices", "start"
_SAMPLES, _MOST_A_SIDE = 1 << 18, 64  # Of an outline, and along a pixel.
_SKIPPED_DRAWING = r"\b(vector|ruler|compass|projection|segment)\b"


class Outline(NamedTuple):
    """The share of each pixel of a `box` that is `inside`. A `point` has its row and column."""

    name: str
    box: Box
    inside: Array
    is_whole: bool = False
    point: tuple[float, float] | None = None

    @property
    def why_empty(self) -> str:
        return "is wholly excluded" if self.inside.size else "lies off the image"


def _in_pixels(line: re.Match[str]) -> str:
    """CASA ignores the frame of a shape in pixels, and the library would refuse it."""
    options = re.sub(r"(?i)\bcoord\s*=\s*\w+\s*,?", "", line[2]).strip(" ,")
    return f"{line[1]} " + ", ".join(filter(None, ["coord=image", options]))


def _with_diagonals(casa: str) -> str:
    """Each box as the line between its corners, in place of the lines that were drawn.

    The library takes a box's span of right ascension for its width, without cos δ or the wrap.
    """
    casa = re.sub(r"(?im)^\s*[+-]?(ann\s+)?(line|vector)\b.*", "", casa)
    return re.sub(r"(?im)^([^#\n\[]*)\bbox\b", r"\1line", casa)


def _parsed(path: Path) -> list[Any]:
    from regions import Regions  # Slow to load, and seldom needed.

    text = "\n".join(map(str.strip, read_text(path).splitlines()))
    is_casa = re.search(_CASA, text, re.MULTILINE)
    if is_casa:
        text = _with_diagonals(re.sub(_IN_PIXELS, _in_pixels, text))
    else:  # DS9's physical pixels are the image's, in a file that was not cut from another.
        text = re.sub(r"(?im)^\s*physical\b", "image", text)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", UserWarning)  # Or it would skip what it cannot read.
        warnings.filterwarnings("ignore", f".*{_SKIPPED_DRAWING}")
        try:
            parsed = Regions.parse(text, format="crtf" if is_casa else "ds9")
        except Exception as error:
            reason = re.sub(r",? skipping\.?", "", " ".join(str(error).split()))[:200]
            kind = "CASA" if is_casa else "DS9"
            raise AiriError(f"{path}: cannot be read as {kind} regions ({reason})") from error
    drawings = ("Text",) if is_casa else ("Text", "Line")
    return [
        region
        for region in parsed
        if not type(region).__name__.startswith(drawings) and region.meta.get("type") != "ann"
    ]


def _shares(region: Any, box: Box) -> Array:
    from regions import PixCoord

    rows, columns = (np.arange(side.start, side.stop) for side in box)
    count = min(math.isqrt(_SAMPLES // (len(rows) * len(columns))) or 1, _MOST_A_SIDE)
    offsets = (np.arange(count) + 0.5) / count - 0.5
    x, y = np.meshgrid(*(np.add.outer(each, offsets).ravel() for each in (columns, rows)))
    return region.contains(PixCoord(x, y)).reshape(len(rows), count, -1, count).mean((1, 3))


def _outline(name: str, region: Any, wcs: Any, shape: tuple[int, int]) -> Outline:
    from regions import LinePixelRegion, PixCoord, PointPixelRegion, PolygonPixelRegion, SkyRegion

    nothing = Outline(name, (slice(0, 0), slice(0, 0)), np.zeros((0, 0)))
    if isinstance(region, SkyRegion):
        anchor = next(getattr(region, key) for key in _ANCHORS if hasattr(region, key))
        if not np.isfinite(wcs.world_to_pixel(anchor)).all():  # On the sky's other half.
            return nothing
        region = region.to_pixel(wcs)
    if isinstance(region, LinePixelRegion):  # CASA's box, whose sides follow the pixels.
        (a, b), (c, d) = region.start.xy, region.end.xy
        region = PolygonPixelRegion(PixCoord([a, c, c, a], [b, b, d, d]))
    region = region.copy(meta={})  # An exclusion would contain what lies outside it.
    bounds = region.bounding_box
    if (box := bounds.get_overlap_slices(shape)[0]) is None:
        return nothing
    inside = _shares(region, box)
    is_whole = inside.shape == bounds.shape
    if isinstance(region, PointPixelRegion):
        return Outline(name, box, np.ones(inside.shape), is_whole, region.center.xy[::-1])
    if is_whole and not inside.any():  # It fell between the samples.
        inside[len(inside) // 2, inside.shape[1] // 2] = max(region.area, 1e-6)
    return Outline(name, box, inside, is_whole) if inside.any() else nothing


class RegionFile(NamedTuple):
    """Whatever is `excluded` is cut from all that is `included`, wherever it stands in the file."""

    path: Path
    included: list[Any]
    excluded: list[Any]

    @staticmethod
    def read(path: PathLike) -> "RegionFile":
        path = existing(path)
        if not (shapes := _parsed(path)):
            raise AiriError(f"{path}: holds no region")
        included = [region for region in shapes if region.meta.get("include", True)]
        return RegionFile(path, included, [r for r in shapes if not r.meta.get("include", True)])

    def on(self, wcs: Any, shape: tuple[int, int]) -> list[Outline]:
        """With exclusions alone, there is one outline: the rest of the image."""
        cut = np.zeros(shape)
        for hole in (_outline("", region, wcs, shape) for region in self.excluded):
            cut[hole.box] = np.maximum(cut[hole.box], hole.inside)
        outlines = [
            _outline(r.meta.get("text") or r.meta.get("label") or f"region {k}", r, wcs, shape)
            for k, r in enumerate(self.included, 1)
        ] or [Outline("the rest", (slice(0, shape[0]), slice(0, shape[1])), np.ones(shape), True)]
        return [each._replace(inside=(each.inside - cut[each.box]).clip(0)) for each in outlines]
