"""Records as bytes: a format version, a checksum, then named little-endian arrays."""

import struct
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from isocal.calibration.record import Record
from isocal.errors import DamagedRecordError
from isocal.store.narrowing import AS_IT_IS, CONSTANT, LONGEST_CONSTANT, NARROW_TYPES, narrow

FORMAT_VERSION = 3

_MAGIC = b"isocal"
_HEADER = struct.Struct("<6sHII")  # magic, format version, payload bytes, CRC-32 of the payload
_ARRAY_HEADER = struct.Struct("<HBBI")  # name bytes, type code, narrowing code, element count
_TYPES = tuple(map(np.dtype, ("<f8", "<i8", "i1", "u1")))
_TYPE_CODES = {dtype: code for code, dtype in enumerate(_TYPES)}


def _padding(size: int) -> int:
    """Names and arrays fill whole 8-byte words, so that arrays can be read in place."""
    return -size % 8


def encode(record: Record, version: int = FORMAT_VERSION) -> bytes:
    """Before format 3, no array was narrowed."""
    parts = []
    for name, array in record.items():
        label = name.encode()
        form, stored = narrow(array) if version >= 3 else (AS_IT_IS, array)
        parts += [
            _ARRAY_HEADER.pack(len(label), _TYPE_CODES[array.dtype], form, array.size),
            label + bytes(_padding(len(label))),
            stored.tobytes(),
            bytes(_padding(stored.nbytes)),
        ]
    payload = b"".join(parts)
    return _HEADER.pack(_MAGIC, version, len(payload), zlib.crc32(payload)) + payload


def decode(stored: bytes) -> Record:
    """Return read-only arrays, views of `stored` where possible, or raise `DamagedRecordError`."""
    _check_header(stored)
    record = {}
    offset = _HEADER.size
    try:
        while offset < len(stored):
            label_size, code, form, count = _ARRAY_HEADER.unpack_from(stored, offset)
            offset += _ARRAY_HEADER.size
            name = stored[offset : offset + label_size].decode()
            offset += label_size + _padding(label_size)
            record[name], size = _read_array(stored, offset, _TYPES[code], form, count)
            offset += size + _padding(size)
    except (struct.error, ValueError, IndexError) as error:
        raise DamagedRecordError(f"a stored record is corrupt: {error}") from None
    return record


def _read_array(
    stored: bytes, offset: int, dtype: np.dtype[Any], form: int, count: int
) -> tuple[NDArray[Any], int]:
    """Also return how many bytes it takes up."""
    if form == AS_IT_IS:
        return np.frombuffer(stored, dtype, count, offset), count * dtype.itemsize
    if form == CONSTANT:
        if count > LONGEST_CONSTANT:
            raise ValueError("a constant array is too long")
        elements = np.frombuffer(stored, dtype, 1, offset)
        array = elements.repeat(count)
    else:
        elements = np.frombuffer(stored, NARROW_TYPES[form - 1], count, offset)
        if not np.can_cast(elements.dtype, dtype):
            raise ValueError("an array is wider than its type")
        array = elements.astype(dtype)
    array.flags.writeable = False
    return array, elements.nbytes


def _check_header(stored: bytes) -> None:
    if len(stored) < _HEADER.size or not stored.startswith(_MAGIC):
        raise DamagedRecordError("a stored record is corrupt: it has no isocal header")
    _, version, size, checksum = _HEADER.unpack_from(stored)
    if not 1 <= version <= FORMAT_VERSION:
        raise DamagedRecordError(
            f"a stored record has format {version} and this release reads up to format "
            f"{FORMAT_VERSION}; upgrade isocal"
        )
    payload = memoryview(stored)[_HEADER.size :]
    if len(payload) != size or zlib.crc32(payload) != checksum:
        raise DamagedRecordError("a stored record is corrupt: its checksum does not match")
