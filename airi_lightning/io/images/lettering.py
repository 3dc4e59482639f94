"""Labels and round numbers for the axes of pictures."""

import math
import unicodedata
from functools import cache
from typing import Any

from PIL import Image, ImageDraw, ImageFont

Box = tuple[int, int, int, int]


@cache
def _font(size: int) -> Any:
    return ImageFont.load_default(size)


def write(draw: Any, x: float, y: float, text: str, anchor: str, size: int = 14) -> None:
    # All that Pillow's own font has.
    if text := "".join(c for c in unicodedata.normalize("NFKD", text) if " " <= c <= "~"):
        draw.text((round(x), round(y)), text, "black", _font(size), anchor)


def write_upward(draw: Any, left: int, middle: int, text: str, size: int = 14) -> None:
    label = Image.new("L", (240, 20))
    ImageDraw.Draw(label).text((120, 10), text, 255, _font(size), "mm")
    draw.bitmap((left, middle - 120), label.rotate(90, expand=True), "black")


def round_step(length: float, most: int) -> float:
    """The least of 1, 2 or 5 times a power of ten that fits at most so many times."""
    power = 10.0 ** math.floor(math.log10(length / most))
    return next(n * power for n in (1, 2, 5, 10) if length // (n * power) <= most)
