"""Scatter plots in Pillow, which draws a hundred in less time than Matplotlib takes to load."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageDraw

from airi_lightning.io.images.lettering import Box, round_step, write, write_upward

_GRID, _SMALL = "#e4e4e4", 12


class Scale(NamedTuple):
    low: float
    high: float
    ticks: Mapping[float, str]

    @staticmethod
    def around(values: Any, origin: float, least: float, ticks: int) -> "Scale":
        """It holds the values, and `least` on each side of the origin, with about so many ticks."""
        values = values[np.isfinite(values)]
        low, high = (
            float(values.min(initial=origin - least)),
            float(values.max(initial=origin + least)),
        )
        span = high - low or 1.0
        low, high, step = (
            low - 0.05 * span * (least > 0),
            low + 1.05 * span,
            round_step(span, ticks),
        )
        steps = np.arange(np.ceil(low / step), np.floor(high / step) + 1)
        return Scale(low, high, {value: f"{value + 0:g}" for value in (steps * step).tolist()})

    def pixels(self, values: Any, start: int, end: int) -> Any:
        return start + (values - self.low) / (self.high - self.low) * (end - start)


class Chart(NamedTuple):
    sheet: Image.Image
    box: Box
    along: Scale
    upward: Scale

    def frame(self, title: str, numbered_below: bool, name_at_left: str) -> None:
        """Only a chart with a name has its numbers at the left."""
        draw, (left, top, right, bottom) = ImageDraw.Draw(self.sheet), self.box
        for value, text in self.along.ticks.items():
            x = self.along.pixels(value, left, right)
            draw.line((x, top, x, bottom), _GRID)
            write(draw, x, bottom + 5, text * numbered_below, "mt", _SMALL)
        for value, text in self.upward.ticks.items():
            y = self.upward.pixels(value, bottom, top)
            draw.line((left, y, right, y), _GRID)
            write(
                draw,
                left - 5,
                min(max(y, top + 4), bottom - 4),
                text * bool(name_at_left),
                "rm",
                _SMALL,
            )
        draw.rectangle(self.box, outline="black")
        write(draw, left, top - 4, title, "ls")
        write_upward(draw, 8, (top + bottom) // 2, name_at_left, 14 if bottom - top > 90 else 11)

    def dots(self, x: Any, y: Any, colour: str, size: int) -> None:
        left, top, right, bottom = self.box
        at = np.array(
            [self.upward.pixels(y, bottom - top, 0), self.along.pixels(x, 0, right - left)]
        )
        mask = np.zeros((bottom - top + 1, right - left + 1), bool)
        corners = np.rint(at[:, np.isfinite(at).all(0)] - (size - 1) / 2).astype(int)
        for offset in np.ndindex(size, size):
            mask.flat[np.ravel_multi_index(tuple((corners.T + offset).T), mask.shape, "clip")] = (
                True
            )
        self.sheet.paste(colour, (left, top), Image.fromarray(mask))


def heading(width: int, title: str, key: Mapping[str, str] | None = None) -> Image.Image:
    """`key` has each name's colour."""
    strip = Image.new("RGB", (width, 42), "white")
    draw = ImageDraw.Draw(strip)
    write(draw, 10, 24, title, "lm", 18)
    for k, (name, colour) in enumerate((key or {}).items()):
        left = width - 320 + 160 * k
        draw.rectangle((left, 19, left + 10, 29), colour)
        write(draw, left + 16, 24, name, "lm")
    return strip


def stacked(sheets: Sequence[Image.Image]) -> Image.Image:
    page, top = Image.new("RGB", (sheets[0].width, sum(sheet.height for sheet in sheets))), 0
    for sheet in sheets:
        page.paste(sheet, (0, top))
        top += sheet.height
    return page
