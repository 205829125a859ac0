"""Files that are read from their end, such as Parquet, when `cat` has joined several."""

import io
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, BinaryIO

_SEARCH_BYTES = 1 << 20
_LENGTH_BYTES = 4


def joined_files(stream: BinaryIO, magic: bytes) -> Iterator[Any]:
    """A stream for each file, which begins with `magic`, and ends with a length and `magic`."""
    starts = [0]
    for seam in _occurrences(stream, magic * 2):
        # Text in a column could spell the seam too, but would not follow a footer's length.
        stream.seek(max(seam - _LENGTH_BYTES, 0))
        if 0 < int.from_bytes(stream.read(_LENGTH_BYTES), "little") < seam - starts[-1]:
            starts.append(seam + len(magic))
    for start, stop in pairwise([*starts, stream.seek(0, io.SEEK_END)]):
        yield _Window(stream, start, stop)


def _occurrences(stream: BinaryIO, text: bytes) -> Iterator[int]:
    for start in range(0, stream.seek(0, io.SEEK_END), _SEARCH_BYTES):
        stream.seek(start)
        block, found = stream.read(_SEARCH_BYTES + len(text) - 1), -1
        while (found := block.find(text, found + 1)) >= 0:
            yield start + found


class _Window(io.RawIOBase):
    """A stretch of a stream, as a file of its own."""

    def __init__(self, stream: BinaryIO, start: int, stop: int) -> None:
        self._stream, self._start, self._size = stream, start, stop - start
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = max(offset + (0, self._position, self._size)[whence], 0)
        return self._position

    def read(self, size: int = -1) -> bytes:
        left = max(self._size - self._position, 0)
        self._stream.seek(self._start + self._position)
        data = self._stream.read(left if size < 0 else min(size, left))
        self._position += len(data)
        return data
