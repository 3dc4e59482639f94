"""Temporary folders that do not outlive their process, and disks that fill up."""

import errno
import io
import os
import re
import shutil
import socket
import subprocess
import tempfile
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from airi_lightning.errors import AiriError, DiskFull

_FULL = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG}
_HOST = f"{zlib.crc32(socket.gethostname().encode()):08x}"
_PROBE_BYTES = 1 << 20


def _full(folder: Path, error: OSError) -> DiskFull:
    lasting = folder.parent if folder.name.startswith(".partial-") else folder
    return DiskFull(f"the disk that holds {lasting} is full ({error.strerror})")


def _lack_of_space(folder: Path, size: int) -> OSError | None:
    """Asking for the space also meets quotas and limits on a file's size."""
    try:
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(probe.fileno(), 0, size)
            elif shutil.disk_usage(folder).free < size:
                return OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    except OSError as error:
        return error if error.errno in _FULL else None
    return None


def require_space(folder: Path, size: int) -> None:
    """For libraries that abort the process when a write fails."""
    if error := _lack_of_space(folder, size):
        raise error


@contextmanager
def naming_a_full_disk(folder: Path) -> Iterator[None]:
    """Libraries report a full disk in many ways, so after any failure the disk is tried."""
    try:
        yield
    except DiskFull:
        raise
    except Exception as error:
        cause: BaseException | None = error
        while cause is not None:
            if isinstance(cause, OSError) and cause.errno in _FULL:
                raise _full(folder, cause) from error
            cause = cause.__cause__ or cause.__context__
        if not isinstance(error, AiriError) and (lack := _lack_of_space(folder, _PROBE_BYTES)):
            raise _full(folder, lack) from error
        raise


def _sweep(parent: Path) -> None:
    """Remove what dead processes of this machine left, as after a power cut."""
    for path in parent.glob(f".partial-{_HOST}-*"):
        match = re.fullmatch(r"\.partial-\w{8}-(\d+)-\w{8}", path.name)
        if match and not psutil.pid_exists(int(match[1])):
            shutil.rmtree(path, ignore_errors=True)


@contextmanager
def _janitor(folder: Path) -> Iterator[None]:
    """A shell that removes `folder` when its input closes, which even SIGKILL brings about."""
    try:
        shell = subprocess.Popen(
            ["/bin/sh", "-c", 'read _; rm -rf -- "$1"', "airi-janitor", str(folder)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
    except OSError:  # There is no shell, and the next sweep does its work.
        yield
        return
    with shell:
        try:
            yield
        finally:
            shell.kill()


@contextmanager
def scratch(parent: Path | None = None) -> Iterator[Path]:
    """A hidden, empty folder under `parent`, by default the system's temporary one."""
    private = parent is None
    parent = (parent or Path(tempfile.gettempdir())).absolute()
    _sweep(parent)
    owner = os.getpid()
    folder = parent / f".partial-{_HOST}-{owner}-{uuid.uuid4().hex[:8]}"
    with _janitor(folder):
        try:
            with naming_a_full_disk(parent):
                folder.mkdir(0o700 if private else 0o777)
                yield folder
        finally:
            if os.getpid() == owner:  # Not a forked worker on its way out.
                shutil.rmtree(folder, ignore_errors=True)


class PatientFile(io.FileIO):
    """Keeps a failed write's error until `check`: HDF5 crashes if it meets one while closing."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        left = memoryview(data).cast("B")
        size = len(left)
        try:
            while left and not self.failure:
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error.with_traceback(None)
        return size

    def truncate(self, size: int | None = None) -> int:
        with suppress(OSError):  # Only growing can fail, and then a write has failed too.
            return super().truncate(size)
        return size or 0

    def check(self) -> None:
        if self.failure:
            raise self.failure
