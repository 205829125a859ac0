from datetime import UTC, date, datetime
from decimal import Decimal

import pyarrow as pa
import pytest

from tests.formats.reading import arrow_file, arrow_stream, parquet, read, refusal

each_format = pytest.mark.parametrize("write", [parquet, arrow_file, arrow_stream])

BASE = {"score": [0.25, 0.5], "label": [0, 1]}
DAYS = [datetime(1970, 1, 2, tzinfo=UTC), datetime(2024, 3, 14, tzinfo=UTC)]
SECONDS = [day.timestamp() for day in DAYS]


@pytest.mark.parametrize(
    ("name", "column", "expected"),
    [
        ("score", pa.array([0.25, 0.5], pa.float32()), [0.25, 0.5]),
        ("score", [Decimal("0.10"), Decimal("0.30")], [0.1, 0.3]),
        ("score", ["10%", "0.3"], [0.1, 0.3]),
        ("label", [False, True], [0, 1]),
        ("label", pa.array([0, 1], pa.uint8()).dictionary_encode(), [0, 1]),
        ("segment", pa.array(["a", None]).dictionary_encode(), ["a", None]),
        ("segment", pa.array(["a" * 20, ""], pa.string_view()), ["a" * 20, None]),
        ("segment", [2**60 + 1, 7], [str(2**60 + 1), "7"]),
        ("segment", [7.0, float("nan")], ["7", None]),
        ("timestamp", pa.array(DAYS, pa.timestamp("ns", "Asia/Tokyo")), SECONDS),
        ("timestamp", [date(1970, 1, 2), date(2024, 3, 14)], SECONDS),
        ("timestamp", ["1970-01-02", "14 Mar 2024"], SECONDS),
        ("timestamp", [1710374400000] * 2, SECONDS[1:] * 2),
    ],
)
@each_format
def test_column_types(write, name, column, expected):
    assert read(write(BASE | {name: column, "unused": [[1], [2]]}))[f"{name}s"] == expected


@pytest.mark.parametrize(("name", "first"), [("score", 0.1), ("timestamp", DAYS[0])])
@each_format
def test_a_null_is_reported_by_row(write, name, first):
    problem = refusal(write(BASE | {name: [first, None]}))
    assert problem.startswith(f"row 2, column '{name}': the value is missing")


def test_a_dictionary_of_string_views_as_polars_writes_it():
    segments = pa.array(["a", "b"], pa.string_view()).dictionary_encode()
    assert read(arrow_file(BASE | {"segment": segments}))["segments"] == ["a", "b"]


@each_format
def test_a_nested_column_is_refused_by_its_type(write):
    assert "has the type 'list" in refusal(write(BASE | {"score": [[0.1], [0.2]]}))


@each_format
def test_a_file_that_is_cut_short_is_refused(write):
    assert "damaged or cut short" in refusal(write(BASE)[:-20])
