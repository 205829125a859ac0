"""Bytes that can be read more than once, with their compression taken off."""

import io
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import BinaryIO

from isocal.formats.errors import TooLargeError
from isocal.formats.read.compression import GZIP, compression_of

_HEAD_BYTES = 4096
_MAGIC_BYTES = 10
_PIECE_BYTES = 1 << 18


@dataclass(frozen=True)
class Limits:
    """The most that a request's body may unpack to."""

    rows: int
    bytes: int

    def check_rows(self, rows: int) -> None:
        if rows > self.rows:
            raise TooLargeError(f"the body has over {self.rows:,} rows; send it in parts")

    def check_bytes(self, size: int) -> None:
        if size > self.bytes:
            raise TooLargeError(f"the body unpacks to over {self.bytes:,} bytes; send it in parts")


@dataclass(frozen=True, eq=False)
class Source:
    """A file or a request's body.

    Attributes:
        open_raw: Gives a new seekable stream at its start.
        name: For messages, where it is one part of several.
        partition: The columns that its folders give it, as `day=1/` does.
        date: The last date in its path, in ISO 8601.
        is_filed_by_date: Whether that is the whole name of a folder within the log.
    """

    open_raw: Callable[[], AbstractContextManager[BinaryIO]]
    limits: Limits | None = None
    name: str = ""
    partition: Mapping[str, str | None] = field(default_factory=dict)
    date: str | None = None
    is_filed_by_date: bool = False

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        with self.open_raw() as raw:
            compression = compression_of(raw.read(_MAGIC_BYTES))
            raw.seek(0)
            if compression:
                with compression.unpacked(raw) as stream:
                    yield stream
            else:
                yield raw

    @contextmanager
    def open_seekable(self) -> Iterator[BinaryIO]:
        """Like `open`, for formats that jump about: unpacking goes back only by starting again."""
        with self.open() as stream:
            if isinstance(getattr(stream, "raw", stream), io.FileIO | io.BytesIO):
                yield stream
            else:
                with tempfile.TemporaryFile() as copy:
                    shutil.copyfileobj(stream, copy)
                    copy.seek(0)
                    yield copy

    def head(self) -> bytes:
        with self.open() as stream:
            return stream.read(_HEAD_BYTES)


def unpacked_size(stream: BinaryIO, limits: Limits, so_far: int = 0) -> int:
    """Count a stream's bytes and keep none, so that one which is refused has cost no memory."""
    while piece := stream.read(_PIECE_BYTES):
        so_far += len(piece)
        limits.check_bytes(so_far)
    return so_far


def gunzip(body: bytes, max_bytes: int) -> bytes:
    """Unpack a gzip body, stopping as soon as it passes `max_bytes`."""
    with GZIP.unpacked(io.BytesIO(body)) as stream:
        start = stream.read(_PIECE_BYTES)
        limits = Limits(rows=0, bytes=max_bytes)
        limits.check_bytes(len(start))
        if unpacked_size(stream, limits, len(start)) == len(start):
            return start
        stream.seek(0)
        return stream.read()
