"""Images side by side, with sky axes, colour bars and the beam.

It is drawn with Pillow, since loading Matplotlib would take longer than imaging does.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw

from airi_lightning.geometry.directions import PhaseCentre, in_image_frame
from airi_lightning.geometry.grids import ARCSEC, Beam, ImageGrid
from airi_lightning.io.images.lettering import Box, round_step, write, write_upward
from airi_lightning.io.images.pictures import BALANCE, HEAT, coloured, linear_panel, log_panel
from airi_lightning.metrics import rlog, robust_rms
from airi_lightning.samples.records import Observation

SIDE = 512
LEFT, TOP, GAP, BOTTOM = 70, 56, 36, 104
_TICK, _BAR_DROP, _BAR_HEIGHT, _LEAST_STICK = 5, 48, 12, 8
_UNITS = {"deg": 3600.0, "arcmin": 60.0, "arcsec": 1.0, "mas": 1e-3, "uas": 1e-6}


class Panel(NamedTuple):
    """The scale is linear about zero, or with a `peak` the paper's logarithmic one.

    With a `noise` it is linear within that and logarithmic beyond, on both sides of zero.
    `angles` are drawn as sticks where they are not NaN, in radians from north through east.
    """

    title: str
    pixels: NDArray[np.floating]
    unit: str
    peak: float | None = None
    beam: Beam | None = None
    noise: float | None = None
    angles: NDArray[np.floating] | None = None


def noise_of(residual: NDArray[np.floating]) -> float:
    """A standard deviation that artefacts do not raise."""
    imaged = residual[np.nan_to_num(residual) != 0]
    return robust_rms(imaged) if len(imaged) else 0.0


def _unit_for(radians: float) -> tuple[str, float]:
    name = next((name for name, size in _UNITS.items() if radians >= 2 * size * ARCSEC), "uas")
    return name, _UNITS[name] * ARCSEC


def _round_values(limit: float, most: int) -> list[float]:
    """Multiples of 1, 2 or 5 times a power of ten within ±limit, at most `most` on each side."""
    step = round_step(limit, most)
    return [step * k for k in range(-int(limit / step), int(limit / step) + 1)]


def _sexagesimal(value: float, marks: str, digits: int) -> str:
    minutes, seconds = divmod(round(abs(value) * 3600, digits), 60)
    whole, minutes = divmod(int(minutes), 60)
    return f"{whole:02}{marks[0]}{minutes:02}{marks[1]}{seconds:0{digits + 3}.{digits}f}{marks[2]}"


def _position(centre: PhaseCentre) -> str:
    centre, _ = in_image_frame(centre)
    ra, dec = math.degrees(centre.ra_rad) % 360, math.degrees(centre.dec_rad)
    if centre.frame == "GALACTIC":
        return f"l {ra:.5f}, b {dec:+.5f} deg"
    north = f"{'-' if dec < 0 else '+'}{_sexagesimal(dec, 'dms', 2)}"
    return f"RA {_sexagesimal(ra / 15, 'hms', 3)}, Dec {north} ({centre.frame})"


def _caption(beam: Beam, observation: Observation | None) -> str:
    unit, size = _unit_for(5 * beam.major_rad)
    widths = f"{beam.major_rad / size:.3g} x {beam.minor_rad / size:.3g} {unit}"
    parts = [f"beam {widths} at {math.degrees(beam.angle_rad):.0f} deg"]
    if observation:
        known, hertz = observation.provenance, observation.frequency_hz
        band = f"{hertz / 1e9:.4g} GHz" if hertz >= 1e9 else f"{hertz / 1e6:.4g} MHz" * (hertz > 0)
        parts = [known.target, known.telescope, band, _position(observation.phase_centre), *parts]
    return "   |   ".join(filter(None, parts))


def _axes(draw: Any, box: Box, grid: ImageGrid, names: Sequence[str], labelled: bool) -> None:
    """Offsets from the phase centre, with east to the left."""
    left, top, right, bottom = box
    rows, columns = grid.shape
    unit, size = _unit_for(max(grid.shape) * grid.cell_rad / 2)
    draw.rectangle((left - 1, top - 1, right, bottom), outline="black")
    for value in _round_values(max(grid.shape) * grid.cell_rad / 2 / size, 4):
        pixels = value * size / grid.cell_rad
        x = left + (columns // 2 + 0.5 - pixels) / columns * (right - left)
        y = bottom - (rows // 2 + 0.5 + pixels) / rows * (bottom - top)
        if left <= x <= right:
            draw.line((x, bottom, x, bottom + _TICK), "black")
            write(draw, x, bottom + _TICK + 3, f"{value:g}", "mt")
        if top <= y <= bottom:
            draw.line((left - _TICK, y, left - 1, y), "black")
            if labelled:
                write(draw, left - _TICK - 3, y, f"{value:g}", "rm")
    write(draw, (left + right) / 2, bottom + 24, f"{names[0]} offset ({unit})", "ma")
    if labelled:
        write_upward(draw, 6, (top + bottom) // 2, f"{names[1]} offset ({unit})")


def _beam(draw: Any, box: Box, grid: ImageGrid, beam: Beam) -> None:
    """Its half-maximum ellipse, in the lower left corner."""
    scale = (box[2] - box[0]) / grid.shape[1] / grid.cell_rad / 2
    turn = np.linspace(0, 2 * np.pi, 48)
    along, across = beam.major_rad * scale * np.cos(turn), beam.minor_rad * scale * np.sin(turn)
    cosine, sine = math.cos(beam.angle_rad), math.sin(beam.angle_rad)
    east, north = along * sine + across * cosine, along * cosine - across * sine
    x = np.minimum(box[0] + 10 + east.max() - east, box[2])
    y = np.maximum(box[3] - 10 - north.max() - north, box[1])
    draw.polygon(list(zip(x.tolist(), y.tolist(), strict=True)), "white", "black")


def _sticks(draw: Any, box: Box, angles: NDArray[np.floating], beam_pixels: float) -> None:
    """About a beam apart, if that leaves room to see them."""
    scale = (box[2] - box[0]) / angles.shape[1]
    step = math.ceil(max(_LEAST_STICK / scale, 0.7 * beam_pixels))
    first = [n // 2 % step for n in angles.shape]
    places = first + step * np.argwhere(np.isfinite(angles[first[0] :: step, first[1] :: step]))
    for row, column in places.tolist():
        x, y = box[0] + (column + 0.5) * scale, box[3] - (row + 0.5) * scale
        up, left = (0.45 * step * scale * f(angles[row, column]) for f in (math.cos, math.sin))
        for colour, width in (("black", 3), ("cyan", 1)):  # One or the other shows on any colour.
            draw.line((x - left, y - up, x + left, y + up), colour, width)


def _stretched(pixels: NDArray[np.floating], noise: float) -> tuple[Any, dict[float, float]]:
    """From the deepest trough to the peak, with marks at powers of ten."""
    scaled = np.arcsinh(np.nan_to_num(pixels) / noise)
    low, high = min(float(scaled.min()), -2.0 * (scaled.min() < 0)), max(float(scaled.max()), 2.0)
    powers = 10.0 ** (
        math.ceil(math.log10(2 * noise)) + np.arange(0, 20, 1 + int((high - low) / 20))
    )
    shares = {v: (math.asinh(v / noise) - low) / (high - low) for v in (0, *powers, *-powers)}
    return (scaled - low) / (high - low), {v: at for v, at in shares.items() if 0 <= at <= 1}


def _picture(panel: Panel) -> tuple[Image.Image, Any, dict[float, float]]:
    """The coloured pixels, the scale's colours, and where along it some values lie."""
    if panel.noise:
        shares, marks = _stretched(panel.pixels, panel.noise)
        return coloured(shares, HEAT), HEAT, marks
    if panel.peak is None:
        limit = float(np.abs(panel.pixels).max())
        limit = limit if 1e-30 < limit < math.inf else 1.0
        marks = {value: 0.5 + value / limit / 2 for value in _round_values(limit, 2)}
        return linear_panel(panel.pixels, limit), BALANCE, marks
    peak = panel.peak if 1e-30 < panel.peak < math.inf else 1.0
    values = np.array([0, *10.0 ** (math.floor(math.log10(peak)) - np.arange(3))])
    marks = dict(zip(values.tolist(), rlog(values, peak).tolist(), strict=True))
    return log_panel(panel.pixels, peak), HEAT, marks


def sky_sheet(
    panels: Sequence[Panel], grid: ImageGrid, beam: Beam, observation: Observation | None
) -> Image.Image:
    height, width = (max(1, round(SIDE * n / max(grid.shape))) for n in grid.shape)
    slot = max(width, SIDE * 3 // 4)
    sheet = Image.new("RGB", (LEFT + len(panels) * (slot + GAP), TOP + height + BOTTOM), "white")
    draw = ImageDraw.Draw(sheet)
    write(draw, LEFT, 8, _caption(beam, observation), "la", 16)
    galactic = observation is not None and observation.phase_centre.frame == "GALACTIC"
    for k, panel in enumerate(panels):
        left = LEFT + k * (slot + GAP)
        box, bar = (left, TOP, left + width, TOP + height), TOP + height + _BAR_DROP
        picture, colours, marks = _picture(panel)
        sheet.paste(picture.resize((width, height), Image.Resampling.BOX), box)
        write(draw, left, TOP - 6, panel.title, "ls", 16)
        _axes(draw, box, grid, ("l", "b") if galactic else ("RA", "Dec"), k == 0)
        if panel.angles is not None:
            _sticks(draw, box, panel.angles, beam.minor_rad / grid.cell_rad)
        if panel.beam:
            _beam(draw, box, grid, panel.beam)
        ramp = np.broadcast_to(np.linspace(0, 1, slot), (_BAR_HEIGHT, slot))
        sheet.paste(coloured(ramp, colours), (left, bar))
        for value, share in marks.items():
            x = left + min(share, 1) * (slot - 1)
            draw.line((x, bar + _BAR_HEIGHT, x, bar + _BAR_HEIGHT + 3), "black")
            write(draw, x, bar + _BAR_HEIGHT + 6, f"{value:.3g}", "mt", 12)
        scale = "asinh" if panel.noise else "linear" if panel.peak is None else "log"
        write(draw, left + slot / 2, bar + _BAR_HEIGHT + 22, f"{panel.unit} ({scale})", "ma")
    return sheet
