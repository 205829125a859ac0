"""`--workers 2` on the embedded store. Each request opens a new connection, to either worker."""

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.api.model import clicks, problem
from tests.servers import Service, eventually


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("workers"), workers=2, poll_seconds=60) as running:
        running.http.headers["Connection"] = "close"
        eventually(lambda: len(running.children("isocal.engine.pool.worker")) == 2)
        yield running


def served_versions(model):
    return {model.ok("POST", "/predict", json={"scores": [0.1]})["version"] for _ in range(12)}


def test_every_worker_serves_what_one_has_answered_even_if_announcements_are_lost(service, model):
    redis = service.redis()
    redis.execute_command("ACL SETUSER default -subscribe")
    redis.client_kill_filter(_type="pubsub")
    try:
        for seed in range(3):
            version = model.observe(**clicks(50, seed))["version"]
            assert served_versions(model) == {version}
        model.ok("PUT", "/pin", json={"version": 1})
        assert served_versions(model) == {1}
        model.ok("DELETE", "/pin")
        assert served_versions(model) == {version}
        model.ok("DELETE")
        for _ in range(12):
            problem(model.request("POST", "/predict", json={"scores": [0.1]}), 404)
    finally:
        redis.execute_command("ACL SETUSER default +subscribe")


def test_metrics_add_up_across_workers(service, model):
    def read(name, **labels):
        families = text_string_to_metric_families(service.http.get("/metrics").text)
        samples = [sample for family in families for sample in family.samples]
        return sum(
            s.value for s in samples if s.name == name and labels.items() <= s.labels.items()
        )

    route = {"route": "/v1/models/{name}/predict"}
    counters = [
        ("isocal_requests_total", route | {"status": "200"}, 40),
        ("isocal_request_seconds_count", route, 40),
        ("isocal_requests_total", {"route": "/v1/models/{name}/observations"}, 2),
        ("isocal_predictions_total", {}, 80),
        ("isocal_observations_total", {}, 4000),
        ("isocal_refit_seconds_count", {}, 2),
        ("isocal_refit_iterations_count", {}, 2),
    ]
    before = [read(name, **labels) for name, labels, _ in counters]
    for seed in range(2):
        model.observe(**clicks(2000, seed))
    for _ in range(40):
        model.predict([0.1, 0.2])

    for (name, labels, added), start in zip(counters, before, strict=True):
        assert read(name, **labels) - start == added, name
    assert read("isocal_store_up") == 1
    assert read("isocal_model_observations", model=model.name) == 4000
    assert read("isocal_model_backlog_batches", model=model.name) == 0
    assert read("isocal_model_curve_age_seconds", model=model.name) > 0
    assert 0.4 < read("isocal_model_predicted_over_observed", model=model.name) < 1.2


def test_a_callers_text_never_becomes_a_metric_label(service):
    service.http.get("/v1/models/label-bomb")
    service.http.get("/label-bomb")
    assert "label-bomb" not in service.http.get("/metrics").text
