"""The database of the shipped networks, from the nebulae and galaxies in Stellarium's data."""

import io
import tarfile
from pathlib import Path, PurePosixPath

from PIL import Image
from tqdm import tqdm

from airi_lightning.io.downloads import Published, is_url
from airi_lightning.io.files import existing
from airi_lightning.io.images.pictures import pictures_in
from airi_lightning.io.output.disk import scratch
from airi_lightning.io.output.writing import require_replaceable
from airi_lightning.training.database import FORMAT, prepare_database

_NAME = "stellarium-data_0.22.2-1_all.deb"
PACKAGE = Published(
    _NAME,
    f"https://deb.debian.org/debian/pool/main/s/stellarium/{_NAME}",
    "45aaebf39a814acbd6dcccea058c2f5651bcb5635599da03a215feeb51f4d5a5",
)
_LEAST_SIDE, _TILE = 512, 256


def unpack_pictures(package: Path, folder: Path) -> None:
    """A Debian package is an `ar` archive, whose last member is a tar of its files."""
    with package.open("rb") as file:
        file.seek(8)
        while not (header := file.read(60)).startswith(b"data.tar"):
            size = int(header[48:58])
            file.seek(size + size % 2, io.SEEK_CUR)
        with tarfile.open(fileobj=file, mode="r|xz") as archive:
            for member in tqdm(archive, "Unpacking", unit="file", disable=None):
                path = PurePosixPath(member.name)
                if member.isfile() and path.match("nebulae/default/*.png"):
                    content = archive.extractfile(member).read()  # type: ignore[union-attr]
                    if min(Image.open(io.BytesIO(content)).size) >= _LEAST_SIDE:
                        (folder / path.name).write_bytes(content)


def write_database(output: Path, source: str | None = None) -> dict[str, int]:
    """`source` is the package, a folder or a mirror that has it, or a folder of pictures."""
    require_replaceable(output, FORMAT)
    with scratch() as pictures:
        local = existing(source) if source and not is_url(source) else None
        if local and local.is_dir() and not (local / _NAME).exists() and pictures_in(local, True):
            pictures = local
        else:
            unpack_pictures(PACKAGE.get(source, pictures), pictures)
        return prepare_database(pictures, output, tile=_TILE, max_side=_TILE, subtract_sky=True)
