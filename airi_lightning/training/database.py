"""The training database: square tiles of low dynamic range, split by source image."""

import warnings
from collections.abc import Iterator, Sequence

import h5py
import numpy as np
import torch
from PIL import Image as Pillow
from scipy import ndimage
from tqdm import tqdm

from airi_lightning import validation as check
from airi_lightning.errors import AiriError, AiriWarning
from airi_lightning.imaging.resources import require_bytes
from airi_lightning.io.files import PathLike, existing, reading, require_format
from airi_lightning.io.hdf5 import new_hdf5
from airi_lightning.io.images.pictures import pictures_in, read_picture
from airi_lightning.solvers.proximal import sara_denoise
from airi_lightning.training.transforms import DATABASE_FLOOR, Image

FORMAT, VERSION = "airi-database", 1
SPLITS = ("train", "validation")
MAX_TILE, _BYTES_PER_TILE_PIXEL = 8192, 16
_MAPPED_FROM_BYTES = 1 << 29


def _clean(picture: Image, floor: float, max_side: int | None, subtract_sky: bool) -> Image:
    if max_side and max(picture.shape) > max_side:
        rows, columns = (max(1, round(n * max_side / max(picture.shape))) for n in picture.shape)
        picture = np.array(Pillow.fromarray(picture).resize((columns, rows), Pillow.Resampling.BOX))
    if subtract_sky:
        picture = picture - np.percentile(ndimage.uniform_filter(picture, 5), 30)
    if picture.max() <= 0 or picture.max() == picture.min():
        raise AiriError("it is blank")
    picture = (picture / picture.max()).astype(np.float32)
    if floor:
        threshold = floor / 3  # The noise on one coefficient of the dictionary.
        picture = sara_denoise(torch.from_numpy(picture), threshold, threshold, 1, 1e-3).numpy()
    return np.clip(picture, 0, 1)


def _tiles(picture: Image, tile: int) -> Image:
    extra = [-n % tile for n in picture.shape]
    padded = np.pad(picture, [(n // 2, n - n // 2) for n in extra], "symmetric")
    blocks = padded.reshape(padded.shape[0] // tile, tile, -1, tile).swapaxes(1, 2)
    return blocks.reshape(-1, tile, tile)


def _splits(count: int, fraction: float, seed: int) -> Iterator[str]:
    """A split for each usable picture. The first two fill one split each, whatever is skipped."""
    held_out = max(0, round(fraction * count) - 1)
    rest = np.random.default_rng(seed).permutation(max(count - 2, 0)) < held_out
    return iter([*SPLITS, *(SPLITS[int(flag)] for flag in rest)])


def prepare_database(
    folder: PathLike,
    output: PathLike,
    *,
    tile: int = 512,
    floor: float = DATABASE_FLOOR,
    validation: float = 0.1,
    max_side: int | None = None,
    subtract_sky: bool = False,
    seed: int = 0,
) -> dict[str, int]:
    """Build a database from every picture under `folder`, and return each split's tile count."""
    tile, seed = check.integer(1, MAX_TILE)("tile", tile), check.SEED("seed", seed)
    max_side = check.optional(check.integer())("max_side", max_side)
    subtract_sky = check.BOOLEAN("subtract_sky", subtract_sky)
    floor, validation = check.SHARE("floor", floor), check.positive(1)("validation", validation)
    if 1 in (floor, validation):
        raise check.refusal("floor" if floor == 1 else "validation", "below 1", 1)
    require_bytes(_BYTES_PER_TILE_PIXEL * tile**2, f"a tile of {tile} pixels a side")
    folder = existing(check.PATH("folder", folder))
    files = pictures_in(folder, recursive=True)
    order: Sequence[int] = np.random.default_rng(seed).permutation(len(files)).tolist()
    splits = _splits(len(files), validation, seed)
    with new_hdf5(check.PATH("output", output), FORMAT, VERSION, files) as (file, append):
        file.attrs.update(floor=floor)
        for split in SPLITS:
            shape = (tile, tile)
            file.create_dataset(
                f"{split}/tiles", (0, *shape), "f4", maxshape=(None, *shape), chunks=(1, *shape)
            )
            file.create_dataset(f"{split}/sources", (0,), h5py.string_dtype(), maxshape=(None,))
        for path in tqdm([files[i] for i in order], "Preparing", unit="picture", disable=None):
            try:
                tiles = _tiles(_clean(read_picture(path), floor, max_side, subtract_sky), tile)
            except AiriError as error:
                warnings.warn(f"skipped {path.name}: {error}", AiriWarning, stacklevel=2)
                continue
            group, source = file[next(splits)], ascii(str(path.relative_to(folder)))[1:-1]
            append(group["tiles"], tiles)
            append(group["sources"], [source] * len(tiles))
        counts = {split: len(file[split]["tiles"]) for split in SPLITS}
        if not all(counts.values()):
            raise AiriError(
                f"{folder}: needs at least two readable pictures or FITS images, "
                "one to train on and one to validate on"
            )
    return counts


class DatabaseTiles:
    """One split of a database.

    A large one is mapped into memory, so that a patch reads only its own part of a tile, and
    workers and ranks share what has been read.
    """

    def __init__(self, path: PathLike, split: str) -> None:
        path = existing(path)
        with reading(path, "a training database"), h5py.File(path) as file:
            require_format(path, file.attrs, FORMAT, VERSION)
            self.floor, tiles = float(file.attrs["floor"]), file[f"{split}/tiles"]
            shape = tiles.shape[1:]
            raw = tiles.chunks == (1, *shape) and not tiles.id.get_create_plist().get_nfilters()
            if tiles.nbytes < _MAPPED_FROM_BYTES or not raw:
                self._tiles = list(tiles[:])
                return
            chunks = (tiles.id.get_chunk_info_by_coord((k, 0, 0)) for k in range(len(tiles)))
            mapped = np.memmap(path, mode="r")
            self._tiles = [np.ndarray(shape, tiles.dtype, mapped, c.byte_offset) for c in chunks]

    def __len__(self) -> int:
        return len(self._tiles)

    def __getitem__(self, index: int) -> Image:
        return self._tiles[index]
