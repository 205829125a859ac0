import struct
import zlib
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from isocal.errors import DamagedRecordError
from isocal.store.encoding import decode, encode

records = st.dictionaries(
    st.text(max_size=12),
    arrays(st.sampled_from(["<f8", "<i8", "i1", "u1"]), st.integers(0, 20)),
    max_size=5,
)


def with_header(payload, version=2):
    return struct.pack("<6sHII", b"isocal", version, len(payload), zlib.crc32(payload)) + payload


def test_bytes_are_those_of_the_documented_format():
    payload = struct.pack("<HHI", 1, 0, 2) + b"x" + bytes(7) + struct.pack("<2d", 0.5, -2)
    assert encode({"x": np.array([0.5, -2])}) == with_header(payload)


@given(records)
def test_a_record_comes_back_bit_for_bit_aligned_and_read_only(record):
    decoded = decode(encode(record))
    assert list(decoded) == list(record)
    for name, array in decoded.items():
        assert (array.dtype, array.tobytes()) == (record[name].dtype, record[name].tobytes())
        assert array.flags.aligned
        assert not array.flags.writeable


@given(records, st.data())
def test_any_changed_byte_is_noticed(record, data):
    stored = bytearray(encode(record))
    stored[data.draw(st.integers(0, len(stored) - 1))] ^= data.draw(st.integers(1, 255))
    assume(stored[6] != 1)  # That is a good record of format 1, whose layout is the same.
    with pytest.raises(DamagedRecordError):
        decode(bytes(stored))


@given(records, st.data())
def test_a_cut_or_extended_record_is_noticed(record, data):
    stored = encode(record)
    for damaged in (stored[: data.draw(st.integers(0, len(stored) - 1))], stored + b"\0"):
        with pytest.raises(DamagedRecordError):
            decode(damaged)


@given(st.binary(max_size=80))
def test_nonsense_under_a_good_checksum_is_refused_or_stays_within_its_bytes(payload):
    with suppress(DamagedRecordError):
        assert sum(a.nbytes for a in decode(with_header(payload)).values()) <= len(payload)


def test_a_newer_format_says_to_upgrade():
    with pytest.raises(DamagedRecordError, match=r"format 3 .* upgrade"):
        decode(with_header(b"", version=3))
