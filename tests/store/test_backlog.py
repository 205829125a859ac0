"""Refits that take only a portion of the backlog."""

import numpy as np
import pytest

from isocal.store.backlog import (
    MOST_BYTES,
    MOST_DELTAS,
    Portion,
    choose_portion,
    next_allowance,
)
from isocal.store.checkpoints import write_checkpoint
from isocal.store.deltas import Appender, Batch
from isocal.store.encoding import encode
from isocal.store.keys import OVERALL, model_key
from isocal.store.models import read_meta
from isocal.store.refits import claim_refit, report_failure
from isocal.store.segments import read_segments
from isocal.store.versions import read_versions
from tests.store.released import load_release, restore
from tests.store.support import SETTINGS, batch, claimed_values, publish_parts, refit, rewind

pytestmark = pytest.mark.anyio


async def append_all(link, batches, name="m"):
    config_id = (await read_meta(link, name)).config_id
    appended = await Appender(link, SETTINGS).append(name, [(each, config_id) for each in batches])
    assert {each.outcome for each in appended} == {"stored"}


async def overrun(link, replica="a", name="m"):
    await claim_refit(link, name, replica, 5)
    assert await report_failure(link, name, replica, "too slow", overran=True)


async def drain(link):
    """The numbers in each refit's deltas."""
    taken = []
    while claim := await claim_refit(link, "m", "a", 5):
        taken.append(await claimed_values(link, claim))
        await publish_parts(link, claim, portion=await choose_portion(link, claim))
    return taken


async def test_a_refit_takes_a_bounded_number_of_deltas(link, server):
    numbers = list(range(MOST_DELTAS + 5))
    await append_all(link, map(batch, numbers))
    assert await drain(link) == [numbers[:-5], numbers[-5:]]
    versions = await read_versions(link, "m")
    assert [versions[number].observations for number in (1, 2)] == [MOST_DELTAS, len(numbers)]
    assert not server.client.exists(model_key("m", "deltas"), model_key("m", "arrivals"))


async def test_a_refit_takes_bounded_bytes_but_at_least_one_delta(link):
    def sized(value, share):
        padding = np.zeros(int(share * MOST_BYTES), np.uint8)
        return Batch(encode({"value": np.array([value]), "padding": padding}), 10, 3, [])

    batches = [sized(*each) for each in enumerate([0.4, 0.4, 0.4, 1.1, 0])]
    await append_all(link, batches)
    await refit(link)
    meta = await read_meta(link, "m")
    assert (meta.folded, meta.folded_observations, meta.pending_cells) == (2, 20, 9)
    assert meta.pending_bytes == sum(len(each.delta) for each in batches[2:])
    assert await drain(link) == [[2], [3], [4]]
    meta = await read_meta(link, "m")
    assert (meta.folded_observations, meta.pending_bytes, meta.pending_cells) == (50, 0, 0)


async def test_after_an_overrun_refits_start_from_one_delta_and_grow(link):
    await append_all(link, map(batch, range(10)))
    await overrun(link)
    meta = await read_meta(link, "m")
    assert (meta.error, meta.failed_through) == ("too slow", 0)
    assert await drain(link) == [[0], [1, 2], [3, 4, 5, 6], [7, 8, 9]]
    assert (await read_meta(link, "m")).error == ""


async def test_only_the_overrun_of_a_single_delta_gives_up_on_the_backlog(link, server):
    await append_all(link, map(batch, range(3)))
    await claim_refit(link, "m", "rival", 5)
    server.client.delete(model_key("m", "lease"))
    await overrun(link)
    assert not await report_failure(link, "m", "rival", "too slow", overran=True)
    assert (await read_meta(link, "m")).failed_through == 0
    await overrun(link)
    assert (await read_meta(link, "m")).failed_through == 3


@pytest.mark.parametrize(
    ("allowance", "taken", "share_of_time_limit", "expected"),
    [(0, 5, 0.9, 0), (8, 8, 0.1, 16), (8, 8, 0.6, 9), (8, 1, 0.1, 8), (1024, 1024, 0.1, 0)],
)
async def test_the_allowance_grows_as_time_permits(
    link, allowance, taken, share_of_time_limit, expected
):
    meta = (await read_meta(link, "m")).model_copy(update={"allowance": allowance})
    assert next_allowance(meta, Portion(taken, 0, 0, 0, 0), share_of_time_limit) == expected


async def test_a_rewind_between_two_portions_keeps_the_batches_that_wait(link):
    await refit(link)
    await append_all(link, [batch(1, segments=["folded"]), batch(2, segments=["waits"])])
    await overrun(link)
    await refit(link, {OVERALL: 1, "folded": 1})
    rewound = await rewind(link, 1)
    assert (await read_meta(link, "m")).observations == 2
    assert [segment.name for segment in await read_segments(link, "m", 60)] == ["waits"]
    assert await drain(link) == [[2]]
    await rewind(link, rewound.undo_version)
    assert (await read_meta(link, "m")).observations == 2
    assert [segment.name for segment in await read_segments(link, "m", 60)] == ["folded"]


@pytest.mark.parametrize("format_version", [1, 2])
async def test_a_backlog_that_a_release_left_is_taken_in_portions(link, server, format_version):
    restore(load_release(format_version), server.client)
    await write_checkpoint(link, "exact", 60, SETTINGS)
    before, key = await read_meta(link, "exact"), model_key("exact", "deltas")
    (released,) = server.client.lrange(key, 0, -1)
    await append_all(link, [batch(1), batch(2)], "exact")
    await overrun(link, name="exact")

    claim = await claim_refit(link, "exact", "a", 5)
    portion = await choose_portion(link, claim)
    assert (portion.count, portion.size) == (1, len(released))
    assert portion.observations == before.observations > before.folded_observations
    assert await publish_parts(link, claim, portion=portion) == "more"

    claim = await claim_refit(link, "exact", "a", 5)
    assert await claimed_values(link, claim) == [1, 2]
    await publish_parts(link, claim, portion=await choose_portion(link, claim))
    after = await read_meta(link, "exact")
    assert after.folded_observations == after.observations == before.observations + 2
    assert (after.pending_bytes, after.pending_cells) == (0, 0)
