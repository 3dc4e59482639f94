"""What every reader and writer shares: whole-or-nothing output, and errors that name the file."""

import codecs
import hashlib
import json
import math
import os
import re
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from airi_lightning.errors import AiriError

PathLike = str | os.PathLike[str]


def existing(path: PathLike) -> Path:
    path = Path(path).expanduser()
    if not path.exists():
        raise AiriError(f"{path}: no such file or folder")
    if path.is_file() and path.stat().st_size == 0:
        raise AiriError(f"{path}: the file is empty")
    return path


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a format's library raises on a damaged file into one line."""
    try:
        yield
    except (AiriError, MemoryError):
        raise
    except Exception as error:
        reason = " ".join(str(error).split()) or type(error).__name__
        raise AiriError(
            f"{path}: cannot be read as {kind}; it may be truncated or damaged ({reason})"
        ) from error


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _sibling(path: Path) -> Path:
    return path.with_name(f".partial-{uuid.uuid4().hex[:8]}-{path.name}")


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary name that becomes `path` only if the block succeeds.

    The block may make a file or a casacore table. No other folder is ever replaced.
    """
    path = Path(path).expanduser().absolute()
    if path.is_dir() and not (path / "table.dat").is_file():
        raise AiriError(f"{path}: is a folder; name a file to write")
    path.parent.mkdir(parents=True, exist_ok=True)
    partial, displaced = _sibling(path), _sibling(path)
    try:
        yield partial
        if path.exists() and (path.is_dir() or partial.is_dir()):
            path.rename(displaced)
        partial.replace(path)
        _remove(displaced)
    finally:
        _remove(partial)


@contextmanager
def filling(folder: PathLike) -> Iterator[Path]:
    """Yield a staging folder whose files move into `folder` once all of them are written."""
    folder = Path(folder).expanduser()
    require_writable_folder(folder)
    staging = _sibling(folder / "files")
    staging.mkdir(parents=True)
    try:
        yield staging
        for file in sorted(staging.iterdir()):
            file.replace(folder / file.name)
    finally:
        _remove(staging)


def require_writable_folder(folder: Path) -> None:
    """Fail now, rather than after the work, if output cannot go there."""
    nearest = next(p for p in (folder.absolute(), *folder.absolute().parents) if p.exists())
    if not nearest.is_dir():
        raise AiriError(f"{nearest}: is a file, so it cannot hold the output")
    if not os.access(nearest, os.W_OK):
        raise AiriError(f"{nearest}: no permission to write there")


def read_text(path: Path) -> str:
    """Text as editors and spreadsheets save it: UTF-8, UTF-16 or Windows-1252, any line ending."""
    if path.is_dir():
        raise AiriError(f"{path}: is a folder, not a text file")
    raw = path.read_bytes()
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    else:
        encodings = [] if b"\0" in raw else ["utf-8-sig", "cp1252"]
    for encoding in encodings:
        try:
            return raw.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
        except UnicodeDecodeError:
            continue
    raise AiriError(f"{path}: is not a text file that can be decoded; save it as UTF-8")


def is_remark(line: str) -> bool:
    """A comment or Excel's `sep=` hint. A spreadsheet's error, such as #N/A, is a damaged value."""
    error = r"#(N/A|(NULL|DIV/0|VALUE|REF|NUM|SPILL)!|NAME\?)"
    return line.startswith(("#", "sep=")) and not re.match(error, line)


def _finite(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Strict JSON, in which a number that is not finite becomes null."""
    with replacing(path) as partial:
        partial.write_text(json.dumps(_finite(content), indent=1) + "\n", encoding="utf-8")


def require_format(path: Path, stamp: Mapping[str, Any], name: str, version: int) -> None:
    """Check the `format` and `version` that every stored format carries."""
    if stamp.get("format") != name:
        raise AiriError(f"{path}: is not in the {name} format")
    if int(stamp["version"]) > version:
        raise AiriError(
            f"{path}: is {name} version {stamp['version']}, and this release reads up to "
            f"{version}; upgrade airi-lightning"
        )


def read_json(path: Path, name: str, version: int) -> dict[str, Any]:
    with reading(path, name):
        content: dict[str, Any] = json.loads(read_text(path))
        require_format(path, content, name, version)
    return content


def fingerprint(settings: Any) -> str:
    """A hash of plain values that ignores the order of keys."""
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()
