import asyncio
import random

import numpy as np
import pytest

from isocal.calibration.config import ModelConfig
from isocal.errors import DamagedRecordError
from isocal.settings import Settings
from isocal.store.changes import read_due
from isocal.store.curves import load_snapshot
from isocal.store.deltas import Appender, Batch
from isocal.store.encoding import decode, encode
from isocal.store.keys import OVERALL, model_key
from isocal.store.meta import Solver
from isocal.store.models import delete_model, read_meta, write_config
from isocal.store.receipts import Receipt
from isocal.store.refits import Publication, claim_refit, publish, read_deltas, report_failure
from isocal.store.versions import Summary, expired_versions, read_versions, write_pin

pytestmark = pytest.mark.anyio

SOLVER = Solver(algorithm="pdas", warm_started=False, iterations=1, seconds=0)


def record(value):
    return {"value": np.array([value])}


def values(curves):
    return {segment: int(decode(blob)["value"][0]) for segment, blob in curves.items()}


async def append(link, value=0, key=None, appender=None, **settings):
    batch = Batch(encode(record(value)), 1, 0, [], key and Receipt.of(key.encode(), b"%d" % value))
    config_id = (await read_meta(link, "m")).config_id
    appender = appender or Appender(link, Settings(**settings))
    return (await appender.append("m", [(batch, config_id)]))[0].outcome


async def publish_curves(link, claim, curves=None, keep=3):
    records = {segment: record(value) for segment, value in (curves or {OVERALL: 0}).items()}
    return await publish(link, claim, Publication(records, records, 1, SOLVER, None), keep)


async def test_publishing_drops_only_the_deltas_that_were_claimed(link):
    await append(link, 1)
    claim = await claim_refit(link, "m", "a", 5)
    await append(link, 2)
    assert await publish_curves(link, claim) == "more"
    assert await read_due(link) == ["m"]

    claim = await claim_refit(link, "m", "a", 5)
    assert [delta["value"][0] for delta in await read_deltas(link, claim)] == [2]
    assert await publish_curves(link, claim) == "done"
    assert await read_due(link) == []
    assert (await read_meta(link, "m")).pending_bytes == 0


async def test_a_lease_keeps_others_out_but_not_its_holder(link):
    await append(link)
    assert await claim_refit(link, "m", "a", 60)
    assert await claim_refit(link, "m", "b", 60) is None
    assert await claim_refit(link, "m", "a", 60)


async def test_of_two_refits_from_one_version_only_the_first_to_finish_counts(link):
    await append(link)
    slow = await claim_refit(link, "m", "a", 0.001)
    while not (quick := await claim_refit(link, "m", "b", 5)):
        await asyncio.sleep(0.001)
    assert await publish_curves(link, quick) == "done"
    await append(link)
    assert await publish_curves(link, slow) == "superseded"
    assert not await report_failure(link, "m", "a", "late")
    meta = await read_meta(link, "m")
    assert (meta.version, meta.folded, meta.error) == (1, 1, "")


async def test_a_refit_cannot_publish_into_a_model_that_was_made_again(link):
    await append(link)
    claim = await claim_refit(link, "m", "a", 5)
    await delete_model(link, "m")
    await write_config(link, "m", ModelConfig(), replaces=None)
    await append(link)
    assert await publish_curves(link, claim) == "superseded"


async def test_a_resent_call_counts_once_without_a_key(link):
    appender = Appender(link, Settings())
    appender._calls = iter([1, 1, 2])
    assert [await append(link, appender=appender) for _ in range(3)] == ["stored"] * 3
    assert (await read_meta(link, "m")).observations == 2


async def test_the_oldest_idempotency_keys_are_forgotten_past_the_limit(link):
    for number in range(5):
        assert await append(link, key=f"k{number}", max_idempotency_keys=2) == "stored"
    assert await append(link, key="k4", max_idempotency_keys=2) == "duplicate"
    assert await append(link, key="k0", max_idempotency_keys=2) == "stored"


async def test_a_full_backlog_refuses_batches_until_it_is_folded(link):
    assert await append(link, max_backlog_bytes=1) == "stored"
    assert await append(link, max_backlog_bytes=1) == "backlog"
    await publish_curves(link, await claim_refit(link, "m", "a", 5))
    assert await append(link, max_backlog_bytes=1) == "stored"


async def test_a_key_of_the_wrong_type_stops_a_script_before_it_writes(link, server):
    server.client.set(model_key("m", "receipt_times"), "junk")
    with pytest.raises(DamagedRecordError, match="receipt_times is corrupt"):
        await append(link, key="k")
    assert not server.client.exists(model_key("m", "deltas"))


async def test_kept_versions_stay_whole_and_the_rest_leave_nothing_behind(link, server):
    rng = random.Random(0)
    history, held, pinned = {0: {}}, None, None
    for version in range(1, 90):
        changed = dict.fromkeys([OVERALL, *rng.sample("abcd:", rng.randint(0, 2))], version)
        history[version] = history[version - 1] | changed
        await append(link)
        await publish_curves(link, await claim_refit(link, "m", "a", 5), changed)
        kept = await read_versions(link, "m")
        assert {version, pinned or version} <= kept.keys()
        for number in kept:
            assert (
                values((await load_snapshot(link, "m", version=number)).curves) == history[number]
            )
        needed = {f"{v}:{segment}".encode() for n in kept for segment, v in history[n].items()}
        assert set(server.client.hkeys(model_key("m", "curves"))) == needed

        if rng.random() < 0.2:
            pinned = rng.choice([None, *kept])
            await write_pin(link, "m", pinned)
        if rng.random() < 0.5:
            snapshot = await load_snapshot(link, "m", held=held)
            assert snapshot.version == (pinned or version)
            base = history[held[0]] if snapshot.incremental else {}
            assert base | values(snapshot.curves) == history[snapshot.version]
            held = snapshot.version, snapshot.token

    await delete_model(link, "m")
    assert server.client.keys() == []


async def test_only_changed_curves_are_loaded_over_a_true_ancestor(link):
    for curves in ({OVERALL: 1, "a": 1, "b": 1}, {OVERALL: 2, "b": 2}):
        await append(link)
        await publish_curves(link, await claim_refit(link, "m", "a", 5), curves)
    first = await load_snapshot(link, "m", version=1)
    assert (await load_snapshot(link, "m", held=(1, first.token))).curves.keys() == {OVERALL, "b"}
    assert len((await load_snapshot(link, "m", held=(1, "0" * 16))).curves) == 3


def test_a_busy_model_keeps_checkpoints_for_a_day():
    kept = {}
    for version in range(1, 10_000):
        for expired in expired_versions(kept, keep=4):
            del kept[expired]
        kept[version] = Summary(token="", created_at=15 * version, observations=0, method="auto")
    hours = sorted({summary.created_at // 3600 for summary in kept.values()})
    assert hours == list(range(18, 42))
    assert {9996, 9997, 9998, 9999} <= kept.keys()
    assert len(kept) <= 4 + 5 + 6 + 24
