"""Bytes that can be read more than once, with gzip taken off."""

import gzip
import io
import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import BinaryIO, cast

from isocal.formats.errors import FileError, TooLargeError

_GZIP_MAGIC = b"\x1f\x8b"
_HEAD_BYTES = 4096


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


@dataclass(frozen=True)
class Source:
    """A file or a request's body. `open_raw` gives a new seekable stream at its start."""

    open_raw: Callable[[], BinaryIO]
    limits: Limits | None = None

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        with self.open_raw() as raw:
            is_gzip = raw.read(2) == _GZIP_MAGIC
            raw.seek(0)
            if is_gzip:
                with _unzipped(raw) as stream:
                    yield stream
            else:
                yield raw

    @contextmanager
    def open_seekable(self) -> Iterator[BinaryIO]:
        """Like `open`, for formats that jump about: gzip can go back only by starting again."""
        with self.open() as stream:
            if isinstance(stream, gzip.GzipFile):
                with tempfile.TemporaryFile() as copy:
                    shutil.copyfileobj(stream, copy)
                    copy.seek(0)
                    yield copy
            else:
                yield stream

    def head(self) -> bytes:
        with self.open() as stream:
            return stream.read(_HEAD_BYTES)


def gunzip(body: bytes, max_bytes: int) -> bytes:
    """Unpack a gzip body, stopping as soon as it passes `max_bytes`."""
    with _unzipped(io.BytesIO(body)) as stream:
        unpacked = stream.read(max_bytes + 1)
    Limits(rows=0, bytes=max_bytes).check_bytes(len(unpacked))
    return unpacked


def body_source(body: bytes, limits: Limits) -> Source:
    if body.startswith(_GZIP_MAGIC):
        body = gunzip(body, limits.bytes)
        # Source.open would unpack this second layer with no limit.
        if body.startswith(_GZIP_MAGIC):
            raise FileError("the body is gzipped twice; gzip it once")
    limits.check_bytes(len(body))
    return Source(lambda: io.BytesIO(body), limits)


@contextmanager
def _unzipped(raw: BinaryIO) -> Iterator[BinaryIO]:
    try:
        with gzip.GzipFile(fileobj=raw, mode="rb") as stream:
            yield cast(BinaryIO, stream)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise FileError(f"the gzip data is damaged or cut short ({error})") from None
