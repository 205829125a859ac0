import asyncio
import re
from importlib.resources import files

import pytest

from isocal.calibration.config import ModelConfig
from isocal.errors import DamagedRecordError
from isocal.settings import Settings
from isocal.store.backlog import Portion, read_deltas
from isocal.store.changes import read_due
from isocal.store.checkpoints import write_checkpoint
from isocal.store.curves import load_snapshot
from isocal.store.deltas import Appender
from isocal.store.keys import OVERALL, model_key
from isocal.store.models import delete_model, read_meta, write_config
from isocal.store.refits import claim_refit, report_failure
from isocal.store.states import SupersededError, load_state
from isocal.store.versions import Summary, expired_versions
from tests.store.support import (
    SETTINGS,
    append,
    batch,
    claimed_values,
    curves_of,
    publish_parts,
    refit,
    rewind,
    values,
)

pytestmark = pytest.mark.anyio


async def test_publishing_drops_only_the_deltas_that_were_claimed(link):
    await append(link, 1)
    claim = await claim_refit(link, "m", "a", 5)
    await append(link, 2)
    assert await publish_parts(link, claim) == "more"
    assert await read_due(link) == ["m"]

    claim = await claim_refit(link, "m", "a", 5)
    assert await claimed_values(link, claim) == [2]
    assert await publish_parts(link, claim) == "done"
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
    assert await publish_parts(link, quick) == "done"
    await append(link)
    with pytest.raises(SupersededError):
        await publish_parts(link, slow)
    assert not await report_failure(link, "m", "a", "late")
    meta = await read_meta(link, "m")
    assert (meta.version, meta.folded, meta.error) == (1, 1, "")


async def test_a_refit_cannot_publish_into_a_model_that_was_made_again(link):
    await append(link)
    claim = await claim_refit(link, "m", "a", 5)
    await delete_model(link, "m")
    await write_config(link, "m", ModelConfig(), replaces=None)
    await append(link)
    with pytest.raises(SupersededError):
        await publish_parts(link, claim)


async def test_a_resent_call_counts_once_without_a_key(link):
    appender = Appender(link, Settings())
    appender._calls = iter([1, 1, 2])
    assert [await append(link, appender=appender) for _ in range(3)] == ["stored"] * 3
    assert (await read_meta(link, "m")).observations == 2


async def test_a_full_backlog_refuses_batches_until_it_is_folded(link):
    assert await append(link, max_backlog_bytes=1) == "stored"
    assert await append(link, max_backlog_bytes=1) == "backlog"
    await publish_parts(link, await claim_refit(link, "m", "a", 5))
    assert await append(link, max_backlog_bytes=1) == "stored"


async def test_a_key_of_the_wrong_type_stops_a_script_before_it_writes(link, server):
    server.client.set(model_key("m", "receipt_times"), "junk")
    with pytest.raises(DamagedRecordError, match="receipt_times is corrupt"):
        await append(link, key="k")
    assert not server.client.exists(model_key("m", "deltas"))


async def test_only_changed_parts_are_loaded_over_a_true_ancestor(link):
    await refit(link, {OVERALL: 1, "a": 1, "b": 1, "c": 1})
    await refit(link, {OVERALL: 2, "b": 2, "c": None})
    first = await load_snapshot(link, "m", version=1)
    changes = (await load_snapshot(link, "m", held=(1, first.token))).curves
    assert values(changes) == {OVERALL: 2, "b": 2, "c": None}
    whole = (await load_snapshot(link, "m", held=(1, "0" * 16))).curves
    assert values(whole) == {OVERALL: 2, "a": 1, "b": 2}


async def test_a_config_is_stored_without_its_defaults(link, server):
    for fields, stored in [
        ({"score_type": "real", "method": "smooth"}, b'{"score_type":"real"}'),
        ({"method": "smooth", "order": 2}, b'{"method":"smooth"}'),
        ({}, b"{}"),
    ]:
        await write_config(link, "m", ModelConfig(**fields), replaces=await read_meta(link, "m"))
        assert server.client.hget(model_key("m", "meta"), "config") == stored
        assert (await read_meta(link, "m")).config == ModelConfig(**fields)


async def test_no_command_has_4000_arguments_however_many_parts_and_batches(link, server):
    server.client.config_set("slowlog-log-slower-than", 0)
    server.client.config_set("slowlog-max-len", 10**6)
    names = [f"segment {number}" for number in range(4500)]
    config_id = (await read_meta(link, "m")).config_id
    batches = [(batch(number, name, [name]), config_id) for number, name in enumerate(names)]
    await Appender(link, SETTINGS).append("m", [*batches, (batch(segments=names), config_id)])
    claim = await claim_refit(link, "m", "a", 5)
    deltas = await read_deltas(link, claim, Portion.whole(claim.meta))
    assert [delta["value"][0] for delta in deltas] == [*range(4500), 0]

    parts = {name: number for number, name in enumerate([OVERALL, *names])}
    await refit(link, parts)
    await refit(link, dict.fromkeys(names) | {OVERALL: 7})
    await rewind(link, 1)
    assert await curves_of(link) == values((await load_state(link, "m"))[1]) == parts

    # The log shows 31 arguments, and then how many more there were.
    logged = b"".join(entry["command"] for entry in server.client.slowlog_get(-1))
    assert 1000 < 31 + max(map(int, re.findall(rb"\((\d+) more arguments", logged))) < 4000


async def test_counters_pass_a_hundred_million(link, server):
    """Redis 7.2.0 to 7.2.4 turn that Lua number into 1e+8, so none may reach Redis as a number."""
    lua = files("isocal.store") / "lua"
    sources = [
        file.read_text() for file in [*lua.iterdir(), *(lua / "lib").iterdir()] if file.is_file()
    ]
    assert sum(source.count("redis.call") for source in sources) == 1

    start = 10**8 - 1
    server.client.hset(model_key("m", "meta"), mapping={"appended": start, "folded": start})
    await append(link, key="k")
    server.client.hset(model_key("m", "meta"), "version", start)
    await publish_parts(link, await claim_refit(link, "m", "a", 5), {OVERALL: 1})
    assert await write_checkpoint(link, "m", 60, SETTINGS) == 10**8
    await refit(link, {OVERALL: 2})
    assert (await rewind(link, 10**8)).version == 10**8 + 2
    assert await curves_of(link) == {OVERALL: 1}
    assert await append(link, key="k") == "duplicate"


def test_a_busy_model_keeps_some_versions_for_a_day():
    kept = {}
    for version in range(1, 10_000):
        for expired in expired_versions(kept, keep=4):
            del kept[expired]
        kept[version] = Summary(token="", created_at=15 * version, observations=0, method="auto")
    hours = sorted({summary.created_at // 3600 for summary in kept.values()})
    assert hours == list(range(18, 42))
    assert {9996, 9997, 9998, 9999} <= kept.keys()
    assert len(kept) <= 4 + 5 + 6 + 24
