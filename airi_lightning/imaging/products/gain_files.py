"""What self-calibration leaves beside an image."""

from pathlib import Path

from airi_lightning.imaging.layout.survey import thinned
from airi_lightning.io.images.gain_plots import draw_calibration
from airi_lightning.samples.calibration import Calibration
from airi_lightning.samples.records import Observation
from airi_lightning.sky.model import Sky

GAIN_FILES = "gains.h5", "gains.png"
_PLOTTED = 20_000


def write_gains(folder: Path, calibration: Calibration, observation: Observation, sky: Sky) -> None:
    """`observation` has the samples as they were read."""
    from airi_lightning.io.h5parm import write_calibration  # h5py is slow to import.

    write_calibration(folder / GAIN_FILES[0], calibration, observation)
    samples = calibration(thinned(observation, _PLOTTED / sum(map(len, observation.chunks()))))
    draw_calibration(folder / GAIN_FILES[1], calibration, samples, sky.at(samples, observation))
