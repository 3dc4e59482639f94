"""A page that shows a calibration: each antenna's gains, and the data against the model."""

import math
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from airi_lightning.geometry.grids import Array
from airi_lightning.instrument.gains import nearest
from airi_lightning.io.files import PathLike
from airi_lightning.io.images.charts import Chart, Scale, heading, stacked
from airi_lightning.io.images.pictures import write_png
from airi_lightning.io.output.writing import writing
from airi_lightning.samples.calibration import Calibration
from airi_lightning.samples.records import Visibilities

_WIDTH, _LEFT, _GAP = 1500, 86, 14
_HANDS, _DATA, _MODEL = ("#2166ac", "#e08214"), "#8c96a0", "#b2182b"
_LEAST_AMPLITUDE, _LEAST_DEGREES = 0.01, 1.0  # Each side of a scale, so that it has a length.
_MJD_ZERO = datetime(1858, 11, 17)


def _without_gaps(marks: Array, label: Callable[[float], str], ticks: int) -> tuple[Array, Scale]:
    """Where the marks lie once long gaps, as between scans or bands, are shortened."""
    steps = np.diff(marks)
    longest = 10 * np.median(steps) if len(steps) else 0
    places = np.r_[0, np.cumsum(np.minimum(steps, longest))]
    span = places[-1] or 1.0
    shown = nearest(places, span * (np.arange(ticks) + 0.5) / ticks)
    margin = 0.03 * span if len(steps) else span
    return places, Scale(-margin, places[-1] + margin, {places[k]: label(marks[k]) for k in shown})


def _gain_sheet(
    logarithms: NDArray[np.complexfloating],
    measured: NDArray[np.bool_],
    names: Sequence[str],
    marks: Array,
    label: Callable[[float], str],
) -> Image.Image:
    """`logarithms` are (mark, hand, antenna), and `measured` (mark, antenna). Scales are shared."""
    antennas = np.flatnonzero(measured.any(0))
    columns = min(max(math.ceil(math.sqrt(len(antennas))), 1), 8)
    pitch = (_WIDTH - _LEFT) // columns
    tall = max(pitch // 4, 58)
    row_height, rows = 2 * tall + 48, math.ceil(len(antennas) / columns)
    sheet = Image.new("RGB", (_WIDTH, rows * row_height), "white")
    places, along = _without_gaps(marks, label, max(2, pitch // 110))
    amplitudes, degrees = np.exp(logarithms.real), np.angle(np.exp(1j * logarithms.imag), True)
    used = np.broadcast_to(measured[:, None], logarithms.shape)
    quantities = (
        ("amplitude", amplitudes, Scale.around(amplitudes[used], 1, _LEAST_AMPLITUDE, tall // 25)),
        ("phase (deg)", degrees, Scale.around(degrees[used], 0, _LEAST_DEGREES, tall // 25)),
    )
    for k, antenna in enumerate(antennas):
        row, column = divmod(k, columns)
        left, own = _LEFT + column * pitch, measured[:, antenna]
        for level, (name, values, upward) in enumerate(quantities):
            top = row * row_height + 20 + level * (tall + 4)
            chart = Chart(sheet, (left, top, left + pitch - _GAP, top + tall), along, upward)
            chart.frame(names[int(antenna)] * (level == 0), level == 1, name * (column == 0))
            size = 2 if 2 * len(marks) > pitch else 3 if 10 * len(marks) > pitch else 5
            for hand, dots in enumerate(values[own, :, antenna].T):
                chart.dots(places[own], dots, _HANDS[hand], size - hand)  # Equal hands both show.
    return sheet


def _gain_sheets(calibration: Calibration) -> list[Image.Image]:
    if (gains := calibration.gains) is None:
        return [heading(_WIDTH, "No gains were applied")]
    _, bins, hands, count = gains.logarithms.shape
    names = calibration.names(count)
    key = dict(zip(calibration.correlations, _HANDS, strict=False)) if hands == 2 else {}
    first, last = (_MJD_ZERO + timedelta(seconds=gains.times_s[k]) for k in (0, -1))
    days, minutes = last - first > timedelta(1), last - first < timedelta(minutes=10)
    form = "%m-%d %H:%M" if days else "%H:%M:%S" if minutes else "%H:%M"

    def clock(seconds: float) -> str:
        return (_MJD_ZERO + timedelta(seconds=round(seconds))).strftime(form)

    title = f"Gains against time, from {first:%Y-%m-%d}" + ", averaged over the band" * (bins > 1)
    in_time = gains.logarithms.mean(1)
    sheets = [
        heading(_WIDTH, title, key),
        _gain_sheet(in_time, gains.measured, names, gains.times_s, clock),
    ]
    if bins > 1:
        # A mean over time would hide a slope whose sign changes.
        busiest = gains.measured * np.abs(gains.logarithms - in_time[:, None]).sum((1, 2))
        when, every = busiest.argmax(0), np.arange(count)
        shapes = gains.logarithms[when, :, :, every] - in_time[when, None, :, every]
        measured = np.broadcast_to(gains.measured.any(0), (bins, count))
        megahertz = gains.frequencies_hz / 1e6
        title = "Gains across the band (MHz), at each antenna's most uneven time, less their mean"
        sheets += [
            heading(_WIDTH, title, key),
            _gain_sheet(np.moveaxis(shapes, 0, 2), measured, names, megahertz, "{:.6g}".format),
        ]
    return sheets


def _fit_sheets(samples: Visibilities, model_jy: Any) -> list[Image.Image]:
    distances = np.hypot(*samples.uvw_wavelengths.T[:2])
    power = int(np.clip(np.log10(distances.max(initial=1)) // 3, 0, 3))
    distances, unit = distances / 1000**power, ("", "thousand ", "million ", "billion ")[power]
    along, data, model = Scale.around(distances, 0, 0, 12), samples.values_jy, np.asarray(model_jy)
    sheet = Image.new("RGB", (_WIDTH, 560), "white")
    size = 1 if len(samples) > 50_000 else 2 if len(samples) > 5000 else 3
    upward = Scale.around(np.abs(np.r_[data, model]), 0, 0, 6)
    chart = Chart(sheet, (_LEFT, 6, _WIDTH - _GAP, 346), along, upward)
    chart.frame("", False, "amplitude (Jy)")
    chart.dots(distances, np.abs(data), _DATA, size)
    chart.dots(distances, np.abs(model), _MODEL, max(size - 1, 1))
    degrees = np.angle(data * model.conj(), True)
    upward = Scale.around(degrees, 0, _LEAST_DEGREES, 5)
    chart = Chart(sheet, (_LEFT, 352, _WIDTH - _GAP, 532), along, upward)
    chart.frame("", True, "phase from model (deg)")
    chart.dots(distances, degrees, _DATA, size)
    title = f"{len(samples):,} samples against uv distance ({unit}wavelengths)"
    return [heading(_WIDTH, title, {"calibrated data": _DATA, "model": _MODEL}), sheet]


def draw_calibration(
    path: PathLike, calibration: Calibration, samples: Visibilities, model_jy: Any
) -> None:
    """Write a PNG. `samples` are already calibrated, and `model_jy` is the model at each."""
    page = stacked([*_fit_sheets(samples, model_jy), *_gain_sheets(calibration)])
    with writing(path, "airi-picture") as staged:
        write_png(staged, page)
