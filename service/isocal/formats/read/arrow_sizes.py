"""How large Arrow data is once its buffers are decompressed.

pyarrow allocates whatever a compressed buffer declares, and does not show that figure. So it is
read here from the FlatBuffers tables that Arrow's Message.fbs and File.fbs define.
"""

import struct
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from isocal.formats.errors import FileError

# Positions of fields in their tables.
_MESSAGE_HEADER = 2
_DICTIONARY_DATA = 1
_BATCH_BUFFERS, _BATCH_COMPRESSION = 2, 3
_FOOTER_DICTIONARIES, _FOOTER_BATCHES = 2, 3

_BUFFER = struct.Struct("<qq")  # offset, length
_BLOCK = struct.Struct("<q16x")  # offset, then lengths
_FILE_TRAILER = struct.Struct("<I6x")  # the footer's length, then the magic


def unpacked_stream_bytes(data: Any) -> int:
    """Of all the streams, where several were joined."""
    reader, total = pa.BufferReader(data), 0
    while reader.tell() < len(data):
        total += _total(pa.ipc.MessageReader.open_stream(reader))
    return total


def unpacked_file_bytes(data: Any) -> int:
    return _total(pa.ipc.read_message(data.slice(offset)) for offset in _message_offsets(data))


def _total(messages: Iterator[Any]) -> int:
    try:
        return sum(map(_message_bytes, messages))
    except (struct.error, EOFError, OverflowError):
        raise FileError("the Arrow data is damaged or cut short") from None


def _message_offsets(data: Any) -> Iterator[int]:
    end = len(data) - _FILE_TRAILER.size
    (length,) = _FILE_TRAILER.unpack_from(data, end)
    footer = _Table.root(memoryview(data)[end - length : end])
    for field in (_FOOTER_DICTIONARIES, _FOOTER_BATCHES):
        for (offset,) in footer.structs(field, _BLOCK):
            yield offset


def _message_bytes(message: Any) -> int:
    if message.type not in ("record batch", "dictionary"):
        return 0
    batch = _Table.root(memoryview(message.metadata)).table(_MESSAGE_HEADER)
    if message.type == "dictionary":
        batch = batch.table(_DICTIONARY_DATA)
    buffers = list(batch.structs(_BATCH_BUFFERS, _BUFFER))
    if not batch.has(_BATCH_COMPRESSION):
        return sum(abs(length) for _, length in buffers)
    # A compressed buffer begins with its full length, or with -1 if it was left as it is.
    return sum(
        max(length, struct.unpack_from("<q", message.body, offset)[0])
        for offset, length in buffers
        if length > 0
    )


class _Table:
    """A FlatBuffers table. Damage shows as `struct.error`."""

    def __init__(self, data: memoryview, start: int) -> None:
        self._data = data
        self._start = start

    @classmethod
    def root(cls, data: memoryview) -> "_Table":
        return cls(data, struct.unpack_from("<I", data)[0])

    def has(self, field: int) -> bool:
        return self._offset(field) != 0

    def table(self, field: int) -> "_Table":
        return _Table(self._data, self._follow(field))

    def structs(self, field: int, layout: struct.Struct) -> Iterator[tuple[int, ...]]:
        if not self.has(field):
            return iter(())
        start = self._follow(field)
        return layout.iter_unpack(self._data[start + 4 :][: self._read("<I", start) * layout.size])

    def _follow(self, field: int) -> int:
        position = self._start + self._offset(field)
        return position + self._read("<I", position)

    def _offset(self, field: int) -> int:
        vtable = self._start - self._read("<i", self._start)
        slot = 4 + 2 * field
        return self._read("<H", vtable + slot) if slot < self._read("<H", vtable) else 0

    def _read(self, layout: str, position: int) -> int:
        value: int = struct.unpack_from(layout, self._data, position)[0]
        return value
