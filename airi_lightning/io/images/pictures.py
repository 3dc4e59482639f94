"""Ordinary pictures (PNG, JPEG, TIFF) and FITS images as grey arrays, and previews of images."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont, ImageOps, PngImagePlugin

from airi_lightning.errors import AiriError
from airi_lightning.io.files import PathLike, existing, is_hidden, reading
from airi_lightning.io.images.fits import is_fits, read_fits_image
from airi_lightning.io.output.ownership import CREATOR
from airi_lightning.metrics import rlog

SUFFIXES = (
    *(".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".webp", ".pgm"),
    *(".fits", ".fit", ".fts", ".fits.gz", ".fits.fz"),
)

HEAT = [(0, 0, 4), (66, 10, 104), (147, 38, 103), (221, 81, 58), (252, 165, 10), (252, 255, 164)]
BALANCE = [(33, 102, 172), (247, 247, 247), (178, 24, 43)]


def pictures_in(folder: Path, recursive: bool = False) -> list[Path]:
    """A folder's pictures and FITS images, sorted, without hidden files."""
    found = folder.rglob("*") if recursive else folder.iterdir()
    named = (path for path in found if path.name.lower().endswith(SUFFIXES))
    return sorted(p for p in named if p.is_file() and not is_hidden(p.relative_to(folder)))


def read_picture(path: PathLike) -> NDArray[np.float32]:
    """The mean of the colour channels, with rows running upwards as in FITS."""
    path = existing(path)
    if is_fits(path):
        return read_fits_image(path).pixels
    with reading(path, "a FITS image or a picture"), Image.open(path) as opened:
        picture = ImageOps.exif_transpose(opened)
        if picture.mode.startswith(("I", "F")):
            grey = np.asarray(picture, np.float32)
        else:
            channels = np.asarray(picture.convert("RGBA"), np.float32)
            grey = channels[..., :3].mean(-1) * channels[..., 3] / 255
    return np.nan_to_num(grey[::-1], posinf=0, neginf=0)


def read_sky(path: PathLike) -> NDArray[np.float32]:
    """A ground truth: any image, with negative pixels and blanks set to zero."""
    sky = np.clip(read_picture(path), 0, None)
    if not sky.any():
        raise AiriError(f"{path}: the image has no positive pixel")
    return sky


def coloured(unit: NDArray[np.floating], stops: list[tuple[int, int, int]]) -> Image.Image:
    """Values from 0 to 1 along a colour scale, with the first row at the bottom."""
    positions, levels = np.linspace(0, 1, len(stops)), np.linspace(0, 1, 256)
    palette = np.stack([np.interp(levels, positions, part) for part in np.transpose(stops)], -1)
    indices = np.rint(255 * np.clip(np.nan_to_num(unit[::-1]), 0, 1)).astype(np.uint8)
    picture = Image.fromarray(indices)
    picture.putpalette(palette.astype(np.uint8).tobytes())
    return picture.convert("RGB")


def log_panel(image: NDArray[np.floating], peak: float | None = None) -> Image.Image:
    """The paper's logarithmic scale, north up."""
    return coloured(rlog(image, peak or max(float(image.max()), 1e-30)), HEAT)


def linear_panel(image: NDArray[np.floating], limit: float | None = None) -> Image.Image:
    """A scale symmetric about zero, north up."""
    return coloured(0.5 + image / (2 * (limit or max(float(np.abs(image).max()), 1e-30))), BALANCE)


def side_by_side(panels: Mapping[str, Image.Image], width: int = 512) -> Image.Image:
    """Panels of equal shape in a row, each under its title."""
    first = next(iter(panels.values()))
    height, bar = max(1, round(width * first.height / first.width)), width // 16
    sheet = Image.new("RGB", (len(panels) * (width + 4) - 4, height + bar), "white")
    font = ImageFont.load_default(bar * 0.6)
    for k, (title, panel) in enumerate(panels.items()):
        sheet.paste(panel.resize((width, height), Image.Resampling.BOX), (k * (width + 4), bar))
        ImageDraw.Draw(sheet).text((k * (width + 4) + 4, bar // 8), title, "black", font)
    return sheet


def write_png(path: Path, picture: Image.Image) -> None:
    stamp = PngImagePlugin.PngInfo()
    stamp.add_text("Software", CREATOR)
    picture.save(path, "PNG", compress_level=3, pnginfo=stamp)
