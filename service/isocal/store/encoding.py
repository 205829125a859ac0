"""Records as bytes: a format version, a checksum, then named little-endian arrays."""

import struct
import zlib

import numpy as np

from isocal.calibration.record import Record
from isocal.errors import DamagedRecordError

FORMAT_VERSION = 2

_MAGIC = b"isocal"
_HEADER = struct.Struct("<6sHII")  # magic, format version, payload bytes, CRC-32 of the payload
_ARRAY_HEADER = struct.Struct("<HHI")  # name bytes, type code, element count
_TYPES = tuple(map(np.dtype, ("<f8", "<i8", "i1", "u1")))
_TYPE_CODES = {dtype: code for code, dtype in enumerate(_TYPES)}


def _padding(size: int) -> int:
    """Names and arrays fill whole 8-byte words, so that arrays can be read in place."""
    return -size % 8


def encode(record: Record) -> bytes:
    parts = []
    for name, array in record.items():
        label = name.encode()
        parts += [
            _ARRAY_HEADER.pack(len(label), _TYPE_CODES[array.dtype], array.size),
            label + bytes(_padding(len(label))),
            array.tobytes(),
            bytes(_padding(array.nbytes)),
        ]
    payload = b"".join(parts)
    return _HEADER.pack(_MAGIC, FORMAT_VERSION, len(payload), zlib.crc32(payload)) + payload


def decode(stored: bytes) -> Record:
    """Return read-only views of the arrays in `stored`, or raise `DamagedRecordError`."""
    _check_header(stored)
    record = {}
    offset = _HEADER.size
    try:
        while offset < len(stored):
            label_size, code, count = _ARRAY_HEADER.unpack_from(stored, offset)
            offset += _ARRAY_HEADER.size
            name = stored[offset : offset + label_size].decode()
            offset += label_size + _padding(label_size)
            record[name] = array = np.frombuffer(stored, _TYPES[code], count, offset)
            offset += array.nbytes + _padding(array.nbytes)
    except (struct.error, ValueError, IndexError) as error:
        raise DamagedRecordError(f"a stored record is corrupt: {error}") from None
    return record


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
