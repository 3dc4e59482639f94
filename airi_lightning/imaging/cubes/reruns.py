"""What an earlier run left in an output folder, and whether a new one may take its place."""

import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from airi_lightning.errors import AiriError
from airi_lightning.geometry.directions import PhaseCentre, direction_entry, stored_direction
from airi_lightning.imaging.cubes.stored import (
    FORMAT,
    KEY_LENGTH,
    PLANES,
    VERSION,
    stored_continuum,
    stored_planes,
)
from airi_lightning.io.files import read_json
from airi_lightning.io.output.ownership import manifest_of, stamp_of
from airi_lightning.io.output.writing import Inputs, require_replaceable

_FREE_TO_CHANGE = {"device", "channels", "windows"}  # The planes show what the last two chose.
_ONCE_ABSENT = "scans", "continuum", "frame"  # Earlier releases made cubes without them.
_SAME_PLACE_DEG = 1 / 3600


def require_unchanged(folder: Path, names: Iterable[str], inputs: Inputs = ()) -> None:
    """Both the files to come and those of the earlier run, which may have had more."""
    for name in sorted({*names, *manifest_of(folder)}):
        require_replaceable(folder / name, inputs=inputs)


def require_same_kind(folder: Path, cube: bool) -> None:
    if (earlier := stamp_of(folder / "summary.json")) and (earlier == FORMAT) != cube:
        found, wanted = ("an image", "a cube") if cube else ("a cube", "an image without --cube")
        raise AiriError(f"{folder}: holds {found}, which {wanted} would replace; choose another -o")


def _summary(folder: Path) -> dict[str, Any]:
    path = folder / "summary.json"
    return read_json(path, FORMAT, VERSION, settings=dict) if stamp_of(path) == FORMAT else {}


def require_no_loss(
    folder: Path, coming_hz: Sequence[float], settings: Mapping[str, Any], centre: PhaseCentre
) -> None:
    """A finished cube gives way only to the same one, from newer data or with more channels."""
    if not (earlier := _summary(folder)):
        return
    old, new = earlier["settings"], json.loads(json.dumps(settings))
    old = dict.fromkeys(_ONCE_ABSENT) | old
    changed = sorted(k for k in (old.keys() & new) - _FREE_TO_CHANGE if old[k] != new[k])
    finished = [plane for plane in stored_planes(folder) if plane.folder]
    lost = [
        plane
        for plane in finished
        if not any(abs(hertz - plane.frequency_hz) <= 0.1 * plane.width_hz for hertz in coming_hz)
    ]
    there, here = _summary(folder / earlier.get("cubes", ["."])[0]), direction_entry(centre)
    there = there and direction_entry(stored_direction(there["centre"]))
    apart = (there[key] - here[key] for key in ("ra_deg", "dec_deg") if there)
    if changed:
        loss = f"was made with another {changed[0]}"
    elif lost:
        loss = f"would lose {len(lost)} of its {len(finished)} planes"
    elif any(abs((degrees + 180) % 360 - 180) > _SAME_PLACE_DEG for degrees in apart):
        loss = "is of another position"
    else:
        return
    raise AiriError(f"{folder}: its cube {loss}; choose another -o, or replace it with --force")


def superseded(folder: Path, every_plane: bool) -> set[Path]:
    """The earlier cube's subfolders, or with `every_plane` those of unfinished runs too."""
    earlier = _summary(folder)
    found = {folder / name for name in earlier.get("cubes", ())}
    if every_plane:
        return found | {*folder.glob(f"{PLANES}/*MHz-{'[0-9a-f]' * KEY_LENGTH}")}
    if not earlier:
        return found
    used = [stored_continuum(folder), *(plane.folder for plane in stored_planes(folder))]
    return found | {folder / PLANES / path.name for path in used if path}
