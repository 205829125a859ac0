"""Redis is down, hung or full."""

import shutil
import signal
from contextlib import contextmanager

import pytest

from tests.api.model import EXACT, Model, problem
from tests.faults.conftest import QUICK
from tests.faults.processes import freeze_mid_refit, hung
from tests.faults.traffic import (
    Traffic,
    assert_exact,
    batch,
    clean_run,
    exact_model,
    learn,
    post,
    serves,
)
from tests.servers import RedisServer, Service, eventually

PASSWORD = "hunter2-never-shown"


@pytest.fixture(scope="module")
def redis(tmp_path_factory):
    folder, binary = tmp_path_factory.mktemp("redis"), shutil.which("redis-server")
    with RedisServer(folder, binary=binary, requirepass=PASSWORD) as server:
        yield server


@pytest.fixture(scope="module")
def service(redis, tmp_path_factory):
    url = redis.url.replace("//", f"//:{PASSWORD}@")
    folder = tmp_path_factory.mktemp("outages")
    with Service(folder, redis_url=url, redis_timeout=1, log_level="debug", **QUICK) as running:
        yield running


@pytest.fixture(autouse=True)
def _thawed(service):
    """A test that fails with a worker frozen must not take the later tests with it."""
    yield
    service.signal_all(signal.SIGCONT)


@contextmanager
def down(redis):
    redis.kill()
    try:
        yield
    finally:
        redis.start()


@contextmanager
def full(redis):
    redis.client.config_set("maxmemory", 1)
    try:
        yield
    finally:
        redis.client.config_set("maxmemory", 0)


def store_state(service):
    response = service.http.get("/readyz")
    assert response.status_code == 200, "a load balancer would drop a replica that can predict"
    return response.json()["store"]


@pytest.mark.parametrize("outage", [down, hung, full])
def test_predictions_go_on_and_writes_wait(service, redis, outage, model_name):
    quiet = exact_model(service, f"{model_name}-quiet", 0)
    with Traffic([service], model_name) as traffic:
        (worker,) = freeze_mid_refit(service, redis.client, model_name)
        with outage(redis):
            worker.resume()
            traffic.stall()
            refusal = post(quiet, 1)
            assert ("is full" if outage is full else "is not available") in problem(refusal, 503)
            assert refusal.headers["Retry-After"] == "1"
            eventually(lambda: store_state(service) == ("up" if outage is full else "down"))
            assert serves(quiet, clean_run([0]))
            metrics = service.http.get("/metrics").text
            assert f"isocal_store_up {float(outage is full)}" in metrics
    eventually(lambda: store_state(service) == "up")
    learn(quiet, 1)
    assert_exact([quiet], [0, 1])
    assert PASSWORD not in service.log + metrics + refusal.text
    assert not [entry for entry in service.log_entries if "exception" in entry]


def test_a_full_store_still_folds_its_backlog_and_deletes_models(service, redis, model_name):
    model = exact_model(service, model_name, 0)
    with Traffic([service], f"{model_name}-busy") as traffic:
        (worker,) = freeze_mid_refit(service, redis.client, traffic.name)
        assert post(model, 1).status_code == 202
        with full(redis):
            worker.resume()
            assert_exact([model], [0, 1])
            problem(Model(service, "another").request("PUT", json=EXACT), 503)
            model.ok("DELETE")


def test_a_full_store_takes_commands_rewinds_and_configs(service, redis, model_name):
    model = exact_model(service, model_name, 0)
    model.observe(**batch(1), segments="gone")
    with full(redis):
        model.ok("DELETE", "/segments", params={"segment": "gone"})
        assert model.ok("GET", "/segments") == {"segments": []}
        version = model.status()["version"]
        assert model.ok("POST", "/held/accept")["version"] == version + 1
        assert model.configure(**EXACT | {"method": "smooth"})["version"] == version + 2
        model.ok("POST", "/rewind", json={"version": 1})
        assert_exact([model], [0])
        assert post(model, 2).json()["code"] == "store_full"


def test_a_changed_password_is_an_outage_and_is_never_shown(service, redis, model_name):
    model = exact_model(service, model_name, 0)
    redis.client.config_set("requirepass", "another")
    try:
        redis.client.client_kill_filter(_type="normal", skipme=True)
        detail = problem(post(model, 1), 503)
        eventually(lambda: store_state(service) == "down")
        assert serves(model, clean_run([0]))
    finally:
        redis.client.config_set("requirepass", PASSWORD)
    assert "AuthenticationError" in detail
    assert PASSWORD not in service.log + detail
    learn(model, 1)
    assert_exact([model], [0, 1])


@pytest.mark.parametrize(
    ("fault", "remedy", "cause"),
    [
        ("CONFIG SET min-replicas-to-write 1", "CONFIG SET min-replicas-to-write 0", "NOREPLICAS"),
        ("ACL SETUSER default -eval -evalsha", "ACL SETUSER default +@all", "no permissions"),
    ],
)
def test_a_lasting_refusal_is_quoted_and_logged(service, redis, model_name, fault, remedy, cause):
    model = exact_model(service, model_name, 0)
    redis.client.execute_command(*fault.split())
    try:
        refusal = post(model, 1)
        eventually(lambda: cause in service.http.get("/readyz").json().get("detail", ""))
        assert store_state(service) == "down"
        assert "isocal_store_up 0" in service.http.get("/metrics").text
    finally:
        redis.client.execute_command(*remedy.split())
    assert cause in problem(refusal, 503)
    assert refusal.json()["code"] == "store_refused"
    assert cause in service.log
    eventually(lambda: store_state(service) == "up")
    assert learn(model, 1) == [False]
