"""`kill -9` in the middle of ingestion and of a refit, on the embedded store."""

import re

import httpx
import psutil
import pytest

from tests.faults.conftest import QUICK
from tests.faults.processes import freeze_mid_refit, refit_workers, wait_until_gone
from tests.faults.traffic import Traffic, assert_exact, exact_model, learn, post
from tests.servers import Service, eventually


@pytest.fixture(scope="module")
def _services(tmp_path_factory):
    variables = {"TMPDIR": str(tmp_path_factory.mktemp("tmp"))}  # A killed service leaves a folder.
    services = {
        workers: Service(
            tmp_path_factory.mktemp("crashes"), workers=workers, variables=variables, **QUICK
        )
        for workers in (1, 2)
    }
    yield services
    for service in services.values():
        service.__exit__()


@pytest.fixture
def service(_services, request):
    workers = getattr(request, "param", 1)
    service = _services[workers].start()
    eventually(lambda: len(refit_workers(service)) == workers, 60)
    return service


def kill_store(service):
    store = psutil.Process(service.redis().info()["process_id"])
    store.kill()


def test_the_store_is_killed_and_comes_back_unaided(service, model_name):
    with Traffic([service], model_name) as traffic:
        workers = freeze_mid_refit(service, service.redis(), model_name)
        kill_store(service)
        for worker in workers:
            worker.resume()
        traffic.stall()
    assert "The embedded store died" in service.log


@pytest.mark.parametrize(
    ("service", "store_too"), [(1, False), (1, True), (2, False)], indirect=["service"]
)
def test_the_service_is_killed_and_starts_again_on_its_folder(service, store_too, model_name):
    with Traffic([service], model_name) as traffic:
        freeze_mid_refit(service, service.redis(), model_name)
        children = service.children()
        if store_too:
            kill_store(service)
        service.kill()
        traffic.stall()
        service.start()
        wait_until_gone(children)


def test_a_killed_pool_worker_is_replaced(service, model_name):
    with Traffic([service], model_name) as traffic:
        (worker,) = freeze_mid_refit(service, service.redis(), model_name)
        worker.kill()
    assert not traffic.failures
    assert len(refit_workers(service)) == 1


@pytest.mark.parametrize("service", [2], indirect=True)
def test_a_killed_http_worker_is_replaced(service, model_name):
    with Traffic([service], model_name):
        workers = freeze_mid_refit(service, service.redis(), model_name)
        for worker in workers:
            worker.parent().kill()
        wait_until_gone(workers)


@pytest.mark.parametrize("service", [2], indirect=True)
def test_a_dead_workers_curves_leave_the_metrics(service, model_name):
    def cached_bytes():
        metrics = service.http.get("/metrics").text
        return sum(map(float, re.findall(r"^isocal_curve_cache_bytes (.*)", metrics, re.MULTILINE)))

    exact_model(service, model_name, 0)
    eventually(cached_bytes)
    for worker in service.children("multiprocessing.spawn"):
        worker.kill()
    eventually(lambda: cached_bytes() == 0, 60, httpx.TransportError)


def test_keys_and_the_partition_outlive_a_crash_of_both(service, model_name):
    model = exact_model(service, model_name, 0)
    assert not model.status()["solver"]["warm_started"]
    kill_store(service)
    service.kill()
    service.start()

    assert post(model, 0).json()["duplicate"]
    other_data = {
        "json": {"scores": [0.5], "labels": [1]},
        "headers": {"Idempotency-Key": "batch-0"},
    }
    assert model.request("POST", "/observations", **other_data).status_code == 422
    learn(model, 1)
    status = model.status()
    assert (status["version"], status["solver"]["warm_started"]) == (2, True)
    assert_exact([model], [0, 1])
