"""A body is refused early when it is too large, and never with an unexpected error."""

import gzip
import lzma
import pickle
import tracemalloc
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from isocal.calibration.errors import InvalidInputError
from isocal.errors import MalformedError
from isocal.formats import ReadOptions, TooLargeError, gunzip
from tests.formats.reading import (
    arrow_file,
    arrow_stream,
    parquet,
    read,
    read_with_skipped,
    refusal,
    zipped,
)

MIB = 2**20
COLUMNS = {
    "score": [0.1, 0.25, 0.5],
    "label": [0, 1, 1],
    "segment": ["a", None, "b"],
    "timestamp": ["2024-03-14", "14/03/2024 10:00", "1710374400"],
}
CSV = b'score,label,segment,time\n0.1,0,"a",2024-03-14\n25%,yes,,14/03/2024 10:00\n0.5,1,b,17\n'
NDJSON = b'{"score":0.1,"label":0,"segment":"a","ts":17}\n' * 3
BODIES = {
    "csv": CSV,
    "utf-16": CSV.decode().encode("utf-16"),
    "gzip": gzip.compress(CSV, mtime=0),
    "xz": lzma.compress(CSV),
    "zstd": pa.compress(CSV, "zstd", asbytes=True),
    "zip": zipped({"log.csv": CSV}),
    "ndjson": NDJSON,
    "json list": b"[" + NDJSON.strip().replace(b"\n", b",") + b"]",
    "vectors": parquet({"score": [[0.9, 0.1]] * 3, "label": [0, 1, 1], "fields": [{"a": "b"}] * 3}),
    "parquet": parquet(COLUMNS),
    "arrow file": arrow_file(COLUMNS, "lz4"),
    "arrow stream": arrow_stream(COLUMNS),
}


@pytest.mark.parametrize("kind", BODIES)
def test_the_row_limit_is_exact(kind):
    assert len(read(BODIES[kind], max_rows=3)["scores"]) == 3
    with pytest.raises(TooLargeError, match="over 2 rows"):
        read(BODIES[kind], max_rows=2)


def test_skipped_rows_and_endless_blank_lines_count_too():
    for filler in (b"x\n" * 10, b"\n" * 5000):
        with pytest.raises(TooLargeError):
            read(CSV + filler, max_rows=5, skip_bad_rows=True)


def test_gunzip_stops_at_its_limit():
    assert gunzip(gzip.compress(b"abc"), 3) == b"abc"
    body = gzip.compress(bytes(MIB)) * 500
    tracemalloc.start()
    try:
        with pytest.raises(TooLargeError):
            gunzip(body, MIB)
        assert tracemalloc.get_traced_memory()[1] < 4 * MIB
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("body", [b"plain", gzip.compress(CSV)[:-9], gzip.compress(CSV) + b"junk"])
def test_broken_gzip_is_refused(body):
    with pytest.raises(InvalidInputError, match="gzip"):
        gunzip(body, MIB)


def test_gzip_inside_gzip_is_not_unpacked():
    assert "twice" in refusal(gzip.compress(gzip.compress(CSV)))


@pytest.mark.parametrize("write", [parquet, arrow_file, arrow_stream])
def test_compressed_columns_are_refused_before_they_are_unpacked(write, monkeypatch):
    body = write({"score": [0.1], "label": [0], "segment": ["a" * 8 * MIB]}, compression="zstd")
    assert len(body) < MIB
    monkeypatch.setattr("isocal.formats.read.arrow.Chunk", None)
    with pytest.raises(TooLargeError, match="unpacks"):
        read(body, max_bytes=MIB)


def test_texts_that_share_their_bytes_count_in_full():
    views = pa.array(["a" * 50_000], pa.string_view())
    repeated = pa.py_buffer(views.buffers()[1].to_pybytes()[:16] * 1000)
    segments = pa.Array.from_buffers(views.type, 1000, [None, repeated, views.buffers()[2]])
    body = arrow_stream({"score": np.zeros(1000), "label": np.zeros(1000), "segment": segments})
    with pytest.raises(TooLargeError):
        read(body, max_bytes=MIB)


def test_one_endless_line_is_refused():
    assert "line 2 is over" in refusal(b"score,label\n" + b"," * 3 * MIB)


@pytest.mark.parametrize("kind", BODIES)
@settings(max_examples=100)
@given(
    edits=st.lists(st.tuples(st.floats(0, 1), st.binary(max_size=3), st.booleans()), max_size=4),
    skip=st.booleans(),
)
def test_damaged_bodies_raise_only_the_documented_errors(kind, edits, skip):
    body = bytearray(BODIES[kind])
    for place, patch, overwrite in edits:
        start = int(place * len(body))
        body[start : start + len(patch) * overwrite] = patch
    with suppress(InvalidInputError, MalformedError, TooLargeError):
        columns, _ = read_with_skipped(bytes(body), skip_bad_rows=skip)
        assert all(0 <= score <= 1 for score in columns["scores"])


@pytest.mark.parametrize("encoding", ["nonsense", "hex", "punycode", "a\0"])
def test_only_file_encodings_are_options(encoding):
    with pytest.raises(ValidationError, match="not a known text encoding"):
        ReadOptions(encoding=encoding)


def test_a_refusal_crosses_between_processes():
    with pytest.raises(InvalidInputError) as caught:
        read("score,label\nx,1")
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (str(copy), copy.field) == (str(caught.value), "score")
