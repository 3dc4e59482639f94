"""Whether airi wrote a file, and as what. Nothing else is ever replaced."""

import base64
import json
import re
import warnings
from pathlib import Path

CREATOR = "airi-lightning"
_PNG = b"\x89PNG\r\n\x1a\n"
# Version 1's coverage plot has no stamp: it is Matplotlib's, of 1210 by 550 pixels.
_UNSTAMPED_PLOT = re.compile(rb"IHDR\0\0\x04\xba\0\0\x02\x26.*Software\0Matplotlib", re.DOTALL)
_REPORT = re.compile(rb"<!doctype html>.*<p>\d+ of \d+ cases finished", re.DOTALL)
_SHELF = re.compile(rb"([\d.e+-]+,sigma-[\d.e+-]+\.onnx\n)+")
# Files without a stamp of their own, known by the stamped one that was written with them.
_COMPANIONS = {
    r"preview\.png": "summary.json",
    r"check\.png": "check.json",
    r"(results|summary|paired)\.csv": "report.html",
    r"sigma-[\d.e+-]+\.onnx|shelf-absolute\.csv": "shelf.csv",
    r"(last|best)\.ckpt|weights\.safetensors": "run.json",
}


def is_table(path: Path) -> bool:
    return (path / "table.dat").is_file()


def _is_our_ms(path: Path) -> bool:
    """One that we simulated, and that nobody has calibrated or left files in since."""
    from casacore import tables

    if not all(part.name.startswith("table.") or is_table(part) for part in path.iterdir()):
        return False
    quietly = {"ack": False, "lockoptions": "autonoread"}
    with tables.table(str(path), **quietly) as main:
        calibrated = "CORRECTED_DATA" in main.colnames()
    with tables.table(str(path / "OBSERVATION"), **quietly) as observation:
        return not calibrated and observation.getcol("TELESCOPE_NAME") == [CREATOR]


def _is_our_image(path: Path) -> bool:
    """People copy our headers onto pixels of their own, which the data's checksum shows."""
    from astropy.io import fits

    with warnings.catch_warnings(action="ignore"), fits.open(path) as units:
        return units[0].header.get("ORIGIN") == CREATOR and bool(units[0].verify_datasum())


def _stamp(path: Path) -> str | None:
    if path.is_dir():
        return "airi-visibilities" if is_table(path) and _is_our_ms(path) else None
    if not path.is_file():
        return None
    with path.open("rb") as file:
        start = file.read(1 << 15)
    if start.startswith(b"\x89HDF"):
        import h5py

        with h5py.File(path, locking=False) as file:
            return str(file.attrs["format"])
    if start.startswith(b"SIMPLE"):
        return "airi-image" if _is_our_image(path) else None
    if start.startswith(b"%PDF"):
        return "airi-picture" if f"/Creator ({CREATOR})".encode() in path.read_bytes() else None
    if start.startswith(_PNG):
        ours = f"Software\0{CREATOR}".encode() in start or _UNSTAMPED_PLOT.search(start[:100])
        return "airi-picture" if ours else None
    if start[8:9] == b"{" and path.suffix == ".safetensors":
        return "airi-weights" if b"airi-weights" in start else None
    if start.lstrip().startswith(b"{"):
        return str(json.loads(path.read_bytes())["format"])
    return "airi-report" if _REPORT.match(start) else "airi-export" * bool(_SHELF.fullmatch(start))


def stamp_of(path: Path) -> str | None:
    """The format that a file says it is in, if that is one of ours."""
    try:
        stamp = _stamp(path)
    except Exception:  # Whatever cannot be read cannot be shown to be ours.
        return None
    return stamp if stamp and stamp.startswith("airi-") else None


def written_by_airi(path: Path) -> bool:
    if stamp_of(path):
        return True
    if not path.is_file():
        return False
    for pattern, witness in _COMPANIONS.items():
        if re.fullmatch(pattern, path.name):
            return bool(stamp_of(path.with_name(witness)))
    report = path.with_name("report.html")  # A report embeds the curves that lie beside it.
    if path.suffix == ".png" and stamp_of(report):
        return base64.b64encode(path.read_bytes()) in report.read_bytes()
    return False
