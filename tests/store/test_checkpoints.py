import random

import pytest

from isocal.errors import ConflictError, RefusedError
from isocal.store.checkpoints import automatic_lifetimes, read_checkpoints, write_checkpoint
from isocal.store.curves import load_snapshot
from isocal.store.encoding import encode
from isocal.store.keys import OVERALL, model_key
from isocal.store.models import delete_model, read_meta
from isocal.store.refits import claim_refit
from isocal.store.segments import read_segments
from isocal.store.states import SupersededError, load_state
from isocal.store.versions import read_versions, write_pin
from tests.store.support import (
    SETTINGS,
    append,
    claimed_values,
    curves_of,
    publish_parts,
    record,
    refit,
    rewind,
    values,
)

pytestmark = pytest.mark.anyio

PART_BYTES = len(encode(record(0)))
HOUR, DAY = 3600, 86400


def without_removed(parts):
    return {name: value for name, value in parts.items() if value is not None}


@pytest.mark.parametrize("seed", range(3))
async def test_kept_versions_stay_whole_and_the_rest_leave_nothing_behind(link, server, seed):
    """`history` has each version's parts, and `writers` the version that stored each of them."""
    rng, room = random.Random(seed), {"max_checkpoint_bytes": 14 * PART_BYTES}
    history, writers, held, state, pinned = {0: {}}, {0: {}}, None, None, None
    for version in range(1, 120):
        checkpoints = await read_checkpoints(link, "m")
        if checkpoints and rng.random() < 0.15:
            source, pinned = rng.choice(sorted(checkpoints)), None
            assert (await rewind(link, source, **room)).undo_version == version - 1
            assert version - 1 in await read_checkpoints(link, "m")
            history[version], present = history[source], writers[version - 1]
            writers[version] = {
                name: writer if present.get(name) == writer else version
                for name, writer in writers[source].items()
            }
        else:
            names = rng.sample(["a", "b", "1:a", "\x1fc", ":"], rng.randint(0, 2))
            changed = {name: rng.choice([version, version, None]) for name in names}
            changed[OVERALL] = version
            await refit(link, changed, **room)
            history[version] = without_removed(history[version - 1] | changed)
            writers[version] = without_removed(writers[version - 1] | changed)
        if rng.random() < 0.2:
            await write_checkpoint(link, "m", rng.randint(100, 1000), SETTINGS)

        kept, checkpoints = await read_versions(link, "m"), await read_checkpoints(link, "m")
        assert {version, pinned or version, *checkpoints} <= kept.keys()
        for number in kept:
            assert await curves_of(link, number) == history[number]
        for shelf, numbers in (("curves", kept), ("state_parts", [version, *checkpoints])):
            needed = {f"{v}:{name}".encode() for n in numbers for name, v in writers[n].items()}
            assert set(server.client.hkeys(model_key("m", shelf))) == needed
        spent = (await read_meta(link, "m")).checkpoint_bytes
        assert spent == PART_BYTES * (len(needed) - len(writers[version])) <= 14 * PART_BYTES

        if rng.random() < 0.2:
            pinned = rng.choice([None, *kept])
            await write_pin(link, "m", pinned)
        if rng.random() < 0.3:
            snapshot = await load_snapshot(link, "m", held=held)
            assert snapshot.version == (pinned or version)
            base = history[held[0]] if snapshot.incremental else {}
            assert without_removed(base | values(snapshot.curves)) == history[snapshot.version]
            held = snapshot.version, snapshot.token
            _, state = await load_state(link, "m", state)
            assert values(state) == history[version]

    await delete_model(link, "m")
    assert server.client.keys() == []


async def test_a_reader_that_is_far_behind_loses_a_part_that_was_removed(link):
    await refit(link, {OVERALL: 1, "a": 1})
    _, first = await load_state(link, "m")
    await refit(link, {OVERALL: 2, "a": None})
    for version in range(3, 70):
        await refit(link, {OVERALL: version})
        assert values((await load_state(link, "m", first))[1]) == {OVERALL: version}


async def test_checkpoints_that_would_expire_soonest_make_room_first(link):
    settings = SETTINGS.model_copy(update={"max_checkpoint_bytes": 3 * PART_BYTES})
    for seconds in (1, 300, 100, 200):
        await refit(link)
        await write_checkpoint(link, "m", seconds, settings)
    await refit(link, max_checkpoint_bytes=3 * PART_BYTES)
    assert (await read_checkpoints(link, "m")).keys() == {1, 2, 4}
    with pytest.raises(ConflictError, match="3 is not a checkpoint"):
        await rewind(link, 3)

    await refit(link, dict.fromkeys([OVERALL, *"abc"], 1))
    with pytest.raises(RefusedError, match="--max-checkpoint-bytes"):
        await write_checkpoint(link, "m", 1, settings)


async def test_a_refit_from_before_a_rewind_cannot_publish_and_its_batch_is_kept(link):
    await append(link, segments=["a"])
    await refit(link, {OVERALL: 1, "a": 1})
    await append(link, segments=["b", "c"])
    await refit(link, {OVERALL: 2, "b": 2, "c": 2})
    await append(link, 7, segments=["c"])
    claim = await claim_refit(link, "m", "slow", 60)
    await rewind(link, 1)
    with pytest.raises(SupersededError):
        await publish_parts(link, claim)

    claim = await claim_refit(link, "m", "other", 60)
    assert await claimed_values(link, claim) == [7]
    assert (claim.meta.observations, claim.meta.segments) == (2, 2)
    assert [segment.name for segment in await read_segments(link, "m", 60)] == ["a", "c"]


async def test_batches_that_could_not_be_folded_are_discarded_and_can_be_sent_again(link):
    await refit(link)
    await append(link, key="k", segments=["a"])
    rewound = await rewind(link, 1, through=2)
    assert rewound.discarded_batches == 1
    await rewind(link, rewound.undo_version)
    meta = await read_meta(link, "m")
    assert (meta.observations, meta.segments, meta.pending_bytes) == (1, 0, 0)
    assert await claim_refit(link, "m", "a", 5) is None
    assert await append(link, key="k") == "stored"


async def test_a_rewind_takes_effect_once_for_its_key(link):
    await refit(link, {OVERALL: 1})
    await refit(link, {OVERALL: 2})
    first = await rewind(link, 1, key="k")
    await refit(link, {OVERALL: 4})
    assert await rewind(link, 1, key="k") == first
    with pytest.raises(RefusedError, match="another rewind"):
        await rewind(link, 2, key="k")
    assert await curves_of(link) == {OVERALL: 4}


def checkpoint_ages(times):
    """The ages, at the last of `times`, of the checkpoints among versions published at those."""
    expiries, previous = {}, None
    for now in times:
        lifetimes = automatic_lifetimes(previous, now, HOUR, has_checkpoint=bool(expiries))
        for version, seconds in zip((previous, now), lifetimes, strict=True):
            if seconds:
                expiries[version] = max(expiries.get(version, 0), now + seconds)
        expiries, previous = {v: end for v, end in expiries.items() if end >= now}, now
    return sorted(now - version for version in expiries)


def test_a_busy_model_has_a_checkpoint_for_each_hour_of_a_day_and_each_day_of_a_week():
    ages = checkpoint_ages(range(0, 20 * DAY + 1800, 300))
    assert [age // HOUR for age in ages] == [*range(24), *range(24, 8 * 24, 24)]


def test_the_state_before_a_quiet_spell_is_kept():
    assert checkpoint_ages([0, 60, 120, 5 * HOUR, 5 * HOUR + 60]) == [
        60,
        5 * HOUR - 60,
        5 * HOUR + 60,
    ]
