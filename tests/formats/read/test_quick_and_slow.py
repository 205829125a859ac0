"""Arrow's parsers give what a row at a time gives, wherever a file is cut into blocks."""

from datetime import datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from isocal.calibration.errors import InvalidInputError
from isocal.formats.read import delimited, text
from isocal.formats.values import dates, numbers
from tests.formats.reading import read_with_report


def mostly(usual, odd):
    return st.integers(0, 11).flatmap(lambda n: usual if n else st.sampled_from(odd))


SCORES = mostly(
    st.floats(0, 1).map(repr),
    [
        "",
        " 0.5",
        "+.5",
        "5e-1",
        "1.",
        '"0.25"',
        '"0,5"',
        "7",
        "nan",
        "inf",
        "0x1",
        "1_0",
        "5%",
        "-",
    ],
)
LABELS = mostly(st.sampled_from("01"), ["", "true", "1.0", " 1", "2", '"1"', "x"])
ESCAPED = ['"a\\"b"', '"a\\""', '"a\\"', 'shut"']
NAMES = mostly(
    st.sampled_from(["fr", '"de"', "é"]),
    [
        "",
        '"a,b"',
        '"a\nb"',
        '"a""b"',
        'a"b',
        '"a"b',
        '"open',
        ' "a"',
        "\\N",
        "\udcfc",
        "\0",
        *ESCAPED,
    ],
)
TIME_FORMS = ["%Y-%m-%dT%H:%M:%S.%fZ", "%Y-%m-%d %H:%M:%S", "%Y-%m-%d %H:%M:%S.%f UTC", "%Y-%m-%d"]
TIME_FORMS += ["%Y-%m-%dT%H:%M:%S.%f789-03:30", "%s", "%s%f"]
ODD_TIMES = ["", "2024-02-30", "2024-03-14T24:00:00Z", "14 Mar 2024", "0000-01-01", "2024-03-14 21"]
ODD_LINES = ["", ",,,", "score,label,segment,time", "0.1,0", "0.1,0,a,2024-03-14,", "---,---,-,-"]


@st.composite
def files(draw):
    form = draw(st.sampled_from(TIME_FORMS))
    moments = st.datetimes(datetime(1990, 1, 1), datetime(2030, 1, 1))
    times = mostly(moments.map(lambda moment: moment.strftime(form)), ODD_TIMES)
    rows = st.tuples(SCORES, LABELS, NAMES, times).map(",".join)
    lines = ["score,label,segment,time", *draw(st.lists(mostly(rows, ODD_LINES), max_size=12))]
    return draw(st.sampled_from(["\n", "\r\n"])).join(lines).encode(errors="surrogateescape")


def outcome(body):
    try:
        columns, reading = read_with_report(body, skip_bad_rows=True)
    except InvalidInputError as error:
        return str(error)
    return columns, reading.skipped, reading.first_skipped


@settings(max_examples=150, derandomize=True, deadline=None)
@given(files(), st.integers(40, 400))
def test_the_quick_and_slow_paths_agree(body, block_bytes):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited._Table, "_parse_quickly", lambda *_: None)
        patch.setattr(numbers.NumberReader, "_convert_quickly", lambda *_: None)
        patch.setattr(dates.DateReader, "_convert_quickly", lambda *_: None)
        slowly = outcome(body)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "_SLOW_BYTES", 1)
        assert outcome(body) == slowly
        patch.setattr(text, "_BLOCK_BYTES", block_bytes)
        assert outcome(body) == slowly


def test_a_regular_file_is_not_read_a_row_at_a_time(monkeypatch):
    monkeypatch.setattr(delimited._Table, "_shape_problem", None)
    monkeypatch.setattr(numbers.NumberReader, "_read", pytest.fail)
    monkeypatch.setattr(dates.DateReader, "_read", pytest.fail)
    for form in TIME_FORMS:
        row = f'0.125,1,"a, b",{datetime(2024, 3, 14).strftime(form)}\r\n'
        columns, _ = read_with_report("score,label,segment,time\r\n" + row * 3)
        assert columns["segments"] == ["a, b"] * 3
