"""The true length of a casacore table that has lost its `table.lock`.

That file holds the current number of rows. Copies often leave it out, and casacore then takes
the count in `table.dat`, which may date from when the table was empty. The standard storage
manager's index still knows the last row.
"""

import struct
from pathlib import Path

_LOCK_WITHOUT_A_COUNT = 264  # Bytes.
_TABLE, _MANAGER, _FIRST_BUCKET = b"\0\0\0\5Table\0\0\0\2", b"StandardStMan", 512


def _index(file: Path) -> tuple[bytes, str] | None:
    """A manager's index, which is a chain of buckets, and its byte order."""
    with file.open("rb") as opened:
        header = opened.read(_FIRST_BUCKET)
        if header[12:25] != _MANAGER:
            return None
        order = "<" if header[8] else ">"
        (version,) = struct.unpack_from(f"{order}I", header, 25)
        if version < 2:
            return None
        numbers = struct.unpack_from(f"{order}10i", header, 29 + (version > 2))
        size, *_, count, bucket, offset, _, length = numbers
        parts = []
        for _ in range(count):
            opened.seek(_FIRST_BUCKET + bucket * size)
            content = opened.read(size)
            parts.append(content[offset or 8 :])
            (bucket,) = struct.unpack_from(">i", content, 4)
    return b"".join(parts)[:length], order


def _indexed_rows(table: Path) -> int | None:
    for file in sorted(table.glob("table.f*")):
        if file.suffix[2:].isdecimal() and (found := _index(file)):
            index, order = found
            # Its first block lists the last row in each bucket of data.
            start = index.index(b"Block") + len(b"Block") + 4
            (used,) = struct.unpack_from(f"{order}I", index, start)
            (version,) = struct.unpack_from(f"{order}I", index, index.index(b"SSMIndex") + 8)
            last = struct.unpack_from(f"{order}{used}{'IQ'[version > 1]}", index, start + 4)
            return last[-1] + 1 if used else 0
    return None


def corrected_description(table: Path) -> bytes | None:
    """`table.dat` with the true count, or None if casacore will find that count anyway."""
    lock = table / "table.lock"
    if lock.exists() and lock.stat().st_size > _LOCK_WITHOUT_A_COUNT:
        return None
    description = (table / "table.dat").read_bytes()
    start = 8 + len(_TABLE)
    if description[8:start] != _TABLE or (rows := _indexed_rows(table)) is None:
        return None
    corrected = description[:start] + struct.pack(">I", rows) + description[start + 4 :]
    return None if corrected == description else corrected
