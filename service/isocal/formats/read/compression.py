"""Compressed data, known by its first bytes. Streams that were joined end to end are all read."""

import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, BinaryIO, NamedTuple

from isocal.formats.errors import FileError

_PACKED_BYTES = 1 << 16


class Compression(NamedTuple):
    name: str
    magic: bytes
    opener: Callable[[BinaryIO], Any]

    @contextmanager
    def unpacked(self, raw: BinaryIO) -> Iterator[BinaryIO]:
        try:
            with self.opener(raw) as stream:
                yield stream
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            if getattr(error, "errno", None):  # The disk is at fault, and not the data.
                raise
            raise FileError(f"the {self.name} data is damaged or cut short ({error})") from None


class _Xz(io.RawIOBase):
    """`lzma.open` would silently drop whatever follows a stream and is not another."""

    # Twice what `xz -9` needs. A header may ask for gigabytes.
    _MAX_MEMORY = 1 << 27

    def __init__(self, raw: BinaryIO) -> None:
        self._raw = raw
        self._stream = lzma.LZMADecompressor(memlimit=self._MAX_MEMORY)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while True:
            packed = b""
            if self._stream.eof:
                if not (packed := self._stream.unused_data or self._raw.read(_PACKED_BYTES)):
                    return 0
                self._stream = lzma.LZMADecompressor(memlimit=self._MAX_MEMORY)
            elif self._stream.needs_input and not (packed := self._raw.read(_PACKED_BYTES)):
                raise EOFError("it ends early")
            if data := self._stream.decompress(packed, len(buffer)):
                buffer[: len(data)] = data
                return len(data)


def _through_arrow(codec: str, raw: BinaryIO) -> Any:
    import pyarrow as pa  # Here, so that a process that only takes gzipped JSON does without.

    return io.BufferedReader(pa.CompressedInputStream(raw, codec))


GZIP = Compression("gzip", rb"\x1f\x8b", gzip.open)
_COMPRESSIONS = (
    GZIP,
    # The second form is a skippable frame, with which pzstd begins.
    Compression("zstd", rb"\x28\xb5\x2f\xfd|\x50\x2a\x4d\x18", partial(_through_arrow, "zstd")),
    Compression("bzip2", rb"BZh[1-9](1AY&SY|\x17rE8P)", partial(_through_arrow, "bz2")),
    Compression("lz4", rb"\x04\x22\x4d\x18", partial(_through_arrow, "lz4")),
    Compression("xz", rb"\xfd7zXZ\x00", lambda raw: io.BufferedReader(_Xz(raw))),
)


def compression_of(head: bytes) -> Compression | None:
    return next((kind for kind in _COMPRESSIONS if re.match(kind.magic, head)), None)
