"""`export`, `models` and `inspect`."""

import json
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from isocal.calibration.curve import Curve
from tests.api.pipelines import as_json, impressions
from tests.formats.export.engines import probes, run_duckdb, run_onnx, run_sqlite

SEGMENTS = ["O'Brien", "[bold]東京"]


@pytest.fixture
def train(client, model_name, click_log):
    def with_method(method):
        log = click_log(6000, truth=np.tile([0.3, 1.5], 3000))
        client.configure(model_name, method=method)
        client.observe(model_name, log.pctr, log.click, segments=SEGMENTS * 3000, wait=True)
        return model_name

    return with_method


@pytest.mark.parametrize("method", ["auto", "isotonic", "trend", "smooth"])
def test_exports_give_the_services_predictions(isocal, client, train, tmp_path, method):
    model = train(method)
    curve = Curve.from_dict(json.loads(isocal("export", model).stdout))
    scores = np.clip(probes(curve), 0, 1)
    served = client.predict(model, scores)
    assert_allclose(curve(scores), served, rtol=1e-12)

    isocal("export", model, "-o", tmp_path / "curve.onnx")
    assert_allclose(run_onnx((tmp_path / "curve.onnx").read_bytes(), scores), served, rtol=1e-9)
    one = isocal("export", model, "--format", "onnx", "--segment", SEGMENTS[0]).stdout_bytes
    served_to_one = client.predict(model, scores, segments=SEGMENTS[0])
    assert_allclose(run_onnx(one, scores), served_to_one, rtol=1e-9)

    segments = np.resize([*SEGMENTS, "unseen", None], scores.size).tolist()
    columns = {"p ctr": scores.tolist(), "site": segments}
    command = ["export", model, "--format", "sql", "--column", "p ctr"]
    overall = isocal(*command).stdout_bytes
    by_segment = isocal(*command, "--all-segments", "--segment-column", "site").stdout_bytes
    served_by_segment = client.predict(model, scores, segments=segments)
    for run in (run_duckdb, run_sqlite):
        assert_allclose(run(overall, columns), served, rtol=1e-9)
        assert_allclose(run(by_segment, columns), served_by_segment, rtol=1e-9)


def test_a_failed_export_leaves_the_old_file(isocal, client, model_name, tmp_path):
    (tmp_path / "curve.sql").write_text("old")
    result = isocal("export", model_name, "-o", tmp_path / "curve.sql", status=1)
    assert f"no model '{model_name}'" in result.stderr
    assert (tmp_path / "curve.sql").read_text() == "old"


def test_models_are_listed_with_their_state(isocal, client, train):
    model = train("isotonic")
    client.pin(model, 1)
    line = rf"^{model} +isotonic +pinned to 1 +1 +6,000 +2 "
    assert re.search(line, isocal("models").stdout, re.MULTILINE)
    assert client.status(model) in json.loads(isocal("models", "--json").stdout)


def test_a_model_is_inspected_before_and_after_data(isocal, client, model_name, train):
    client.configure(model_name)
    assert "no data yet" in isocal("inspect", model_name).stdout
    text = isocal("inspect", train("isotonic")).stdout
    assert "observations  6,000" in text
    assert f"{client.quality(model_name)['raw']['log_loss']:.5g}" in text
    document = json.loads(isocal("inspect", model_name, "--json").stdout)
    assert document["versions"] == client.versions(model_name)["versions"]


def test_inspect_names_the_worst_values(isocal, client, model_name):
    client.observe(model_name, **as_json(impressions(0, 30_000, has_fields=True)), wait=True)
    worst = client.fields(model_name, "campaign", limit=1)["fields"][0]["values"][0]
    text = isocal("inspect", model_name, "--field", "campaign", "--values", 1).stdout
    assert re.findall(r"^c\d ", text, re.MULTILINE) == [f"{worst['value']} "]
    assert f"{worst['effect']:.3g} ({worst['lower']:.3g} to" in text


def test_a_bad_address_is_one_line(isocal):
    errors = isocal("models", "--url", "ftp://127.0.0.1", status=1).stderr
    assert errors.startswith("Error: 'ftp://127.0.0.1' is not an address")
