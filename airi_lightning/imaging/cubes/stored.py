"""What a cube's `summary.json` says of its planes, for those who read them back."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from airi_lightning.io.files import existing, read_json, reading

FORMAT, VERSION = "airi-cube", 2
PLANES = "planes"  # The subfolder that holds each plane's own output.
KEY_LENGTH = 12  # Of the hash in a plane's name.


class StoredPlane(NamedTuple):
    """It has no `folder` if it is blank."""

    frequency_hz: float
    width_hz: float
    folder: Path | None


def stored_continuum(folder: Path) -> Path | None:
    """The folder of the image that was subtracted from the data of the cube in this one."""
    summary = read_json(path := existing(folder / "summary.json"), FORMAT, VERSION)
    with reading(path, FORMAT):
        return folder / summary["continuum"]["folder"] if "continuum" in summary else None


def stored_planes(folder: Path) -> Iterator[StoredPlane]:
    """Of the cube in the folder, or of every one that it lists."""
    path = existing(folder / "summary.json")
    summary = read_json(path, FORMAT, VERSION)
    with reading(path, FORMAT):
        if "cubes" in summary:
            for name in summary["cubes"]:
                yield from stored_planes(folder / name)
            return
        for plane in summary["planes"]:
            own = folder / plane["folder"] if "folder" in plane else None
            yield StoredPlane(float(plane["frequency_hz"]), float(summary["step_hz"]), own)
