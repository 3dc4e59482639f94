"""What every reader shares: text, stamped JSON, and errors that name the file."""

import hashlib
import json
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import charset_normalizer

from airi_lightning.errors import AiriError
from airi_lightning.io.output.writing import PathLike as PathLike
from airi_lightning.io.output.writing import replacing

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]


def existing(path: PathLike) -> Path:
    path = Path(path).expanduser()
    if not path.exists():
        raise AiriError(f"{path}: no such file or folder")
    if path.is_file() and path.stat().st_size == 0:
        raise AiriError(f"{path}: the file is empty")
    return path


def names_a_file(setting: Any) -> bool:
    return isinstance(setting, str) and os.path.isfile(os.path.expanduser(setting))


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a format's library raises on a damaged file into one line."""
    try:
        yield
    except (AiriError, MemoryError):
        raise
    except PermissionError as error:
        raise AiriError(f"{error.filename or path}: no permission to read it") from error
    except Exception as error:
        reason = " ".join(str(error).split()) or type(error).__name__
        raise AiriError(
            f"{path}: cannot be read as {kind}; it may be truncated or damaged ({reason})"
        ) from error


def read_text(path: Path) -> str:
    """Text as editors and spreadsheets save it: UTF-8, UTF-16 or Windows-1252, any line ending."""
    if path.is_dir():
        raise AiriError(f"{path}: is a folder, not a text file")
    text = charset_normalizer.from_path(path, cp_isolation=_ENCODINGS, threshold=1).best()
    if text is None or "\0" in str(text):
        raise AiriError(f"{path}: is not a text file that can be decoded; save it as UTF-8")
    return re.sub(r"\r\n?", "\n", str(text))


def is_hidden(path: Path) -> bool:
    """What systems leave among a user's files, such as `._sky.fits`. Give a relative path."""
    return any(p == "__MACOSX" or (p.startswith(".") and p != "..") for p in path.parts)


def is_remark(line: str) -> bool:
    """A comment or Excel's `sep=` hint. A spreadsheet's error, such as #N/A, is a damaged value."""
    error = r"#(N/A|(NULL|DIV/0|VALUE|REF|NUM|SPILL)!|NAME\?)"
    return line.startswith(("#", "sep=")) and not re.match(error, line)


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Strict JSON, in which a number that is not finite becomes null."""
    finite = json.loads(json.dumps(content), parse_constant=lambda _: None)
    with replacing(path) as partial:
        partial.write_text(json.dumps(finite, indent=1) + "\n", encoding="utf-8")


def require_format(path: Path, stamp: Mapping[str, Any], name: str, version: int) -> None:
    """Check the `format` and `version` that every stored format carries."""
    if stamp.get("format") != name:
        raise AiriError(f"{path}: is not in the {name} format")
    if not str(stamp.get("version")).isdecimal():
        raise AiriError(f"{path}: is damaged: its 'version' is missing or not a number")
    if int(stamp["version"]) > version:
        raise AiriError(
            f"{path}: is {name} version {stamp['version']}, and this release reads up to "
            f"{version}; upgrade airi-lightning"
        )


def read_json(path: Path, name: str, version: int, **keys: Any) -> dict[str, Any]:
    """`keys` names those that must be there, each with its type."""
    with reading(path, name):
        content: dict[str, Any] = json.loads(read_text(path))
        require_format(path, content, name, version)
    for key, kind in keys.items():
        if key not in content or not isinstance(content[key], kind):
            raise AiriError(f"{path}: is damaged: its {key!r} is missing or of the wrong type")
    return content


def fingerprint(settings: Any) -> str:
    """A hash of plain values that ignores the order of keys."""
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()
