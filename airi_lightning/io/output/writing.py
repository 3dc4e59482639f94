"""The one rule for output.

Nothing is replaced that is an input or that is not as airi wrote it. A folder has one writer at a
time. Files are made under a hidden name, and move into place only when they are whole.
"""

import os
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from airi_lightning import progress
from airi_lightning.errors import AiriError, AiriWarning
from airi_lightning.io.output import ownership
from airi_lightning.io.output.disk import naming_a_full_disk, scratch
from airi_lightning.io.output.ownership import MANIFEST, is_table, kind_of, written_by_airi

PathLike = str | os.PathLike[str]
Inputs = Iterable[object]  # Whatever is not the path of something that exists is passed over.

_claimed: set[tuple[Path, int]] = set()


def _resolved(path: PathLike) -> Path:
    return Path(os.path.realpath(os.path.expanduser(path)))


def require_writable_folder(folder: PathLike) -> None:
    """Fail now, rather than after the work, if output cannot go there."""
    folder = _resolved(folder)
    present = [path for path in (folder, *folder.parents) if os.path.lexists(path)]
    if not present[0].is_dir():
        raise AiriError(f"{present[0]}: is a file, so it cannot hold the output")
    if table := next(filter(is_table, present), None):
        raise AiriError(f"{table}: is a Measurement Set, so it cannot hold the output")
    if not os.access(present[0], os.W_OK | os.X_OK):
        raise AiriError(f"{present[0]}: no permission to write there")


def require_replaceable(path: PathLike, kind: str | None = None, inputs: Inputs = ()) -> None:
    """Refuse a file's name unless it is free, or holds earlier output of ours, of that `kind`."""
    target = _resolved(path)
    require_writable_folder(target.parent)
    if not target.exists():
        return
    if target.is_dir() and not is_table(target):
        raise AiriError(f"{path}: is a folder; name a file to write")
    for source in (_resolved(item) for item in inputs if isinstance(item, str | os.PathLike)):
        if source.exists() and any(map(target.samefile, (source, *source.parents))):
            raise AiriError(f"{path}: is an input, and would be overwritten; choose another output")
    if target.is_file() and not target.stat().st_size:
        return  # As mktemp leaves it.
    remedy = "so it is not replaced; move it, or choose another output"
    if not written_by_airi(target):
        raise AiriError(f"{path}: was not written by airi, or has been changed since, {remedy}")
    if kind and (found := kind_of(target)) not in (None, kind):
        raise AiriError(f"{path}: is in the {found} format, not {kind}, {remedy}")
    if not os.access(target, os.W_OK):
        raise AiriError(f"{path}: is read-only, {remedy}")


@contextmanager
def _made(folder: Path) -> Iterator[None]:
    """Make a folder, and take it away again if the block fails and leaves it empty."""
    missing = [path for path in (folder, *folder.parents) if not path.exists()]
    with naming_a_full_disk(folder):
        folder.mkdir(parents=True, exist_ok=True)
    try:
        yield
    except BaseException:
        with suppress(OSError):
            for path in missing:
                path.rmdir()
        raise


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The lock is on the folder itself, so it needs no file and ends with its process."""
    key = folder, threading.get_ident()
    if key in _claimed or sys.platform == "win32":
        yield
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise AiriError(
                f"{folder}: another airi command is writing there; wait, or choose another output"
            ) from None
        except OSError:
            pass  # Some cluster file systems have no locks.
        _claimed.add(key)
        yield
    finally:
        _claimed.discard(key)
        os.close(handle)


@contextmanager
def claiming(folder: PathLike, names: Iterable[str] = (), inputs: Inputs = ()) -> Iterator[Path]:
    """Be a folder's one writer. `names` are the files to come, which are checked at once."""
    target, inputs = _resolved(folder), list(inputs)
    require_writable_folder(target)
    with _made(target), _locked(target), naming_a_full_disk(target):
        for name in names:
            require_replaceable(Path(folder, name), inputs=inputs)
        yield target


def _flush(path: Path) -> None:
    """A network disk may admit that it is full only now."""
    for file in filter(Path.is_file, [path, *path.rglob("*")]):
        with file.open("rb+") as opened:
            os.fsync(opened.fileno())


def _move(partial: Path, target: Path) -> None:
    if not (target.exists() and (target.is_dir() or partial.is_dir())):
        partial.replace(target)
        return
    # A folder cannot be renamed over. The old one waits where no clean-up would take it.
    waiting = target.with_name(f"{target.name}.replaced-{os.getpid()}")
    try:
        target.rename(waiting)
        partial.rename(target)
    finally:
        if waiting.exists():
            waiting.rename(partial if target.exists() else target)


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary name that becomes `path`, through any link, if the block succeeds.

    This is for files inside a claimed folder, damaged ones included. A name that the user gave
    goes through `writing`.
    """
    target = _resolved(path)
    if target.is_dir():
        require_replaceable(path)
    with _made(target.parent), scratch(target.parent) as staging:
        yield staging / target.name
        _flush(staging)
        _move(staging / target.name, target)


@contextmanager
def writing(path: PathLike, kind: str, inputs: Inputs = ()) -> Iterator[Path]:
    """`replacing`, for a file in the format `kind`, under the rule."""
    require_replaceable(path, kind, inputs)
    with replacing(path) as partial:
        yield partial
        require_replaceable(path, kind)  # The work may have taken hours.
        ownership.mark(partial, kind)


def _staged_manifest(staging: Path, hashes: ownership.Hashes) -> Path:
    """A manifest that is ready to move into place."""
    path = staging / f"{MANIFEST}.{len(list(staging.iterdir()))}"
    path.write_text(ownership.manifest_text(hashes), encoding="utf-8")
    return path


def _set_aside(files: list[Path], folder: Path) -> None:
    names = (folder / f"earlier-{number}" for number in count(1))
    (aside := next(path for path in names if not os.path.lexists(path))).mkdir()
    for file in files:
        file.rename(aside / file.name)
    message = f"{folder}: had no record of whether its files were edited, so they are in {aside}"
    warnings.warn(message, AiriWarning, stacklevel=2)


@contextmanager
def filling(folder: PathLike, inputs: Inputs = (), stale: Iterable[str] = ()) -> Iterator[Path]:
    """Yield a staging folder whose files move into `folder` once all of them are written.

    `stale` has patterns of earlier output that would mislead beside the new. It is removed if it
    is as airi wrote it, and no input. What only looks like ours is moved aside, never destroyed.
    """
    inputs = list(inputs)
    with claiming(folder) as target, scratch(target) as staging:
        yield staging
        new = {file.name: [ownership.content_hash(file)] for file in sorted(staging.iterdir())}
        for name in new:
            require_replaceable(Path(folder, name), kind_of(staging / name), inputs)
        before, outdated = ownership.manifest_of(target), set()
        for old in (path for pattern in stale for path in target.glob(pattern)):
            with suppress(AiriError):
                require_replaceable(old, inputs=inputs)
                outdated |= {old.name} if old.name in before or not before else set()
        going = (target / name for name in sorted({*new, *outdated} - {*before}))
        unrecorded = [file for file in going if file.exists() and file.stat().st_size]
        # A kill between two files' moves must leave each of them known.
        either = {name: [*before.get(name, ()), *new.get(name, ())] for name in {**before, **new}}
        kept = {name: hashes for name, hashes in before.items() if name not in outdated}
        during, after = (_staged_manifest(staging, each) for each in (either, kept | new))
        _flush(staging)
        with progress.committing():
            if unrecorded:
                _set_aside(unrecorded, target)
            during.replace(target / MANIFEST)
            for name in new:
                (staging / name).replace(target / name)
            for name in outdated - {*new}:
                (target / name).unlink(missing_ok=True)
            after.replace(target / MANIFEST)
