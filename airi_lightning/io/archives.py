"""Unpacking tar and zip archives: only plain files, and only into the folder given."""

import shutil
import tarfile
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO

from airi_lightning.errors import AiriError
from airi_lightning.io.files import reading
from airi_lightning.io.output.disk import naming_a_full_disk, require_space


def is_archive(path: Path) -> bool:
    with reading(path, "an archive"), path.open("rb") as file:
        return file.read(4) == b"PK\3\4" or tarfile.is_tarfile(path)


def _members(path: Path) -> Iterator[tuple[str, int, IO[bytes] | None]]:
    """A link within a tar archive gives its target's content, and is never made."""
    if tarfile.is_tarfile(path):
        with tarfile.open(path) as tar:
            for member in tar:
                try:
                    yield member.name, member.size, tar.extractfile(member)
                except KeyError:  # A link that leads out of the archive.
                    continue
    else:
        with zipfile.ZipFile(path) as archive:
            for entry in archive.infolist():
                content = None if entry.is_dir() else archive.open(entry)
                yield entry.filename.replace("\\", "/"), entry.file_size, content


def unpack(path: Path, folder: Path) -> Path:
    """The archive's one Measurement Set, or else its one file. macOS's additions are left out."""
    with reading(path, "an archive"), naming_a_full_disk(folder.parent):
        for name, size, content in _members(path):
            parts = PurePosixPath(name.lstrip("/")).parts
            if ".." in parts:
                raise AiriError(f"{path}: its member {name!r} would lie outside the archive")
            if content is None or any(p.startswith(("._", "__MACOSX", ".DS_Store")) for p in parts):
                continue
            target = folder.joinpath(*parts)
            target.parent.mkdir(parents=True, exist_ok=True)
            require_space(folder, size + 1)
            with content, target.open("wb") as file:
                shutil.copyfileobj(content, file)
    sets = {table.parent.parent for table in folder.rglob("DATA_DESCRIPTION/table.dat")}
    outermost = [found for found in sets if sets.isdisjoint(found.parents)]
    files = [file for file in folder.rglob("*") if file.is_file()]
    if len(outermost) != 1 and len(files) != 1:
        raise AiriError(f"{path}: holds {len(outermost)} Measurement Sets; it must hold one")
    return (outermost or files)[0]
