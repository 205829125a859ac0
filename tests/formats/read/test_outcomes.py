"""Which columns are a row's trials and outcomes, and what is said of those that are left out."""

import io
import json

import numpy as np
import pandas as pd
import pytest

from isocal.calibration.config import ModelConfig
from isocal.cli.files import open_log
from isocal.formats import ReadOptions
from isocal.formats.read.conversion import Conversion
from isocal.formats.read.reading import Reading
from isocal.formats.read.registry import chunks_of
from isocal.formats.read.source import Source
from tests.formats.reading import parquet, quietly, read, refusal, warnings

FUNNEL = "0.1,5000,50,5\n0.1,3000,30,3"


def rate(columns):
    if "labels" in columns:
        return np.mean(columns["labels"])
    return sum(columns["clicks"]) / sum(columns["impressions"])


def csv(**columns):
    return pd.DataFrame(columns).to_csv(index=False)


@pytest.mark.parametrize(
    "header",
    [
        "pCVR,Impr.,Clicks,Conv.",
        "pcvr,impressions,clicks,conversions",
        "pcvr,imps,Link clicks,Installs",
    ],
)
def test_a_conversion_rate_is_per_click(header):
    assert rate(quietly(f"{header}\n{FUNNEL}")) == 0.1


def test_the_scores_name_says_which_step_it_predicts():
    report = "{},Impressions,Clicks,Conversions\n{score},5000,50,5"
    assert rate(quietly(report.format("pctr", score=0.01))) == 0.01
    assert rate(quietly(report.format("pCTCVR", score=0.001), score_column="pCTCVR")) == 0.001
    assert rate(quietly("pcvr,click,conversion\n0.4,true,1\n0.4,false,0\n0.4,true,0")) == 0.5
    assert "rate of conversions" in warnings("pcvr,impressions,clicks\n0.1,100,10")


@pytest.mark.parametrize("name", ["Conv.", "Purchases", "Abschlüsse", "x"])
def test_a_step_that_would_fit_the_scores_gets_a_warning(name):
    body = f"score,Impr.,Clicks,{name}\n{FUNNEL}"
    assert f"?impressions_column=Clicks and ?clicks_column={name}" in warnings(body)
    assert rate(quietly(body, impressions_column="Clicks", clicks_column=name)) == 0.1


def test_the_wrong_trials_get_a_warning():
    body = f"pCVR,Impr.,Clicks,Conv.\n{FUNNEL}"
    assert "?impressions_column=Clicks" in warnings(body, clicks_column="Conv.")
    per_impression = "pcvr,impressions,clicks,conversions\n0.001,50000,500,50"
    assert "?impressions_column=impressions" in warnings(per_impression)
    assert (
        rate(quietly(per_impression, impressions_column="impressions", clicks_column="conversions"))
        == 0.001
    )


def test_a_step_that_the_values_rule_out_gets_none():
    assert rate(quietly("score,Impr.,Clicks,Conv.,Cost\n0.01,500000,5000,900,700")) == 0.01


@pytest.mark.parametrize("name", ["wins", "paid", "Visningar", "valid", "k"])
@pytest.mark.parametrize("label", ["clicks", "click"])
@pytest.mark.parametrize("late", ["", "\n0.1,1,0,a"])
def test_a_count_of_any_name_in_a_short_file(name, label, late):
    body = f"pctr,{label},{name},site\n0.1,1,10,a\n0.1,0,10,b{late}"
    assert f"{name!r} may count" in warnings(body)


@pytest.mark.parametrize("most", [4, 40, 100_000])
def test_a_count_is_told_from_a_feature_by_which_rows_get_clicks(most):
    rng = np.random.default_rng(1)
    counts, other = rng.integers(1, most + 1, (2, 1000))
    scores = rng.uniform(0.1, 0.4, 1000) / most * (1 + (most == 4))
    clicks = np.minimum(rng.binomial(counts, scores), 1)
    assert "'k' may count" in warnings(csv(score=scores, label=clicks, j=other, k=counts))


def test_rates_and_pairs_of_rows_need_their_weights():
    rng = np.random.default_rng(0)
    scores, counts = rng.uniform(0.2, 0.8, 40), rng.integers(50, 500, 40)
    clicks = rng.binomial(counts, scores)
    assert "?weight_column=k" in warnings(csv(score=scores, label=clicks / counts, k=counts))
    pairs = csv(score=[*scores] * 2, label=[1] * 40 + [0] * 40, k=[*clicks, *(counts - clicks)])
    assert "?weight_column=k" in warnings(pairs)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("truth", [0.2, 1, 2, 4])
@pytest.mark.parametrize("label", ["click", "label"])
def test_an_ordinary_log_gets_no_warning_however_wrong_its_scores(seed, truth, label):
    rng = np.random.default_rng(seed)
    scores = rng.uniform(0.01, 0.15, 2000)
    features = {
        "mobile": rng.integers(0, 2, 2000),
        "depth": rng.integers(1, 8, 2000),
        "width": rng.choice([300, 728], 2000),
        "user": rng.integers(10**9, 2 * 10**9, 2000),
        "version": rng.choice(["1.2.10", "10.1.3"], 2000),
        "country": rng.choice(["Japan", "GB", "Poland"], 2000),
        "bid": rng.random(2000),
    }
    columns = {"pctr": scores, label: (rng.random(2000) < truth * scores) * 1, **features}
    assert quietly(csv(**columns)) == quietly(parquet(columns))


def test_the_real_logs_get_no_warning_of_columns(data_dir):
    for path in data_dir.glob("*.csv.gz"):
        with open_log([str(path)], ReadOptions(), ModelConfig()) as log:
            assert sum(map(len, log.pieces("")))
            assert log.warnings == [], path.name


def test_several_conversions_for_a_click_can_count_once():
    body = "pcvr,conversions\n0.1,0\n0.1,2\n0.1,1\n0.1,0"
    assert "?count_once=true" in refusal(body)
    assert "skip_bad_rows" not in refusal(body)
    assert "?count_once=true" in warnings(body, skip_bad_rows=True)
    assert rate(quietly(body, count_once=True)) == 0.5
    late = read("pcvr,impressions,clicks\n0.1,1,3\n0.1,0,2", count_once=True)
    assert late["clicks"] == [1, 2]


@pytest.mark.parametrize(
    ("body", "advice"),
    [
        ("pctr,click,k\n0.1,0,10\n0.1,2,20\n0.1,1,10", "?impressions_column=k"),
        ("pctr,clicks,k\n0.1,3,10\n0.1,0,11\n0.1,0,12", "?impressions_column=k"),
        ("pcvr,Clicks,Purchases,Installs\n0.1,50,5,9", "?clicks_column=Purchases"),
        ("pcvr,clicks,conversions\n0.5,2,3\n0.5,9,4\n0.5,3,0", "would bias"),
    ],
)
def test_sums_of_many_rows_are_not_told_to_count_once(body, advice):
    assert advice in refusal(body)
    assert "count_once" not in refusal(body)
    assert "skip_bad_rows" not in refusal(body)


SPARSE = [{"score": 0.1, "clicked": True}, *[{"score": 0.1}] * 3]


@pytest.mark.parametrize(
    "body",
    [
        "\n".join(map(json.dumps, SPARSE)),
        json.dumps(SPARSE[::-1]),
        parquet({"score": [0.1] * 4, "clicked": [None, 1.0, float("nan"), None]}),
        "score,clicked\n0.1,1\n0.1,\n0.1,NULL\n0.1,--",
        "score,impressions,clicks\n0.1,2,1\n0.1,2,",
    ],
    ids=["ndjson", "list", "parquet", "csv", "counts"],
)
def test_zeros_that_a_writer_left_out(body):
    assert "?missing_as_zero=true" in refusal(body)
    assert rate(quietly(body, missing_as_zero=True)) == 0.25


def test_the_first_outcome_may_come_blocks_later():
    body = '{"score": 0.1}\n' * 159_999 + '{"score": 0.1, "clicked": true}'
    assert "?missing_as_zero=true" in refusal(body)
    assert rate(quietly(body, missing_as_zero=True)) == 1 / 160_000
    assert "no 'won'" in warnings('{"score": 0.1}', missing_as_zero=True, label_column="won")


def test_beside_zeros_a_missing_outcome_is_not_said_to_be_one():
    assert "missing_as_zero" not in refusal("score,label\n0.1,0\n0.1,1\n0.1,\n0.1,")


@pytest.mark.parametrize(
    "mark",
    [
        *("-1", "0", "-999", "-9223372036854775808", "9223372036854775807", "2147483647", "never"),
        *("0001-01-01T00:00:00Z", "0000-00-00 00:00:00", "1970-01-01 08:00:00", "1900-01-01"),
        *("9999-12-31 23:59:59", "infinity", "1/1/0001 12:00:00 AM"),
    ],
)
@pytest.mark.parametrize(
    "time", ["1741046460", "1741046460000", "2025-03-04T00:01:00Z", "20250304000100"]
)
def test_marks_for_no_conversion(mark, time):
    body = f"score,label,ts,label_timestamp\n0.1,0,2025-03-04,{mark}\n0.1,1,2025-03-04,{time}"
    assert quietly(body)["label_timestamps"] == pytest.approx([np.nan, 1741046460], 0, 0, True)


def test_a_conversion_with_such_a_mark_is_a_bad_row():
    assert "line 2" in refusal("score,label,ts,label_timestamp\n0.1,1,2025-03-04,-1")


@pytest.mark.parametrize("name", ["impressions", "Impr."])
@pytest.mark.parametrize("rows", ["0.1,0,-1", "0.1,0,-1\n0.1,0,1", "0.1,10,1\n0.1,0,-1\n0.1,10,0"])
def test_a_retraction_reaches_the_models_checks_as_it_is(name, rows):
    source = Source(lambda: io.BytesIO(f"pctr,{name},clicks\n{rows}".encode()))
    reading = Reading(ReadOptions(count_once=True))
    (chunk,) = (chunk for chunk in chunks_of(source, reading) if chunk.lines)
    found, problems = Conversion(reading, ModelConfig(), lambda: iter([chunk])).convert(chunk)
    expected = np.loadtxt(io.StringIO(rows), delimiter=",", ndmin=2)
    assert np.array_equal(np.column_stack([found["impressions"], found["clicks"]]), expected[:, 1:])
    assert (problems, reading.warnings) == ({}, {})
