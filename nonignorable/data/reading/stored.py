"""A file that is sliced as bytes are, without being held in memory."""

import os
from pathlib import Path

from nonignorable.common.errors import DataError


class Stored:
    """Reads each slice when asked. A memory map would end the process if the file were cut."""

    def __init__(self, file: Path) -> None:
        with file.open("rb") as stream:  # On a network drive, only an open file's size is fresh.
            self._file, self._first = file, os.fstat(stream.fileno())

    def __len__(self) -> int:
        return self._first.st_size

    def __getitem__(self, part: slice) -> bytes:
        start, stop, _ = part.indices(len(self))
        with self._file.open("rb") as stream:
            stream.seek(start)
            data, now = stream.read(max(stop - start, 0)), os.fstat(stream.fileno())
        if (now.st_size, now.st_mtime_ns) != (len(self), self._first.st_mtime_ns):
            raise DataError("The file changed while it was being read. Try again.")
        return data


type Bytes = bytes | Stored
