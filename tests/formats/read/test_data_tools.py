"""Tables as Spark, Hive, R, pandas, Polars, ClickHouse and ad platforms write them."""

import json
from decimal import Decimal
from uuid import UUID

import numpy as np
import pyarrow as pa
import pytest

from isocal.calibration.config import ModelConfig
from tests.formats.reading import arrow_file, parquet, read, read_with_report, refusal, warnings

PLAIN = {"scores": [0.1, 0.3], "labels": [0, 1]}
COUNTS = {"scores": [0.1, 0.1], "impressions": [10, 10], "clicks": [1, 0]}


@pytest.mark.parametrize(
    "name", ["Impression", "Impr.", "num_impressions", "impressionCount", "SUM(impressions)"]
)
def test_impressions_under_another_name_are_counts(name):
    assert read(f"pctr,Click,{name}\n0.1,1,10\n0.1,0,10") == COUNTS
    assert read(parquet({"pctr": [0.1, 0.1], "Click": [1, 0], name: [10, 10]})) == COUNTS


@pytest.mark.parametrize(
    "name", ["count", "n", "cnt", "count(1)", "count_star()", "f0_", "Views", "num_rows", "曝光量"]
)
def test_a_column_that_may_be_the_count_is_asked_about(name):
    body = f"pctr,click,{name}\n0.1,1,10\n0.1,0,10"
    assert f"?impressions_column={name} and ?clicks_column=click" in refusal(body)
    assert read(body, impressions_column=name) == COUNTS
    assert read(body, weight_column=name)["weights"] == [10, 10]
    assert read(body, impressions_column="").keys() == PLAIN.keys()


@pytest.mark.parametrize(
    ("name", "first", "second"),
    [
        ("impression_id", 17, 18),
        ("impression", "a7f", "b21"),
        ("impression", 1, 1),
        ("views", 0, 7),
        ("size", "300x250", "728x90"),
        ("position", 2, 3),
        ("f1", 2, 3),
        ("ad", 2, 3),
    ],
)
def test_a_column_that_is_no_count_is_ignored(name, first, second):
    body = f"pctr,clicks,{name}\n0.1,0,{first}\n0.3,1,{second}"
    assert read(body) == PLAIN


def test_numbered_impressions_are_not_taken_for_counts():
    assert "may count" in refusal("impression,pctr,click\n7,0.1,0\n8,0.1,0\n9,0.1,1")


def test_whole_numbers_of_any_name_beside_clicks_get_a_warning():
    assert "'Visningar' may count" in warnings("pctr,clicks,Visningar\n0.1,1,10\n0.1,0,10")
    assert warnings("pctr,clicks,campaign_id\n0.1,1,10\n0.1,0,10") == ""


def segments(*entries, **options):
    rows = "".join(f"0.1,0,{entry}\n" for entry in entries)
    return read(f"score,label,segment\n{rows}", **options).get("segments")


@pytest.mark.parametrize(
    ("entries", "names"),
    [
        (["101.0", "102.0", ""], ["101", "102", None]),
        (["101", "101.0", "1e+05", "1.2E7", "NA"], ["101", "101", "100000", "12000000", None]),
        (["True", "FALSE", "true", "None"], ["true", "false", "true", None]),
        (["fr", "\\N", "NULL", "nan", "<NA>"], ["fr", None, None, None, None]),
        (["France", "NA"], ["France", None]),
        # None of these is an id or a null.
        (["1.0", "1.5", "2.0"], ["1.0", "1.5", "2.0"]),
        (["007", "7", "1E5"], ["007", "7", "1E5"]),
        (["US", "NA", "EMEA"], ["US", "NA", "EMEA"]),
        (["Gold", "None", ""], ["Gold", "None", None]),
        (["True", "Maybe"], ["True", "Maybe"]),
    ],
)
def test_names_in_text_are_those_that_a_typed_file_would_give(entries, names):
    assert segments(*entries) == names


def test_r_quotes_a_name_and_leaves_a_null_bare():
    header = '"score","label","segment"\n0.1,0,"US"\n'
    assert read(header + "0.1,0,NA")["segments"] == ["US", None]
    assert read(header + '0.1,0,"NA"')["segments"] == ["US", "NA"]


def test_names_can_be_kept_as_written():
    assert "?names_as_written=true" in warnings("score,label,segment\n0.1,0,101.0")
    assert segments("101.0", "NULL", names_as_written=True) == ["101.0", "NULL"]
    assert read(parquet({"score": [0.1], "label": [0], "segment": ["1.0"]}))["segments"] == ["1.0"]


def test_fields_and_click_times_come_from_any_format():
    columns = {"score": [0.1, 0.3], "label": [0, 1], "ts": [100, 200], "clicked_at": [None, 260]}
    columns |= {"Campaign": [7.0, None], "app": [True, False]}
    text = "score,label,ts,clicked_at,Campaign,app\n0.1,0,100,\\N,7.0,True\n0.3,1,200,260,,False"
    records = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    for body in (text, parquet(columns), json.dumps(records)):
        found = read(body, field_column=["campaign", "app"], label_timestamp_column="clicked_at")
        assert found["fields"] == {"campaign": ["7", None], "app": ["true", "false"]}
        assert found["label_timestamps"] == pytest.approx([float("nan"), 260], nan_ok=True)


def test_rows_may_hold_their_fields_in_an_object():
    rows = [{"score": 0.1, "label": 0}, {"score": 0.3, "label": 1, "fields": {"os": "ios"}}]
    assert read(json.dumps(rows)) == PLAIN | {"fields": {"os": [None, "ios"]}}


def test_a_click_before_its_impression_is_a_bad_row():
    problem = refusal("score,label,ts,label_timestamp\n0.1,0,9000,\n0.1,1,9000,30")
    assert problem.startswith("line 3, column 'label_timestamp': is 8,970 seconds before")
    assert "skip_bad_rows" not in problem


def test_labels_of_minus_one_and_one():
    body = "score,label\n0.1,-1\n0.3,+1"
    assert read(body) == PLAIN
    assert read(body, config=ModelConfig(label_type="real"))["labels"] == [-1, 1]
    assert read("score,label\n" + "0.1,1\n" * 400_000 + "0.1,-1", max_rows=10**6)["labels"][-1] == 0
    assert "got -1.0" in refusal(body + "\n0.1,0")


@pytest.mark.parametrize(
    "rows",
    [
        "0.1,,5\n0.1,1,5",
        "0.1,1,5\n0.1,2,5",
        "0.1,0,5\n0.1,1,5\n0.1,2,5\n0.1,3,5",
        "0.1,0,\n0.1,1,5\n0.1,0,",
    ],
)
def test_skipping_is_not_suggested_where_it_would_bias(rows):
    body = f"score,label,weight\n{rows}"
    assert "would bias" in refusal(body)
    assert "skip_bad_rows" not in refusal(body)
    assert "may have biased" in warnings(body, skip_bad_rows=True)


@pytest.mark.parametrize(
    "body",
    [
        '"score" "label"\n"1" 0.1 0\n"2" 0.3 1\n',
        "label\tscore\nr1\t0\t0.1\nr2\t1\t0.3\n",
        "score,label\n1,0.1,0\n2,0.3,1\n",
        "score\x01label\n0.1\x010\n0.3\x011\n",
        "log.score\tlog.label\n0.1\t0\n0.3\t1\n",
        "score\tlabel\nNullable(Float64)\tUInt8\n0.1\t0\n0.3\t1\n",
        " score | label\n-------+------\n   0.1 |     0\n   0.3 |     1\n",
        '[{"score": 0.1, "label": 0},\n {"score": 0.3, "label": true}]',
        arrow_file({"score": pa.array([b"0.1", b"0.3"], pa.binary_view()), "label": [0, 1]}),
        parquet({"score": pa.array([b"0.1", b"0.3"], pa.large_binary()), "label": [0, 1]}),
    ],
    ids=lambda body: str(body)[:24],
)
def test_other_layouts_read_as_the_clean_file(body):
    assert read(body) == PLAIN


@pytest.mark.parametrize("rows", ["0,1,0\n0,3,1", "0,5,1", "0.1,0,x\n0.3,1,y"])
def test_rows_that_are_too_long_for_another_reason_are_not_shifted(rows):
    assert "has 3 fields" in refusal(f"score,label\n{rows}")


@pytest.mark.parametrize(
    "body",
    [
        "a,0.1,0\nb,0.3,1",
        "a\x010.1\x010\nb\x010.3\x011",
        "a;0,1;0\nb;0,3;1",
        "x,p,q\n,0.1,0\n,0.3,1",
    ],
)
def test_columns_by_number(body):
    assert read(body, score_column="2", label_column="3") == PLAIN


def test_a_file_with_no_header_is_told_how_to_give_its_columns():
    assert "?score_column=1 and ?label_column=2" in refusal("0.1,0,fr\n0.3,1,de")
    assert "count from 1" in refusal("score,label\n0.1,0", weight_column="0")


def test_pandas_numbered_columns_are_names():
    assert read("0,1\n0.1,0\n0.3,1", score_column="0", label_column="1") == PLAIN


DENSE = [{"type": 1, "size": None, "indices": None, "values": [1 - p, p]} for p in (0.1, 0.3)]
SPARSE = {"type": 0, "size": 2, "indices": [1], "values": [0.3]}


@pytest.mark.parametrize(
    "body",
    [
        parquet({"probability": DENSE, "label": [0, 1]}),
        parquet({"probability": [DENSE[0], SPARSE], "label": [0, 1]}),
        parquet({"probability": [[0.9, 0.1], [0.7, 0.3]], "label": [0, 1]}),
        "\n".join(json.dumps({"probability": p, "label": y}) for y, p in enumerate(DENSE)),
        'probability,label\n"[0.9,0.1]",0\n[0.7 0.3],1',
    ],
    ids=["dense", "sparse", "list", "json", "csv"],
)
def test_a_probability_inside_a_vector(body):
    assert read(body, score_column="probability[1]") == PLAIN


def test_a_pair_of_probabilities_needs_no_position():
    body = parquet({"probability": DENSE, "prediction": [0.0, 0.0], "label": [0, 1]})
    assert "take the probability" in refusal(body)
    columns, reading = read_with_report(body, score_column="probability")
    assert (columns, reading.columns["score"]) == (PLAIN, "probability[1]")
    assert read(body, score_column="probability.values[0]")["scores"] == [0.9, 0.7]


def test_joined_parts_may_each_number_their_rows():
    assert read('"score","label"\n"1",0.1,0\n"score","label"\n"1",0.3,1\n') == PLAIN


def test_decimal_ids_and_a_map_of_fields():
    fields = pa.array([[("os", "ios")], None], pa.map_(pa.string(), pa.string()))
    columns = {"score": [0.1, 0.3], "label": [0, 1], "segment": [Decimal("101.00"), None]}
    found = read(parquet(columns | {"fields": fields}))
    assert (found["segments"], found["fields"]) == (["101", None], {"os": ["ios", None]})


@pytest.mark.parametrize("name", ["Ad server impressions", "_c2", "no_click", "wt", "Visningar"])
def test_a_likely_count_beside_single_labels_gets_a_warning(name):
    assert f"{name!r} may count" in warnings(f"pctr,click,{name}\n0.1,1,10\n0.1,0,10")


def test_a_count_of_any_name_is_noticed_where_it_explains_the_clicks():
    rng = np.random.default_rng(0)
    scores, counts = rng.uniform(0.001, 0.01, 1000), rng.integers(5, 60, 1000)

    def noticed(labels, counts, **options):
        columns = {"score": scores, "label": labels, "width": 300 + counts % 2, "k": counts}
        return warnings(parquet(columns), **options)

    aggregated = np.minimum(rng.binomial(counts, scores), 1)
    assert "'k' may count" in noticed(aggregated, counts)
    # One row for the clicks at each score, and one for the rest.
    is_click = np.arange(1000) % 2
    assert "may count" in noticed(is_click, np.where(is_click, 1, 200))
    assert noticed(aggregated, counts, negative_sampling_rate=0.03) == ""
    assert noticed(rng.binomial(1, scores), counts) == ""


@pytest.mark.parametrize("rounded", ["1.23457E+15", "1.2345678901234568e+17", "1.2345678E18"])
def test_an_id_that_lost_digits_gets_a_warning(rounded):
    assert "lost digits" in warnings(f"score,label,segment\n0.1,0,{rounded}")


def test_backslashes_as_spark_and_clickhouse_write_them():
    spark = segments(r'"a \"b\", c"', r'"5\""', r'"C:\"', "\\N", '"x"')
    assert spark == ['a "b", c', '5"', "C:\\", None, "x"]
    assert segments(r"Côte d\'Ivoire", r"O\'Hare", r"a\b") == ["Côte d'Ivoire", "O'Hare", r"a\b"]


def test_two_stray_quotes_do_not_swallow_the_rows_between():
    body = 'score\tlabel\ttitle\n0.1\t1\t"Big\n0.2\t0\tplain\n0.3\t0\t12"\n'
    assert refusal(body).startswith("line 2")
    assert read_with_report(body, skip_bad_rows=True)[0]["scores"] == [0.2, 0.3]


def test_uuids_and_column_vectors():
    name = "0b9a5c1e-7f43-4d0a-9c55-3a1f0e6d2b88"
    ids = pa.array([UUID(name).bytes, None], pa.uuid())
    scores = pa.array([[0.1], [0.3]], pa.list_(pa.float64(), 1))
    body = parquet({"score": scores, "label": [0, 1], "segment": ids})
    assert read(body) == PLAIN | {"segments": [name, None]}


@pytest.mark.parametrize(
    "body", ['{"score":{"0":0.1},"label":{"0":1}}', '{\n "data": [{"score": 0.1, "label": 1}]\n}']
)
def test_one_json_document_is_told_how_to_become_rows(body):
    assert "orient='records'" in refusal(body)


LONG_ID = "120210000000000123"


@pytest.mark.parametrize(
    ("entries", "names"),
    [
        ([f'="{LONG_ID}"', '"=""007"""', "'0042"], [LONG_ID, "007", "0042"]),
        (["0E-9", "101.000000000", f"{LONG_ID}.000"], ["0", "101", LONG_ID]),
        (["t", "f", ""], ["true", "false", None]),
        (["m", "f"], ["m", "f"]),
    ],
)
def test_ids_and_booleans_as_reports_and_databases_write_them(entries, names):
    assert segments(*entries) == names


def test_decimal_ids_of_any_size():
    ids = pa.array([Decimal(0), Decimal(101), Decimal(LONG_ID)], pa.decimal128(38, 9))
    body = parquet({"score": [0.1] * 3, "label": [0] * 3, "segment": ids})
    assert read(body)["segments"] == ["0", "101", LONG_ID]


def of_segments(values):
    return warnings(
        parquet({"score": [0.1] * len(values), "label": [0] * len(values), "segment": values})
    )


@pytest.mark.parametrize("name", ["New\xa0York", "Paris\xa0", "a\u200bb"], ids=ascii)
def test_a_name_with_an_invisible_character_gets_a_warning(name):
    assert "space" in warnings(f"score,label,segment\n0.1,0,{name}")
    assert "space" in of_segments([name])


def test_ids_that_a_float_has_rounded_get_a_warning_however_they_are_written():
    ids = np.random.default_rng(0).integers(10**17, 2 * 10**17, 5).tolist()
    assert of_segments(ids) == of_segments([LONG_ID]) == ""
    for rounded in (
        [int(float(id_)) for id_ in ids],
        [int(Decimal(repr(float(id_)))) for id_ in ids],
        [id_ // 1000 * 1000 for id_ in ids],
        [repr(float(id_)) for id_ in ids],
        pa.array([123456789.0], pa.float32()),
    ):
        assert "lost digits" in of_segments(rounded)


def test_nested_text_across_row_groups():
    devices = ["ios", "tv", None, "web", "ios"] * 3
    columns = {"score": [0.1] * 15, "label": [0] * 15, "user": [{"device": d} for d in devices]}
    found = read(parquet(columns, row_group_size=4), field_column=["user.device"])
    assert found["fields"] == {"user.device": devices}


def test_a_long_quoted_value_is_read_or_its_length_is_named():
    def with_note(lines):
        note = "\n".join(["x" * (200_000 // lines)] * lines)
        return f'score,note,label\n0.1,"{note}",0\n0.3,,1\n'

    assert read(with_note(1)) == read(with_note(5)) == read(with_note(100)) == PLAIN
    assert "more than the 100 lines" in refusal(with_note(2000))
