"""Whether a file is as airi wrote it. Nothing else is ever replaced.

A folder of output has a manifest of its files' hashes. A lone file carries its own hash in an
extended attribute, so that nothing appears beside it. Output of earlier releases has neither, nor
has a copy that lost them, and is known only by its stamp.
"""

import base64
import hashlib
import json
import os
import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

CREATOR = "airi-lightning"
DATASUM_COMMENT = "tells whether the pixels are as written"
_PNG = b"\x89PNG\r\n\x1a\n"
_REPORT = re.compile(rb"<!doctype html>.*<p>\d+ of \d+ cases finished", re.DOTALL)
_SHELF = re.compile(rb"([\d.e+-]+,sigma-[\d.e+-]+\.onnx\n)+")
# Files without a stamp of their own, known by the stamped one that was written with them.
_COMPANIONS = {
    r"preview\.png|kernels\.npz": "summary.json",
    r"check\.png": "check.json",
    r"(results|summary|paired)\.csv": "report.html",
    r"sigma-[\d.e+-]+\.onnx|shelf-absolute\.csv": "shelf.csv",
    r"(last|best)\.ckpt|weights\.safetensors": "run.json",
}
MANIFEST, _FORMAT, _VERSION = ".airi-manifest.json", "airi-manifest", 1
_ATTRIBUTE = "user.airi.written"

Hashes = Mapping[str, list[str]]  # A file has two while its new content moves into place.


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
    """The checksum shows other pixels under our header. Astropy redoes it, but not its comment."""
    from astropy.io import fits

    with warnings.catch_warnings(action="ignore"), fits.open(path) as units:
        header = units[0].header
        redone = "DATASUM" in header and header.comments["DATASUM"] != DATASUM_COMMENT
        return header.get("ORIGIN") == CREATOR and not redone and bool(units[0].verify_datasum())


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
        return "airi-picture" if f"Software\0{CREATOR}".encode() in start else None
    if start[8:9] == b"{" and path.suffix == ".safetensors":
        return "airi-weights" if b"airi-weights" in start else None
    if start.startswith((b"# %ECSV", b"# Region file")) and b"format: airi-sources" in start:
        return "airi-sources"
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


def _looks_like_ours(path: Path) -> bool:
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


def content_hash(path: Path) -> str:
    """Of a file or a casacore table, whose locks change when it is only read."""
    if path.is_dir():
        parts = sorted(part for part in path.iterdir() if part.name != "table.lock")
        listing = json.dumps({part.name: content_hash(part) for part in parts})
        return hashlib.sha256(listing.encode()).hexdigest()
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def manifest_of(folder: Path) -> Hashes:
    """It is empty if the folder has none that can be read."""
    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
        stored = json.loads((folder / MANIFEST).read_bytes())
        if (stored["format"], stored["version"]) == (_FORMAT, _VERSION):
            files = stored["sha256"].items()
            return {name: list(hashes) for name, hashes in files if name == Path(name).name}
    return {}


def manifest_text(hashes: Hashes) -> str:
    return json.dumps({"format": _FORMAT, "version": _VERSION, "sha256": hashes}, indent=1) + "\n"


def mark(path: Path, kind: str) -> None:
    with suppress(OSError, AttributeError):  # Not every system has extended attributes.
        os.setxattr(path, _ATTRIBUTE, f"{kind} {content_hash(path)}".encode())


def _mark_of(path: Path) -> list[str]:
    with suppress(OSError, AttributeError):
        return os.getxattr(path, _ATTRIBUTE).decode().split()
    return []


def kind_of(path: Path) -> str | None:
    return next(iter(_mark_of(path)), None) or stamp_of(path)


def written_by_airi(path: Path) -> bool:
    """And not changed since."""
    if recorded := _mark_of(path)[1:] or manifest_of(path.parent).get(path.name):
        return os.access(path, os.R_OK) and content_hash(path) in recorded
    return _looks_like_ours(path)


def remove_output(folder: Path) -> None:
    """Remove what the manifest lists, unless any of it was changed, and the folder if empty."""
    files = [folder / name for name in manifest_of(folder) if (folder / name).exists()]
    if files and not folder.is_symlink() and all(map(written_by_airi, files)):
        for file in (*files, folder / MANIFEST):
            file.unlink()
        with suppress(OSError):
            folder.rmdir()
