import gzip
import io
import json
import re
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

from isocal import Calibrator
from isocal.calibration.inputs.observations import Observations
from isocal.formats.binary import BINARY_COLUMNS, write_columns
from tests.api.model import EXACT, clicks, problem
from tests.servers import eventually

JSON = {"content-type": "application/json"}
PROBES = [0.001, 0.02, 0.1, 0.3]


def test_one_observation_and_then_silence_reaches_serving(model):
    reply = model.request("POST", "/observations", json={"scores": [0.2], "labels": [1]})
    assert (reply.status_code, reply.json()) == (202, {"accepted": 1, "duplicate": False})
    eventually(lambda: model.ok("POST", "/predict", json={"scores": [0.2]})["version"] == 1)


def test_counts_weights_and_late_clicks_add_up(model):
    model.configure(**EXACT)
    assert model.observe(scores=[0.1, 0.2], impressions=[100, 40], clicks=[4, 9])["accepted"] == 140
    model.observe(scores=[0.1], impressions=[0], clicks=[1])
    model.observe(scores=[0.2], labels=[1], weights=[10])
    assert model.predict([0.1, 0.2]) == pytest.approx([5 / 100, 19 / 50])
    assert model.status()["observations"] == 141


def test_an_empty_batch_waits_for_the_earlier_ones(model):
    model.observe(**clicks(10), wait=False)
    assert model.observe(scores=[], labels=[]) == {"accepted": 0, "duplicate": False, "version": 1}


def test_a_repeated_key_counts_once_and_refuses_other_data(model):
    first = model.observe(**clicks(50), key="batch-1")
    assert model.observe(**clicks(50), key="batch-1") == first | {"duplicate": True}
    other = model.request(
        "POST", "/observations", json=clicks(50, seed=1), headers={"Idempotency-Key": "batch-1"}
    )
    assert "Idempotency-Key" in problem(other, 422)
    assert model.status()["observations"] == 50


def test_racing_writers_count_each_key_once(model):
    def send(number):
        return model.observe(**clicks(10, seed=number % 20), key=f"k{number % 20}", wait=False)

    with ThreadPoolExecutor(16) as threads:
        replies = list(threads.map(send, range(100)))
    assert sum(not reply["duplicate"] for reply in replies) == 20
    assert model.status()["observations"] == 200


@pytest.mark.parametrize("wait", [True, False])
def test_the_service_agrees_with_a_calibrator_however_refits_coalesce(model, wait):
    calibrator = Calibrator()
    for seed in range(30):
        batch = clicks(300, seed) | {"segments": "ab"[seed % 2]}
        model.observe(**batch, wait=wait)
        calibrator.partial_fit(batch["scores"], batch["labels"], segments=batch["segments"])
    model.observe(scores=[], labels=[])
    for segment in (None, "a", "b", "unseen"):
        expected = calibrator.predict(PROBES, segments=segment)
        assert model.predict(PROBES, segments=segment) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("body", "status", "named"),
    [
        ('{"scores": [0.1, NaN], "labels": [0, 1]}', 422, "scores[1]"),
        ('{"scores": [0.1, 1e999], "labels": [0, 1]}', 422, "scores[1]"),
        ('{"scores": [0.1, 1.5], "labels": [0, 1]}', 422, "scores[1]"),
        ('{"scores": [0.1, "0.2"], "labels": [0, 1]}', 422, "scores[1]"),
        ('{"scores": [0.1, null], "labels": [0, 1]}', 422, "scores[1]"),
        ('{"scores": [0.1, 0.2], "labels": [0, 2]}', 422, "labels[1]"),
        ('{"scores": [0.1, 0.2], "labels": [0]}', 422, "labels"),
        ('{"scores": [0.1], "labels": [0], "weights": [-1]}', 422, "weights[0]"),
        ('{"scores": [0.1], "labels": [0], "weights": [NaN]}', 422, "weights[0]"),
        ('{"scores": [0.1], "labels": [0], "weights": [Infinity]}', 422, "weights[0]"),
        ('{"scores": [0.1], "impressions": [3], "clicks": [4]}', 422, "clicks[0]"),
        ('{"scores": [0.1], "labels": [0], "timestamps": ["soon"]}', 422, "timestamps[0]"),
        ('{"scores": [0.1], "labels": [0], "segments": ["\\ud800"]}', 422, "segments"),
        ('{"scores": [0.1], "labels": [0], "wieghts": [1]}', 422, "wieghts"),
        ('{"scores": [0.1]}', 422, "labels"),
        ('{"labels": [0]}', 422, "scores"),
        ("[0.1]", 422, "body"),
        ('{"scores": [0.1', 400, "not valid JSON"),
        ("", 400, "not valid JSON"),
        pytest.param("[" * 50_000, 422, "nested", id="deep"),
    ],
)
def test_bad_input_names_the_field_and_row_and_changes_nothing(model, body, status, named):
    response = model.request("POST", "/observations", content=body, headers=JSON)
    assert named in problem(response, status)
    problem(model.request("GET"), 404)


def test_a_bad_row_in_a_large_batch_is_named_too(model):
    batch = clicks(30_000)
    batch["scores"][-1] = -1
    response = model.request("POST", "/observations", json=batch)
    assert (response.json()["field"], response.json()["row"]) == ("scores", 29_999)


def parquet(frame):
    return frame.to_parquet()


def arrow(frame):
    frame.to_feather(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize(
    ("headers", "write"),
    [
        ({"content-type": "text/csv"}, lambda frame: frame.to_csv(index=False)),
        (
            {"content-type": "text/csv", "content-encoding": "gzip"},
            lambda frame: gzip.compress(frame.to_csv(index=False).encode()),
        ),
        (
            {"content-type": "application/x-ndjson"},
            lambda frame: frame.to_json(orient="records", lines=True),
        ),
        ({"content-type": "application/vnd.apache.parquet"}, parquet),
        ({"content-type": "application/vnd.apache.arrow.file"}, arrow),
        (
            JSON | {"content-encoding": "gzip"},
            lambda frame: gzip.compress(json.dumps(frame.add_suffix("s").to_dict("list")).encode()),
        ),
    ],
)
def test_a_file_is_the_same_batch_as_its_json(model, headers, write):
    batch = clicks(100)
    model.observe(**batch, key="same")
    body = write(pd.DataFrame({"score": batch["scores"], "label": batch["labels"]}))
    reply = model.ok(
        "POST", "/observations", content=body, headers=headers | {"Idempotency-Key": "same"}
    )
    is_file = headers["content-type"] != "application/json"
    assert reply.pop("columns", None) == ({"score": "score", "label": "label"} if is_file else None)
    assert reply == {"accepted": 100, "duplicate": True}


def test_a_bad_line_stops_a_file_unless_it_is_skipped_and_counted(model):
    upload = {
        "content": "pctr,click\n0.1,0\noops,1\n0.3,1\n",
        "headers": {"content-type": "text/csv"},
    }
    assert "line 3" in problem(model.request("POST", "/observations", **upload), 422)
    reply = model.ok("POST", "/observations?skip_bad_rows=true", **upload)
    assert reply.pop("columns") == {"score": "pctr", "label": "click"}
    assert reply == {"accepted": 2, "duplicate": False, "skipped": 1}


@pytest.mark.parametrize("query", ["wiat=true", "negative_sampling_rate=0.1"])
def test_a_query_parameter_that_would_be_ignored_is_refused(model, query):
    response = model.request("POST", f"/observations?{query}", json=clicks(1))
    assert query.partition("=")[0] in problem(response, 422)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_list_of_rows_is_read_like_ndjson(model, pack):
    model.observe(scores=[0.1, 0.3], labels=[0, 1], segments=[7, None], key="same")
    rows = b'[{"p": 0.1, "click": false, "segment": 7}, {"p": 0.3, "click": 1}]'
    headers = {"Content-Type": "application/json", "Idempotency-Key": "same"}
    headers["Content-Encoding"] = "identity" if pack is bytes else "gzip"
    reply = model.ok("POST", "/observations?score_column=p", content=pack(rows), headers=headers)
    columns = {"score": "p", "label": "click", "segment": "segment"}
    assert reply == {"accepted": 2, "duplicate": True, "columns": columns}


@pytest.mark.parametrize("rows", [100, 40_000])
def test_binary_columns_are_the_same_batch_as_json(model, rows):
    batch = clicks(rows) | {"segments": "fr", "fields": {"os": "ios"}, "timestamps": 1.7e9}
    model.observe(**batch, key="same")
    body = write_columns(Observations.from_columns(**batch))
    headers = {"Content-Type": BINARY_COLUMNS, "Idempotency-Key": "same"}
    reply = model.ok("POST", "/observations", content=body, headers=headers)
    assert reply == {"accepted": rows, "duplicate": True}


def test_only_field_column_may_be_repeated(model):
    upload = {"content": "score,label,a,b\n0.1,0,1.0,y\n", "headers": {"content-type": "text/csv"}}
    twice = model.request("POST", "/observations?segment_column=a&segment_column=b", **upload)
    assert "?field_column=NAME" in problem(twice, 422)
    reply = model.ok("POST", "/observations?field_column=a&field_column=b", **upload)
    assert list(reply["columns"]) == ["score", "label", "fields.a", "fields.b"]
    assert "'1.0' was read as '1'" in reply["warnings"][0]


def test_too_many_segments_are_refused_before_there_is_a_model(service):
    batch = clicks(10_001) | {"segments": list(range(10_001))}
    response = service.http.post("/v1/models/crowded/observations", json=batch)
    assert response.json()["code"] == "too_many_segments"
    assert service.http.get("/v1/models/crowded").status_code == 404


@pytest.mark.parametrize("depth", [300, 100_000])
def test_deep_json_is_refused_alike_on_every_route(service, model, depth):
    model.observe(**clicks(10))
    body = b'{"scores": ' + b"[" * depth + b"]" * depth + b"}"
    paths = service.http.get("/openapi.json").json()["paths"]
    statuses = {
        (method, path): service.http.request(
            method,
            re.sub(r"{\w+}", "0", path.replace("{name}", model.name)),
            content=body,
            headers={"Content-Type": "application/json"},
        ).status_code
        for path, operations in paths.items()
        for method, operation in operations.items()
        if "requestBody" in operation
    }
    assert len(statuses) > 5
    assert statuses == dict.fromkeys(statuses, 422)
