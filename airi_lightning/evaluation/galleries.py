"""The paper's grids of images: reconstructions, zooms and residuals, with colour bars."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import FuncNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Rectangle
from numpy.typing import NDArray
from scipy import ndimage

from airi_lightning.evaluation.figures import literal
from airi_lightning.evaluation.summary import Row, grouped, is_multiple_swept

Images = Mapping[str, NDArray[np.float32]]
Window = tuple[slice, slice]

_PANEL_INCHES, _ZOOM, _CAPTION_LETTERS = 2.3, 4, 36
_MOST_COLUMNS, _MOST_LINES = 8, 12
_PIXELS: dict[str, Any] = {"origin": "lower", "interpolation": "none"}


def show_sky(axes: Axes, image: NDArray[np.floating]) -> AxesImage:
    """On logSNR's scale, for a peak of 1."""
    stretch = (lambda x: np.log1p(1e3 * np.maximum(x, 0)), lambda y: np.expm1(y) / 1e3)
    axes.set(xticks=[], yticks=[])
    return axes.imshow(image, "inferno", FuncNorm(stretch, 0, 1), **_PIXELS)


def sky_bar(figure: Figure, shown: AxesImage, beside: Any, shrink: float = 1.0) -> None:
    ticks, names = [0, 1e-3, 1e-2, 0.1, 1], ["0", "0.001", "0.01", "0.1", "1"]
    bar = figure.colorbar(
        shown, ax=beside, aspect=30, shrink=shrink, label="share of the true peak"
    )
    bar.set_ticks(ticks, labels=names)


def zoom_windows(truth: NDArray[np.float32]) -> dict[str, Window]:
    """The brightest part of the sky, and the part with most faint emission."""
    side = max(min(truth.shape) // _ZOOM, 1)

    def around_the_most(weight: NDArray[np.floating]) -> Window:
        centre = np.unravel_index(weight.argmax(), weight.shape)
        row, column = np.clip(np.subtract(centre, side // 2), 0, np.subtract(truth.shape, side))
        return slice(row, row + side), slice(column, column + side)

    faint = ((truth > 3e-4) & (truth < 1e-2)).astype(np.float32)
    return {
        "bright": around_the_most(truth),
        "faint": around_the_most(ndimage.uniform_filter(faint, side, mode="constant")),
    }


class Gallery:
    """One sky: a line for each method, and a column for each value of `along`.

    If nothing was swept, the methods fill one line. `images` holds each row's, by its key.
    """

    def __init__(self, rows: Sequence[Row], along: str, images: Mapping[str, Images]) -> None:
        self.images, self.along = images, along
        self.truth = images[rows[0]["key"]]["truth"]
        self.windows, self.title = zoom_windows(self.truth), literal(rows[0]["sky"])
        self.unit = "" if rows[0]["tau"] else ", in Jy/beam"
        values = sorted({row[along] for row in rows} - {None})[:_MOST_COLUMNS]
        arms = list(grouped(rows, ["method", "variant"]).values())[:_MOST_LINES]
        self.lines: list[list[Row | None]] = [[arm[0] for arm in arms]]
        if len(values) > 1:  # A method that lacks the setting stands in every column.
            self.lines = [
                [
                    next((row for row in arm if row[along] in (value, None)), None)
                    for value in values
                ]
                for arm in arms
            ]

    def _caption(self, row: Row) -> str:
        value = row[self.along]
        setting = f"ΔT = {value:g} h" if self.along == "hours" else f"{value or 1:.3g} ν"
        scores = " / ".join(f"{row[key]:.2f}" for key in ("snr", "log_snr") if row[key] is not None)
        name = textwrap.fill(f"{row['method']} {row['variant']}", _CAPTION_LETTERS, max_lines=3)
        return literal(f"{name}\n{f'{setting}: ' if value and not row['tau'] else ''}{scores} dB")

    def _grid(self, title: str, spare: int) -> tuple[Figure, Any, list[tuple[Axes, Images]]]:
        """The figure, its axes with `spare` empty columns first, and each case's own."""
        lines, columns = len(self.lines), len(self.lines[0]) + spare
        size = (_PANEL_INCHES * columns + 1.2, (_PANEL_INCHES + 0.3) * lines + 0.4)
        figure = Figure(figsize=size, layout="constrained")
        figure.suptitle(f"{self.title}: {title}")
        grid, cases = figure.subplots(lines, columns, squeeze=False), []
        for line, panels in zip(self.lines, grid, strict=True):
            for row, axes in zip([None] * spare + line, panels, strict=True):
                axes.set_axis_off()
                if row:
                    axes.set_title(self._caption(row), fontsize=8)
                    cases.append((axes, self.images[row["key"]]))
        return figure, grid, cases

    def estimates(self, zoom: str | None = None) -> Figure:
        window = self.windows[zoom] if zoom else (slice(None), slice(None))
        figure, grid, cases = self._grid(f"{zoom} emission" if zoom else "SNR / logSNR", 1)
        for axes, images in cases:
            show_sky(axes, images["estimate"][window])
        first = grid[0, 0]
        first.set_title("truth", fontsize=8)
        sky_bar(figure, show_sky(first, self.truth[window]), grid, min(3 / len(grid), 0.9))
        for rows, columns in () if zoom else self.windows.values():
            corner, side = (columns.start - 0.5, rows.start - 0.5), rows.stop - rows.start
            first.add_patch(Rectangle(corner, side, side, fill=False, color="white", linewidth=0.7))
        return figure

    def residuals(self) -> Figure:
        """Each has its own scale, since they differ by orders of magnitude."""
        figure, _, cases = self._grid(f"residuals{self.unit}", 0)
        for axes, images in cases:
            limit = float(np.percentile(np.abs(images["residual"]), 99.9)) or 1.0
            shown = axes.imshow(images["residual"], "RdBu_r", Normalize(-limit, limit), **_PIXELS)
            figure.colorbar(shown, ax=axes, shrink=0.7).ax.tick_params(labelsize=7)
        return figure

    def figures(self) -> Iterator[tuple[str, Figure]]:
        yield "images", self.estimates()
        yield from ((f"zoom-{zoom}", self.estimates(zoom)) for zoom in self.windows)
        yield "residuals", self.residuals()


def gallery_rows(rows: Sequence[Row], case_keys: Sequence[str]) -> Iterator[tuple[str, list[Row]]]:
    """For each sky, the setting to show, and the cases that differ from the first in no other."""
    along = "multiple" if is_multiple_swept(rows) else "hours"
    fixed = [key for key in case_keys if key != along]
    for group in grouped(rows, ["sky"]).values():
        first = min(group, key=lambda row: (abs(row["hours"] - 4), row["pointing"]))
        yield along, grouped(group, fixed)[tuple(first[key] for key in fixed)]
