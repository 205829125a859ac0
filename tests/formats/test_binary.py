import gc
import json
import struct
import weakref
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from isocal.calibration.errors import InvalidInputError
from isocal.calibration.inputs.observations import Observations
from isocal.errors import MalformedError, RefusedError
from isocal.formats import TooLargeError
from isocal.formats.binary import read_columns, write_columns


def batch(rows):
    rng = np.random.default_rng(0)
    return Observations.from_columns(
        rng.random(rows),
        rng.random(rows) < 0.5,
        weights=np.arange(rows),
        timestamps=1.7e9,
        label_timestamps=np.where(rng.random(rows) < 0.5, np.nan, 1.8e9),
        segments=[None if row % 3 else "é" for row in range(rows)],
        fields={"id": np.arange(rows), "unknown": None},
        impression_sampling_rate=0.25,
    )


@pytest.mark.parametrize("rows", [0, 1, 128, 129, 300, 40_000])
def test_a_batch_comes_back_bit_for_bit(rows):
    sent = batch(rows)
    received = read_columns(write_columns(sent), rows)
    assert received.fingerprint() == sent.fingerprint()
    assert received.fields["id"].to_list() == list(map(str, range(rows)))


def by_hand(data, **header):
    text = json.dumps({"rows": 2, "scores": {"type": "float32", "offset": 0}} | header).encode()
    return struct.pack("<I", len(text)) + text + struct.pack("<2f", 0.25, 0.5) + data


LABELS = {"type": "uint8", "offset": 8}
SEGMENTS = {"type": "int8", "offset": 10, "names": ["fr"]}


def test_the_documented_layout():
    received = read_columns(by_hand(b"\0\1\xff\0", labels=LABELS, segments=SEGMENTS), 2)
    assert (received.scores.tolist(), received.labels.tolist()) == ([0.25, 0.5], [0, 1])
    assert received.segments.to_list() == [None, "fr"]


@pytest.mark.parametrize(
    ("body", "error"),
    [
        (b'{"scores": [0.1]}', MalformedError),
        (by_hand(b"\0", labels=LABELS), MalformedError),
        (by_hand(b"\0\1", labels=LABELS, rows=1), MalformedError),
        (by_hand(b"\0\1", labels=LABELS, weights=LABELS), MalformedError),
        (by_hand(b"\0\1", labels=LABELS, rows=3), TooLargeError),
        (by_hand(b"\0\1", label=LABELS), RefusedError),
        (by_hand(b"\0\1\0\1", labels=LABELS, segments=SEGMENTS), InvalidInputError),
    ],
)
def test_a_wrong_body_is_refused(body, error):
    with pytest.raises(error):
        read_columns(body, 2)


@settings(max_examples=200, derandomize=True)
@given(st.integers(0, 700), st.binary(max_size=2))
def test_damage_raises_only_the_documented_errors(place, patch):
    body = bytearray(write_columns(batch(4)))
    body[place : place + len(patch)] = patch
    with suppress(InvalidInputError, MalformedError, RefusedError, TooLargeError):
        assert len(read_columns(bytes(body), 4)) == 4


def test_a_written_batch_is_freed_without_the_garbage_collector():
    sent = batch(10)
    scores = weakref.ref(sent.scores)
    gc.disable()
    try:
        write_columns(sent)
        del sent
        assert scores() is None
    finally:
        gc.enable()
