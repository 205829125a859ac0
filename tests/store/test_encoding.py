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


def with_header(payload, version=3):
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
    assume(stored[6] not in (1, 2))  # Those are good records of older formats.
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
    with pytest.raises(DamagedRecordError, match=r"format 4 .* upgrade"):
        decode(with_header(b"", version=4))


def assert_comes_back(array):
    (decoded,) = decode(encode({"x": array})).values()
    assert (decoded.dtype, decoded.tobytes()) == (array.dtype, array.tobytes())
    assert decoded.flags.aligned
    assert decoded.flags.c_contiguous
    assert not decoded.flags.writeable


ODD_NAN = np.array([0x7FF0000000000001]).view(float)[0]


@pytest.mark.parametrize(
    ("values", "stored_bytes"),
    [
        ([0.0, 255.0], 800),
        ([-128, 127], 800),
        ([-1.0, 255.0], 1600),
        ([0, 65535], 1600),
        ([1.0, 2.0**32 - 1], 3200),
        ([-(2**31), 1], 3200),
        ([-1, 2**31], 6400),
        ([0.5, 2.0**100], 3200),
        ([1.0, 2.0**40], 3200),
        ([0.0, -0.0], 3200),
        ([1.0, np.nan], 3200),
        ([-np.inf, np.inf], 3200),
        ([1.0, ODD_NAN], 6400),
        ([1.0, 0.1], 6400),
        ([1.0, 2.0**200], 6400),
        ([0.1, 0.1], 8),
        ([ODD_NAN, ODD_NAN], 8),
        ([-(2**63), -(2**63)], 8),
    ],
)
@pytest.mark.parametrize("place", [0, 1, 799])
def test_a_large_array_takes_the_smallest_form_that_keeps_every_bit(values, stored_bytes, place):
    array = np.full(800, values[0])
    array[place] = values[1]
    assert len(encode({"x": array})) == len(encode({"x": array[:0]})) + stored_bytes
    assert_comes_back(array)


@given(st.sampled_from(["u1", "i1", "<i2", "<i4", "<f4", "<i8", "<f8"]), st.data())
def test_a_large_array_comes_back_bit_for_bit(narrow_type, data):
    array = data.draw(arrays(narrow_type, st.integers(60, 300)))
    with np.errstate(invalid="ignore"):
        assert_comes_back(array.astype(float))
        assert_comes_back(array.astype(float)[::-2])
    if array.dtype.kind != "f":
        assert_comes_back(array.astype(np.int64))


def test_a_narrowed_array_has_the_documented_bytes_and_format_2_has_none():
    array, name = np.arange(64.0), b"x" + bytes(7)
    assert encode({"x": array}) == with_header(
        struct.pack("<HBBI", 1, 0, 1, 64) + name + bytes(range(64))
    )
    assert encode({"x": array}, version=2) == with_header(
        struct.pack("<HHI", 1, 0, 64) + name + array.tobytes(), version=2
    )


def test_a_constant_too_long_for_one_element_still_comes_back():
    assert_comes_back(np.ones(2**20 + 1))


@pytest.mark.parametrize(
    ("type_code", "form", "count"), [(0, 8, 2**32 - 1), (0, 9, 1), (1, 7, 1), (0, 1, 9)]
)
def test_an_impossible_narrowing_is_refused(type_code, form, count):
    with pytest.raises(DamagedRecordError):
        decode(with_header(struct.pack("<HBBI", 0, type_code, form, count) + bytes(8)))
