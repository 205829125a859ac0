import re
from pathlib import Path

import pytest

from isocal.settings import Settings
from tests.api.model import clicks

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("method", "route", "request_", "status", "code"),
    [
        ("GET", "-missing", {}, 404, "unknown_model"),
        ("GET", "/nothing", {}, 404, "unknown_route"),
        ("PATCH", "", {}, 405, "method_not_allowed"),
        ("GET", "/curve?version=9", {}, 404, "unknown_version"),
        ("GET", "/quality?segment=x", {}, 404, "unknown_segment"),
        ("PUT", "", {"json": {"binning": "exact"}}, 409, "config_conflict"),
        ("POST", "/predict", {"json": {"scores": [2]}}, 422, "invalid_input"),
        ("POST", "/observations", {"content": "{}"}, 415, "unsupported_media_type"),
        (
            "POST",
            "/predict",
            {"content": "{", "headers": {"Content-Type": "application/json"}},
            400,
            "malformed_body",
        ),
        (
            "POST",
            "/observations",
            {"json": clicks(3), "headers": {"Idempotency-Key": "k"}},
            422,
            "key_reused",
        ),
        ("GET", "", {"headers": {"Origin": "http://elsewhere.example"}}, 403, "forbidden"),
    ],
)
def test_an_error_names_its_cause(model, method, route, request_, status, code):
    model.observe(**clicks(5), key="k")
    response = model.request(method, route, **request_)
    assert (response.status_code, response.json()["code"]) == (status, code)


def test_the_inference_routes_have_the_same_codes(service):
    assert service.http.get("/v2/models/missing").json()["code"] == "unknown_model"


def test_every_documented_code_is_in_the_source():
    rows = re.findall(
        r"^\| [45]\d\d \| (`.*?) \|", (ROOT / "docs/http.md").read_text(), re.MULTILINE
    )
    source = "".join(path.read_text() for path in (ROOT / "service").rglob("*.py"))
    codes = re.findall(r"\w+", " ".join(rows))
    assert codes
    assert [code for code in codes if f'"{code}"' not in source] == []


def test_the_limits_are_published(service, model):
    limits = service.http.get("/v1/limits").json()
    assert {"max_segments", "max_exact_cells", "max_rows", "max_body_bytes"} <= limits.keys()
    assert limits == {name: Settings.model_fields[name].default for name in limits}
    assert model.configure()["limits"] == limits
