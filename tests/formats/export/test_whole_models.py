"""Exports with fields and segments, each run against the service's predictions."""

import json

import numpy as np
import onnx
import onnxruntime
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

from isocal import Client
from isocal.cli.export import export
from isocal.client import InvalidRequestError
from tests.bids import VALUES, bids, requests
from tests.formats.export.engines import run_duckdb, run_json, run_onnx, run_sqlite

CONFIGS = {
    "auto": {},
    "isotonic": {"method": "isotonic", "segment_order": [["fr", "7"]]},
    "least-slope": {"method": "smooth", "min_slope": 0.05},
    "real-and-falling": {"method": "trend", "label_type": "real", "increasing": False},
}
SCORES, SEGMENTS, FIELDS = requests(200)
each_database = pytest.mark.parametrize("run", [run_duckdb, run_sqlite])


@pytest.fixture(scope="module")
def client(service):
    with Client(service.url) as client:
        yield client


def trained(client, kind):
    client.configure(name := f"whole-{kind}", **CONFIGS[kind])
    batch = bids(6000)
    if kind == "real-and-falling":
        batch["labels"] = 3 - 40 * batch["labels"]
    client.observe(name, **batch, wait=True, idempotency_key="once")
    return name


@pytest.fixture(scope="module", params=CONFIGS)
def model(request, client):
    return trained(client, request.param)


@pytest.fixture(scope="module")
def auto(client):
    return trained(client, "auto")


@pytest.fixture(scope="module")
def served(client, model):
    predictions = client.predict(model, SCORES, segments=SEGMENTS, fields=FIELDS)
    assert np.abs(predictions - client.predict(model, SCORES, segments=SEGMENTS)).max() > 0.1
    return pytest.approx(predictions.tolist(), rel=1e-9, abs=1e-14)


def tensors(fields):
    return {f"fields.{name}" if name == "prediction" else name: fields[name] for name in fields}


def test_json(client, model, served):
    document = json.loads(client.export(model, all_fields=True))
    rows = [dict(zip(FIELDS, row, strict=True)) for row in zip(*FIELDS.values(), strict=True)]
    assert [run_json(document, *row) for row in zip(SCORES, SEGMENTS, rows, strict=True)] == served


@each_database
def test_sql(client, model, served, run):
    sql = client.export(model, "sql", all_fields=True, column="level", segment_column="value")
    columns = {"level": SCORES.tolist(), "value": SEGMENTS, **FIELDS}
    *predictions, of_null = run(
        sql, {name: [*c, c[3]] for name, c in columns.items()} | {"level": [*SCORES.tolist(), None]}
    )
    assert predictions == served
    assert of_null is None


def test_onnx(client, model, served):
    graph = client.export(model, "onnx", all_fields=True)
    onnx.checker.check_model(onnx.load_from_string(graph), full_check=True)
    assert run_onnx(graph, SCORES, {"segment": SEGMENTS, **tensors(FIELDS)}).tolist() == served


def test_onnx_with_segments_alone(client, auto):
    graph = client.export(auto, "onnx", all_segments=True, fields={})
    served = client.predict(auto, SCORES, segments=SEGMENTS)
    assert_allclose(run_onnx(graph, SCORES, {"segment": SEGMENTS}), served, rtol=1e-9)


@pytest.mark.parametrize("whole", [False, True])
def test_onnx_in_float32_columns(client, auto, whole):
    graph = client.export(auto, "onnx", float32=True, all_fields=whole, fields={})
    onnx.checker.check_model(onnx.load_from_string(graph), full_check=True)
    scores = SCORES.astype(np.float32)
    names = {"segment": SEGMENTS, **tensors(FIELDS)} if whole else {}
    inputs = {name: np.array([[v or ""] for v in values], object) for name, values in names.items()}
    [found] = onnxruntime.InferenceSession(graph).run(None, inputs | {"score": scores[:, None]})
    assert (found.dtype, found.shape) == (np.float32, (scores.size, 1))
    given = {"segments": SEGMENTS, "fields": FIELDS} if whole else {}
    assert_allclose(found[:, 0], client.predict(auto, scores, **given), rtol=1e-6, atol=1e-38)


@each_database
@pytest.mark.parametrize(
    ("ids", "flags"), [([101, 102], ["True", "FALSE"]), ([101.0, 102.0], ["true", "false"])]
)
def test_sql_finds_ids_and_booleans_however_they_are_typed(client, auto, run, ids, flags):
    fields = dict(zip(VALUES, [ids, flags, ["ios"] * 2], strict=True))
    sql = client.export(auto, "sql", all_fields=True)
    found = run(sql, {"score": [0.1, 0.1], "segment": [7, 7], **fields})
    assert_allclose(found, client.predict(auto, [0.1, 0.1], segments=7, fields=fields), rtol=1e-9)


def test_the_curve_for_given_values(client, model):
    values = dict(zip(VALUES, [101, True, "unseen"], strict=True))
    served = client.predict(model, SCORES, segments="fr", fields=values)
    assert_allclose(client.curve(model, segment="fr", fields=values)(SCORES), served, rtol=1e-12)
    sql = client.export(model, "sql", all_segments=True, fields=values)
    columns = {"score": SCORES.tolist(), "segment": ["fr"] * SCORES.size}
    assert_allclose(run_sqlite(sql, columns), served, rtol=1e-9)


def test_an_export_that_leaves_out_fields_says_so_and_still_runs(client, auto, service):
    with pytest.warns(RuntimeWarning, match="all_fields") as caught:
        document, sql, graph = [client.export(auto, kind) for kind in ("json", "sql", "onnx")]
    assert [warning.filename for warning in caught] == [__file__] * 3
    assert json.loads(document)["omitted_fields"] == sorted(VALUES)
    assert b"campaign" in sql.splitlines()[0]
    assert "campaign" in onnx.load_from_string(graph).doc_string
    overall = client.predict(auto, SCORES)
    for found in (run_duckdb(sql, {"score": SCORES}), run_onnx(graph, SCORES)):
        assert_allclose(found, overall, rtol=1e-9)

    result = CliRunner().invoke(export, [auto, "--url", service.url])
    assert "--all-fields" in result.stderr
    result = CliRunner().invoke(export, [auto, "--url", service.url, "--field", "campaign=a=b"])
    assert json.loads(result.stdout)["fields"] == {"campaign": "a=b"}


def test_all_fields_of_a_model_that_has_none_is_its_curve(client, model_name):
    client.observe(model_name, [0.1, 0.2], [0, 1], wait=True)
    for kind in ("sql", "onnx"):
        assert client.export(model_name, kind, all_fields=True) == client.export(model_name, kind)
    assert json.loads(client.export(model_name, all_fields=True))["effects"] is None


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"all_fields": True, "segment": "fr"}, "all_fields"),
        ({"fields": {"campaign": ["a", "b"]}}, "fields.campaign"),
        ({"float32": True}, "float32"),
        ({"format": "sql", "all_fields": True, "column": "Campaign"}, "same column"),
    ],
)
def test_options_that_conflict_are_refused(client, auto, options, named):
    with pytest.raises(InvalidRequestError, match=named):
        client.export(auto, **options)
