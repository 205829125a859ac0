"""Records that are corrupt or from a newer release, and refits that fail."""

import signal

import numpy as np
import pytest

from isocal.store.encoding import decode, encode
from isocal.store.keys import OVERALL, model_key, shard_key, shard_of
from tests.api.model import EXACT, Model, problem
from tests.faults.processes import refit_workers, wait_until_gone
from tests.faults.proxy import CLAIM, READ_STATES
from tests.faults.traffic import (
    ROWS,
    assert_exact,
    clean_run,
    exact_model,
    learn,
    post,
    serves,
    trap_refit,
)
from tests.servers import eventually


def flip_a_bit(stored):
    return stored[:-9] + bytes([stored[-9] ^ 1]) + stored[-8:]


def raise_the_format(stored):
    return stored[:6] + b"\x04\x00" + stored[8:]


def unfit_for_a_solver(stored):
    """A record with a good checksum, which only the maths can find fault with."""
    return encode({name: np.ones(1, array.dtype) for name, array in decode(stored).items()})


DAMAGES = [(flip_a_bit, "corrupt"), (raise_the_format, "upgrade isocal")]


def assert_reported_and_contained(replicas, model, words):
    assert words in eventually(lambda: model.status()["error"])
    listed = model.http.get("/v1/models", params={"limit": 1000}).json()["models"]
    assert words in next(entry["error"] for entry in listed if entry["name"] == model.name)
    assert f'isocal_model_failing{{model="{model.name}"}} 1.0' in model.http.get("/metrics").text
    assert serves(model, clean_run([0]))
    assert_exact([exact_model(replicas[0], f"{model.name}-neighbour", 5)], [5])


def logged(replicas, model):
    entries = [entry for service in replicas for entry in service.log_entries]
    return [e["reason"] for e in entries if e["level"] == "error" and e.get("model") == model.name]


@pytest.mark.parametrize(("damage", "words"), [*DAMAGES, (unfit_for_a_solver, "the refit failed")])
def test_a_damaged_state_stops_refits_and_loses_nothing(replicas, models, redis, damage, words):
    model, key = models[0], model_key(models[0].name, "state_parts")
    field = f"1:{OVERALL}"
    good = redis.client.hget(key, field)
    redis.client.hset(key, field, damage(good))
    workers = [worker for service in replicas for worker in refit_workers(service)]
    for worker in workers:  # One of them has a good copy in memory.
        worker.kill()
    wait_until_gone(workers)

    assert post(model, 1, wait=True).status_code == 202
    assert_reported_and_contained(replicas, model, words)
    assert words in eventually(lambda: logged(replicas, model))[0]
    assert redis.client.hget(key, field) == damage(good)

    redis.client.hset(key, field, good)
    post(model, 2, wait=True)
    assert_exact(models, [0, 1, 2])


@pytest.mark.parametrize(("damage", "words"), DAMAGES)
def test_a_damaged_delta_stops_refits_and_loses_nothing(replicas, models, redis, damage, words):
    model, key = models[0], model_key(models[0].name, "deltas")
    refits = [service.proxy.hold(CLAIM) for service in replicas]
    post(model, 1)
    good = redis.client.lindex(key, 0)
    redis.client.lset(key, 0, damage(good))
    for refit in refits:
        refit.released.set()

    assert_reported_and_contained(replicas, model, words)
    assert redis.client.lrange(key, 0, -1) == [damage(good)]

    redis.client.lset(key, 0, good)
    post(model, 2, wait=True)
    assert_exact(models, [0, 1, 2])


@pytest.mark.parametrize(
    ("field", "value", "words"),
    [
        ("format", "4", "upgrade isocal"),
        ("appended", "many", "appended is corrupt"),
        ("config", '{"method": "from-the-future"}', "from a newer release"),
    ],
)
def test_damaged_meta_is_left_alone_until_deleted(replicas, models, redis, field, value, words):
    model, key = models[0], model_key(models[0].name, "meta")
    redis.client.hset(key, field, value)
    stored = redis.client.hgetall(key)

    assert words in problem(model.request("PUT", json={"method": "trend"}), 500)
    if field != "config":  # Only Python reads the config, and this replica has a good copy.
        assert words in problem(post(model, 1), 500)
        assert words in problem(model.request("PUT", "/pin", json={"version": 1}), 500)
    assert_reported_and_contained(replicas, model, words)
    assert redis.client.hgetall(key) == stored

    model.ok("DELETE")
    assert model.request("PUT", json=EXACT).status_code == 201


@pytest.mark.parametrize(("damage", "words"), DAMAGES)
def test_a_damaged_curve_is_not_served(replicas, redis, model_name, damage, words):
    holder, newcomer = exact_model(replicas[0], model_name, 0), Model(replicas[1], model_name)
    key, field = model_key(model_name, "curves"), f"1:{OVERALL}"
    damaged = damage(redis.client.hget(key, field))
    redis.client.hset(key, field, damaged)

    assert serves(holder, clean_run([0]))
    assert words in problem(newcomer.request("POST", "/predict", json={"scores": [0.1]}), 500)
    assert words in newcomer.status()["error"]
    assert words in logged(replicas, newcomer)[0]

    learn(newcomer, 1)
    assert_exact([holder, newcomer], [0, 1])
    assert redis.client.hget(key, field) == damaged


def reach_the_time_limit(service):
    """The limit is an alarm, which this brings forward."""
    (worker,) = refit_workers(service)
    worker.send_signal(signal.SIGALRM)
    wait_until_gone([worker])


def test_a_refit_past_its_time_limit_keeps_the_last_curve(replicas, models):
    rival = replicas[1].proxy.hold(CLAIM)
    trap_refit(replicas, models[0], READ_STATES, 1)
    retry = replicas[0].proxy.hold(CLAIM)
    reach_the_time_limit(replicas[0])
    assert "time limit" in eventually(lambda: models[0].status()["error"])
    assert all(serves(model, clean_run([0])) for model in models)
    rival.released.set()
    retry.released.set()
    assert_exact(models, [0, 1])


def test_a_backlog_that_outlasts_the_time_limit_drains_in_smaller_refits(replicas, models):
    model, proxy = models[0], replicas[0].proxy
    replicas[1].proxy.hold(CLAIM)
    claim, reading = proxy.hold(CLAIM), proxy.hold(READ_STATES)
    for seed in range(1, 9):
        assert post(model, seed).status_code == 202
    claim.released.set()
    reading.wait()
    reach_the_time_limit(replicas[0])

    # A caller's wait outlasts the failure, since that gave up on no batch.
    assert post(model, 8, wait=True).json()["version"] == 5
    assert_exact(models, range(9))
    fitted_to = [version["observations"] for version in model.ok("GET", "/versions")["versions"]]
    assert sorted(fitted_to) == [ROWS * batches for batches in (1, 2, 4, 8, 9)]


def test_a_late_failure_does_not_mark_a_model_that_another_replica_has_refitted(replicas, models):
    trap_refit(replicas, models[0], READ_STATES, 1)
    assert_exact(models, [0, 1])
    report = replicas[0].proxy.hold(b"time limit")
    reach_the_time_limit(replicas[0])
    report.wait()
    report.release()
    assert models[0].status()["error"] is None


def test_polling_outlives_an_unexpected_error(replicas, models, redis):
    due = shard_key(shard_of(models[0].name), "due")
    redis.client.sadd(due, b"\xff")
    eventually(lambda: "Could not follow the store" in replicas[1].log)
    redis.client.srem(due, b"\xff")
    replicas[1].proxy.loses_announcements = True
    learn(models[0], 1)
    assert_exact(models, [0, 1])
