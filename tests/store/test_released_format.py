"""Data that a release stored must open in every later one."""

import base64
import pickle

import pytest

from isocal.store.keys import model_key
from tests.api.model import Model
from tests.servers import RedisServer, Service, eventually
from tests.store.released import load_release, restore


@pytest.fixture(scope="module")
def released():
    return load_release(1)


def test_a_store_of_format_1_serves_its_curves_and_goes_on_learning(released, tmp_path):
    with RedisServer(tmp_path / "redis") as redis:
        restore(released, redis.client)
        with Service(tmp_path, redis_url=redis.url, idempotency_ttl=10**10) as service:
            http = service.http
            for asked in released["predictions"]:
                reply = http.post(f"/v1/models/{asked['model']}/predict", json=asked["body"])
                assert reply.json()["predictions"] == pytest.approx(asked["answer"], rel=1e-9)

            assert {status["name"] for status in http.get("/v1/models").json()["models"]} == set(
                released["observations"]
            )
            for name, count in released["observations"].items():
                path, batch = f"/v1/models/{name}", released["last_batch"]
                eventually(lambda path=path: http.get(path).json()["pending_batches"] == 0)
                for key, duplicate in (("last", True), ("new", False)):
                    reply = http.post(
                        f"{path}/observations?wait=true",
                        json=batch,
                        headers={"Idempotency-Key": key},
                    )
                    assert (reply.status_code, reply.json()["duplicate"]) == (200, duplicate)
                total = count + len(batch["scores"])
                status = http.get(path).json()
                assert (status["observations"], status["error"]) == (total, None)
                assert status["solver"]["warm_started"]
                assert http.get(f"{path}/quality").json()["raw"]["weight"] == total


def test_a_calibrator_pickled_in_format_1_predicts_the_same(released):
    stored = released["calibrator"]
    calibrator = pickle.loads(base64.b64decode(stored["pickle"]))
    assert calibrator.predict(stored["scores"], segments="a") == pytest.approx(stored["answer"])
    calibrator.partial_fit(**released["last_batch"])


@pytest.mark.parametrize("format_version", [2, 3])
def test_a_store_serves_learns_and_rewinds(tmp_path, format_version):
    release = load_release(format_version)
    with RedisServer(tmp_path / "redis") as redis:
        restore(release, redis.client)
        with Service(tmp_path, redis_url=redis.url, idempotency_ttl=10**10) as service:
            for asked in release["predictions"]:
                predicted = Model(service, asked["model"]).predict(**asked["body"])
                assert predicted == pytest.approx(asked["answer"], rel=1e-9)

            for name, count in release["observations"].items():
                model, batch = Model(service, name), release["last_batch"]
                assert model.observe(**batch, key="last")["duplicate"]
                assert not model.observe(**batch, key="rewound")["duplicate"]
                status = model.status()
                assert (status["observations"], status["error"]) == (
                    count + len(batch["scores"]),
                    None,
                )
                assert (status["segments"], status["field_values"]) == (2, {"campaign": 3})
                assert (status["health"]["held"] > 0) == (name == "auto")
                assert (status["delay"] is not None) == (name == "late")

                undo = release["undo"][name]
                model.ok("POST", "/rewind", json={"version": undo})
                for asked in release["predictions"]:
                    if (asked["model"], asked["body"]["version"]) == (name, undo):
                        predicted = model.predict(**asked["body"] | {"version": None})
                        assert predicted == pytest.approx(asked["answer"], rel=1e-9)
                assert model.ok("POST", "/held/accept")["health"]["state"] != "holding"

            if heir := release.get("heir"):
                model = Model(service, heir["name"])
                model.observe(**release["last_batch"])
                status = model.status()
                assert (status["error"], status["field_values"]) == (None, {"campaign": 3})
                assert status["delay"]["median_seconds"] == pytest.approx(heir["median"], rel=0.1)


def test_a_pin_of_format_2_outlasts_the_upgrade(tmp_path):
    release = load_release(2)
    undo = release["undo"]["late"]
    with RedisServer(tmp_path / "redis") as redis:
        restore(release, redis.client)
        redis.client.hset(model_key("late", "meta"), "pinned", undo)
        with Service(tmp_path, redis_url=redis.url, keep_versions=1) as service:
            model = Model(service, "late")
            for _ in range(3):
                model.observe(**release["last_batch"])
            pinned = [
                asked
                for asked in release["predictions"]
                if (asked["model"], asked["body"]["version"]) == ("late", undo)
            ]
            assert pinned
            for asked in pinned:
                predicted = model.predict(**asked["body"] | {"version": None})
                assert predicted == pytest.approx(asked["answer"], rel=1e-9)


@pytest.mark.parametrize("format_version", [2, 3])
def test_a_pickled_calibrator_predicts_the_same(format_version):
    release = load_release(format_version)
    stored = release["calibrator"]
    calibrator = pickle.loads(base64.b64decode(stored["pickle"]))
    assert calibrator.predict(**stored["question"]) == pytest.approx(stored["answer"], rel=1e-9)
    assert calibrator.partial_fit(**release["last_batch"]).status()["delay"]
