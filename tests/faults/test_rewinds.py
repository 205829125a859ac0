"""Rewinds across replicas, and through lost replies and kills."""

from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from isocal.store.keys import model_key
from tests.api.model import problem
from tests.faults.proxy import CLAIM, PUBLISH
from tests.faults.traffic import assert_exact, learn, post, trap_refit

REWIND = b'"undo_seconds":'


def rewind(model, version=1, key="undo-the-bad-hour"):
    return model.request(
        "POST", "/rewind", json={"version": version}, headers={"Idempotency-Key": key}
    )


def test_a_rewind_whose_reply_is_lost_reaches_every_replica_once(replicas, models):
    learn(models[0], 1)
    trap = replicas[0].proxy.drop_reply(REWIND)
    assert rewind(models[0]).json()["version"] == 3
    assert trap.answered.is_set()
    assert_exact(models, [0])
    assert learn(models[1], 0, 1) == [True, False]
    assert_exact(models, [0, 1])


def test_the_first_copy_of_a_resent_rewind_arrives_after_later_batches(replicas, models):
    learn(models[0], 1)
    first_copy = replicas[0].proxy.strand(REWIND)
    assert rewind(models[0]).is_success
    learn(models[0], 2)
    first_copy.release()
    assert_exact(models, [0, 2])


def test_a_stalled_refit_cannot_bring_back_what_was_rewound(replicas, models):
    stalled = trap_refit(replicas, models[0], PUBLISH, 1)
    undo = rewind(models[1]).json()["undo_version"]
    stalled.release()
    learn(models[0], 2)
    assert_exact(models, [0, 2])
    rewind(models[1], undo, "again")
    assert_exact(models, [0, 1])


def test_a_rewind_mends_a_model_whose_refits_fail(replicas, models, redis):
    refits = [service.proxy.hold(CLAIM) for service in replicas]
    post(models[0], 1)
    redis.client.lset(model_key(models[0].name, "deltas"), 0, b"junk")
    for refit in refits:
        refit.released.set()
    assert "corrupt" in problem(models[0].request("POST", "/checkpoints"), 409)
    assert rewind(models[0]).json()["discarded_batches"] == 1
    assert learn(models[0], 1) == [False]
    assert_exact(models, [0, 1])


def test_a_replica_killed_during_a_rewind_leaves_the_old_state_or_the_new(replicas, models):
    learn(models[0], 1)
    trap = replicas[0].proxy.hold(REWIND)
    with ThreadPoolExecutor() as threads:
        request = threads.submit(rewind, models[0])
        trap.wait()
        replicas[0].kill()
        with pytest.raises(httpx.TransportError):
            request.result()
    assert_exact(models[1:], [0, 1])
    trap.release()
    assert_exact(models[1:], [0])
    learn(models[1], 2)
    assert rewind(models[1]).json()["version"] == 3
    assert_exact(models[1:], [0, 2])
