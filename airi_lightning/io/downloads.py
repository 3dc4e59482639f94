"""Published files, fetched or found, and held to their checksums."""

import hashlib
from pathlib import Path
from typing import NamedTuple

from airi_lightning.errors import AiriError
from airi_lightning.io.files import existing


class Published(NamedTuple):
    name: str
    url: str
    sha256: str

    def get(self, source: str | None, folder: Path) -> Path:
        """The file, from its `url` or from a `source` that has it: a folder, or a mirror's URL.

        A download goes into `folder`.
        """
        if source and not is_url(source):
            path = existing(source)
            if path.is_dir():  # It may have kept the name that it was published under.
                original = path / self.url.rpartition("/")[2]
                path = original if original.exists() else existing(path / self.name)
            return self._checked(path, path)
        import pooch

        url, path = f"{source.rstrip('/')}/{self.name}" if source else self.url, folder / self.name
        try:
            pooch.HTTPDownloader(progressbar=True, chunk_size=1 << 16, timeout=60)(url, path, None)
        except OSError as error:
            if error.errno:  # The disk's, not the network's.
                raise
            raise AiriError(
                f"cannot fetch {url} ({error}); get it another way, and name its folder by --source"
            ) from error
        return self._checked(path, url)

    def _checked(self, path: Path, origin: object) -> Path:
        with path.open("rb") as file:
            if hashlib.file_digest(file, "sha256").hexdigest() != self.sha256:
                raise AiriError(f"{origin}: its checksum is not that of the published {self.name}")
        return path


def is_url(source: str) -> bool:
    return source.lower().startswith(("http://", "https://"))
