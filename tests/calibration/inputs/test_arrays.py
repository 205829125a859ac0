"""Arrays as NumPy, pandas, PyArrow and DuckDB hand them over."""

import hashlib
import json
import struct
from datetime import UTC, date, datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from isocal import Calibrator
from isocal.calibration.config import ModelConfig
from isocal.calibration.curve import Curve
from isocal.calibration.errors import InvalidInputError
from isocal.calibration.inputs.categories import field_columns
from isocal.calibration.inputs.observations import Observations
from isocal.calibration.inputs.suspicions import Suspicions

BASE = {"scores": [0.1, 0.3], "labels": [0, 1]}
DAY = datetime(2024, 10, 21, tzinfo=UTC).timestamp()


def observed(**columns):
    return Observations.from_columns(**BASE | columns)


@pytest.mark.parametrize("name", ["scores", "labels", "weights", "timestamps"])
@pytest.mark.parametrize("dtype", [float, int])
def test_a_masked_number_is_refused(name, dtype):
    with pytest.raises(InvalidInputError) as caught:
        observed(**{name: np.ma.array([0, 1], dtype, mask=[0, 1])})
    assert (caught.value.field, caught.value.row) == (name, 1)


@pytest.mark.parametrize(
    "scores", [[[0.1], [0.3]], np.array([[0.1], [0.3]]), pd.DataFrame({"p": [0.1, 0.3]})]
)
def test_a_column_vector_is_a_column(scores):
    assert observed(scores=scores).scores.tolist() == BASE["scores"]


@pytest.mark.parametrize(
    ("values", "names"),
    [
        ([101, None], ["101", None]),
        (np.array([[101], [2**60 + 1]]), ["101", str(2**60 + 1)]),
        (np.array([101, np.nan]), ["101", None]),
        (np.ma.array([101, 0], mask=[0, 1]), ["101", None]),
        (pd.Series(["fr", None], dtype="string"), ["fr", None]),
        (pd.Series([101, None], dtype="Int64"), ["101", None]),
        (pd.Series(["fr", None], dtype="category"), ["fr", None]),
        (pa.array([b"fr", None]), ["fr", None]),
        ([True, 1], ["true", "1"]),
        ([101, "101"], ["101", "101"]),
        (["101.0", "True"], ["101.0", "True"]),
        (False, ["false", "false"]),
    ],
)
def test_names_are_text_whatever_their_type(values, names):
    observations = observed(segments=values, fields={"f": values})
    assert observations.segments.to_list() == observations.fields["f"].to_list() == names
    assert sorted(observations.segments.names) == sorted(set(names) - {None})


@pytest.mark.parametrize("table", [dict, pd.DataFrame, pa.table])
def test_fields_come_from_a_mapping_or_a_data_frame(table):
    fields = field_columns(table({"site": ["a", ""], "id": [1, 2]}), 2)
    assert {name: column.to_list() for name, column in fields.items()} == {
        "site": ["a", None],
        "id": ["1", "2"],
    }


@pytest.mark.parametrize(
    ("columns", "field"),
    [
        ({"fields": ["a", "b"]}, "fields"),
        ({"fields": {"\x1fa": "x"}}, "fields"),
        ({"fields": {0: "x"}}, "fields"),
        ({"fields": {f"f{i}": "x" for i in range(33)}}, "fields"),
        ({"fields": {"price": [1, 2.5]}}, "fields.price"),
        ({"fields": {"id": [1.0, 2.0**60]}}, "fields.id"),
        ({"fields": {"site": ["a"]}}, "fields.site"),
        ({"label_timestamps": [None, 5]}, "label_timestamps"),
        ({"timestamps": DAY, "label_timestamps": [None, 90]}, "label_timestamps"),
        (
            {"negative_sampling_rate": 0.5, "impression_sampling_rate": 0.5},
            "impression_sampling_rate",
        ),
    ],
)
def test_bad_new_columns_are_refused(columns, field):
    with pytest.raises(InvalidInputError) as caught:
        observed(**columns)
    assert caught.value.field == field


@pytest.mark.parametrize(
    "time",
    [
        DAY * 1e3,
        int(DAY) * 10**9,
        str(int(DAY * 1e6)),
        2024102100,
        "20241021",
        20241021000000,
        "2024-10-21 00:00:00 UTC",
    ],
)
def test_a_time_is_read_as_from_a_file(time):
    observations = observed(timestamps=time, label_timestamps=[None, time])
    assert observations.timestamps.tolist() == [DAY, DAY]
    np.testing.assert_array_equal(observations.label_timestamps, [np.nan, DAY])


def test_margins_beyond_any_logit_point_to_real():
    with pytest.raises(InvalidInputError, match="score_type 'real'"):
        observed(scores=[1000, 2000]).check(ModelConfig(score_type="logit"))


def test_a_fingerprint_is_what_stored_receipts_hold():
    segments = ['Zü"rich', None]
    header = json.dumps([2, ["scores", "labels"], 0.5, segments]).encode()
    expected = hashlib.sha256(header + struct.pack("<4d", 0.1, 0.3, 0, 1)).digest()[:16]
    assert observed(segments=segments, negative_sampling_rate=0.5).fingerprint() == expected


def test_a_fingerprint_covers_each_new_column_but_not_its_order():
    variants = [{}, {"impression_sampling_rate": 0.5}, {"label_timestamps": [None, 1]}]
    variants += [{"fields": {name: list(values)}} for name in "fg" for values in ("ab", "ba")]
    assert len({observed(timestamps=0, **v).fingerprint() for v in variants}) == len(variants)
    one, other = (
        observed(fields=f) for f in ({"f": [2, 1], "g": 0}, {"g": 0, "f": np.array([2, 1])})
    )
    assert one.fingerprint() == other.fingerprint()


def warnings(scores, labels):
    suspicions = Suspicions(ModelConfig())
    for half in (slice(0, None, 2), slice(1, None, 2)):
        suspicions.follow(Observations.from_columns(scores[half], labels[half]))
    return " ".join(suspicions.warnings())


def test_a_classifiers_guess_is_noticed_as_a_score_or_as_a_label():
    rng = np.random.default_rng(0)
    scores = rng.random(200)
    labels = rng.random(200) < scores
    assert warnings(scores, labels) == ""
    assert "score column looks like a classifier's guess" in warnings(scores.round(), labels)
    assert "above 0.5, so the label column" in warnings(scores, scores > 0.5)
    assert "the label column" in warnings(scores, scores > 0.2)
    assert warnings(np.array([0.1, 0.2, 0.9]), np.array([0, 0, 1])) == ""


@pytest.mark.parametrize(
    ("column", "name"),
    [
        (pa.chunked_array([pa.array(["fr", None]).dictionary_encode()]), "fr"),
        (pa.array([2**60 + 1, None]), str(2**60 + 1)),
        (pd.Series([2**60 + 1, None], dtype="Int64"), str(2**60 + 1)),
        (pd.array([101, None], dtype="int64[pyarrow]"), "101"),
        ([date(2024, 3, 14), None], "2024-03-14"),
    ],
)
def test_a_null_among_names_changes_none_of_the_others(column, name):
    batch = Observations.from_columns([0.1, 0.2], [0, 1], segments=column, fields={"a": column})
    assert batch.segments.to_list() == batch.fields["a"].to_list() == [name, None]


def test_a_curve_gives_nan_under_a_mask():
    predictions = Curve([0, 1], [0, 0.5])(np.ma.array([0.2, 0.4], mask=[0, 1]))
    assert predictions == pytest.approx([0.1, np.nan], nan_ok=True)


def test_complex_numbers_are_refused():
    with pytest.raises(InvalidInputError, match="complex"):
        Observations.from_columns([0.1], np.array([1j]))


def test_hours_with_short_years_are_not_taken_for_seconds():
    with pytest.raises(InvalidInputError, match="as in 2014102100"):
        Observations.from_columns([0.1, 0.2], [0, 1], timestamps=[14102100, 14102200])
    for seconds in ([14102100, 14102101], [14102100, 14102250]):
        batch = Observations.from_columns([0.1, 0.2], [0, 1], timestamps=seconds)
        assert batch.timestamps.tolist() == seconds


def values_of(column):
    calibrator = Calibrator().fit([0.1, 0.2, 0.3], [0, 1, 0], fields={"kind": column})
    return {own["value"] for own in calibrator.fields("kind")["fields"][0]["values"]}


def test_buckets_dates_and_frames_of_ids_are_one_value_each():
    assert values_of(pd.cut(pd.Series([1, 2, 7]), [0, 5, 10])) == {"(0, 5]", "(5, 10]"}
    days = pl.Series([date(2024, 5, 1), date(2024, 5, 2), date(2024, 5, 1)])
    assert values_of(days) == {"2024-05-01", "2024-05-02"}
    ids = [2**62 + 1, 2**62 + 2]
    assert values_of(pl.DataFrame({"id": [*ids, None]})) == set(map(str, ids))


def test_a_list_as_a_value_is_refused_with_what_to_send():
    with pytest.raises(ValueError, match="one field for each position"):
        values_of([["a"], ["a", "b"], ["c"]])
