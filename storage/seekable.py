"""The part of a read-only file that does not depend on where its bytes come from."""

from __future__ import annotations

import errno
import io
import os


class SeekableReader(io.RawIOBase):
    """A subclass's `readinto` reads at `_position` and advances it."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = offset + (0, self._position, self._size)[whence]
        if position < 0:
            raise OSError(errno.EINVAL, "cannot seek before the start")
        self._position = position
        return position
