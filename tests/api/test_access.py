import pytest

from tests.api.model import Model, clicks, problem
from tests.servers import Service

KEYS = {"predict": "bidder-7f3a", "observe": "logger-91cc", "admin": "owner-0d5e"}
ROUTES = [
    ("PUT", "/v1/models/m", {}, "admin"),
    ("POST", "/v1/models/m/observations", clicks(5), "observe"),
    ("POST", "/v1/models/m/observations?wait=true", clicks(5), "observe"),
    ("POST", "/v1/models/m/predict", {"scores": [0.1]}, "predict"),
    ("POST", "/v1/models/m/predict?slowly", {"scores": [0.1]}, "predict"),
    ("GET", "/v1/models/m/curve", None, "predict"),
    ("GET", "/v1/models/m/partition", None, "predict"),
    ("GET", "/v1/models/m/quality", None, "predict"),
    ("GET", "/v1/models/m/versions", None, "predict"),
    ("PUT", "/v1/models/m/pin", {"version": 1}, "admin"),
    ("DELETE", "/v1/models/m/pin", None, "admin"),
    ("POST", "/v1/models/m/checkpoints", None, "admin"),
    ("POST", "/v1/models/m/checkpoints?brief=true", None, "observe"),
    ("POST", "/v1/models/m/rewind", {"version": 1}, "admin"),
    ("GET", "/v1/models/m/segments", None, None),
    ("POST", "/v1/models/m/held/accept", None, "admin"),
    ("POST", "/v1/models/m/observations", clicks(5) | {"fields": {"site": "a"}}, "observe"),
    ("GET", "/v1/models/m/fields", None, "predict"),
    ("DELETE", "/v1/models/m/fields?field=site", None, "admin"),
    ("POST", "/v1/models/heir/inherit", {"from": "m"}, "admin"),
    ("GET", "/v1/limits", None, None),
    ("POST", "/v1/solve/isotonic", {"y": [1]}, "admin"),
    ("GET", "/v1/models", None, None),
    ("GET", "/v1/models/m", None, None),
    ("GET", "/metrics", None, None),
    ("DELETE", "/v1/models/m", None, "admin"),
]


@pytest.fixture(scope="module")
def locked(tmp_path_factory):
    keys = ",".join(f"{key}:{scope}" for scope, key in KEYS.items())
    with Service(tmp_path_factory.mktemp("locked"), api_keys=keys, log_level="debug") as running:
        yield running


def bearer(key):
    return {"Authorization": f"Bearer {key}"}


def test_each_route_takes_only_keys_with_its_scope(locked):
    for method, path, body, needed in ROUTES:
        for headers in ({}, bearer("wrong"), bearer(""), bearer(KEYS["admin"][:-1])):
            stripped = {name: value.strip() for name, value in headers.items()}
            problem(locked.http.request(method, path, json=body, headers=stripped), 401)
        for scope, key in KEYS.items():
            response = locked.http.request(method, path, json=body, headers=bearer(key))
            if needed in (None, scope) or scope == "admin":
                assert response.is_success, (path, scope)
            else:
                assert needed in problem(response, 403)


def test_no_route_with_data_is_left_open(locked):
    paths = locked.http.get("/openapi.json").json()["paths"]
    for path, operations in paths.items():
        for method in operations:
            response = locked.http.request(method, path.format_map({"name": "m", "version": 1}))
            is_probe = path.endswith(("z", "/live", "/health/ready"))
            assert response.status_code == (200 if is_probe else 401), path


def test_keys_reach_neither_logs_nor_metrics(locked):
    locked.http.get("/v1/models", headers=bearer("a-wrong-key"))
    metrics = locked.http.get("/metrics", headers={"X-API-Key": KEYS["predict"]})
    assert "isocal_requests_total" in metrics.text
    assert any(entry.get("status") == 401 for entry in locked.log_entries)
    for key in (*KEYS.values(), "a-wrong-key"):
        assert key not in locked.log + metrics.text


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Origin": "https://ads.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Host": "rebound.example", "Origin": "http://rebound.example"}, 403),
        ({"Host": "127.0.0.1.rebound.example"}, 403),
        ({"Content-Type": "text/plain"}, 415),
        ({"Content-Type": "application/x-www-form-urlencoded"}, 415),
        ({"Content-Type": "multipart/form-data; boundary=application/json"}, 415),
    ],
)
def test_with_no_key_another_sites_page_cannot_write(service, model, headers, status):
    problem(model.request("POST", "/observations", json=clicks(1), headers=headers), status)
    problem(model.request("PUT", json={}, headers=headers), status)
    problem(service.http.post("/v1/solve/isotonic", json={"y": []}, headers=headers), status)
    problem(model.request("GET"), 404)


def test_with_no_key_the_services_own_page_can_write(service, model_name):
    headers = {"Host": "localhost:8123", "Origin": "http://localhost:8123"}
    assert Model(service, model_name).request("PUT", json={}, headers=headers).status_code == 201
