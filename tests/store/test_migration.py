"""The move from older formats, on what their releases stored."""

import pytest

from isocal.calibration.config import ModelConfig
from isocal.store.checkpoints import read_checkpoints, write_checkpoint
from isocal.store.curves import load_snapshot
from isocal.store.deltas import Appender
from isocal.store.keys import model_key
from isocal.store.models import read_meta, write_config
from isocal.store.refits import claim_refit
from isocal.store.segments import read_segments
from isocal.store.states import load_state
from isocal.store.tidying import tidy_some_models
from isocal.store.versions import write_pin
from tests.store.released import load_release, restore
from tests.store.support import SETTINGS, batch

pytestmark = pytest.mark.anyio

KEYS_OF_FORMAT_1 = (
    "meta deltas states segments lease claims writers receipts receipt_times "
    "versions curves written retired newest"
)


@pytest.fixture
def _format_1(server):
    restore(load_release(1), server.client)


async def contents(link, name):
    meta, state = await load_state(link, name)
    return (
        {part: {label: array.tobytes() for label, array in state[part].items()} for part in state},
        [(await load_snapshot(link, name, version=version)).curves for version in (1, 2)],
        [segment.name for segment in await read_segments(link, name, 60)],
        (meta.config, meta.version, meta.observations, meta.appended, meta.folded, meta.segments),
    )


@pytest.mark.usefixtures("_format_1")
@pytest.mark.parametrize("name", ["auto", "fading", "exact", "trend", "smooth"])
async def test_a_model_is_read_as_it_is_and_the_first_write_moves_it_whole(link, server, name):
    before, meta = await contents(link, name), await read_meta(link, name)
    assert before[0].keys() == {"", *before[2]} == {"", "a", "b", "é"}
    await write_config(link, name, meta.config, replaces=meta)
    await write_pin(link, name, None)
    await tidy_some_models(link, SETTINGS)
    assert server.client.hget(model_key(name, "meta"), "format") == b"1"

    assert await write_checkpoint(link, name, 60, SETTINGS) == 2
    assert server.client.hget(model_key(name, "meta"), "format") == b"3"
    assert not server.client.exists(model_key(name, "states"))
    assert await contents(link, name) == before


@pytest.mark.usefixtures("_format_1")
async def test_what_an_old_replicas_deletion_leaves_does_not_enter_a_new_model(link, server):
    await write_checkpoint(link, "auto", 60, SETTINGS)
    server.client.delete(*(model_key("auto", part) for part in KEYS_OF_FORMAT_1.split()))
    await write_config(link, "auto", ModelConfig(), replaces=None)
    assert await read_checkpoints(link, "auto") == {}
    assert server.client.keys(model_key("auto", "*")) == [model_key("auto", "meta").encode()]


@pytest.mark.parametrize("write", ["checkpoint", "config", "claim", "batch"])
async def test_the_first_write_to_format_2_marks_it_and_ends_older_refits(link, server, write):
    restore(load_release(2), server.client)
    keys = [model_key("late", part) for part in ("state_parts", "curves", "restore_points")]
    stored, meta = [server.client.hgetall(key) for key in keys], await read_meta(link, "late")
    server.client.hset(model_key("late", "claims"), "old replica", "token")
    await write_pin(link, "late", meta.version)
    assert server.client.hget(model_key("late", "meta"), "format") == b"2"

    if write == "checkpoint":
        await write_checkpoint(link, "late", 60, SETTINGS)
    elif write == "config":
        await write_config(link, "late", ModelConfig(), replaces=meta)
    elif write == "claim":
        await claim_refit(link, "late", "new replica", 5)
    else:
        await Appender(link, SETTINGS).append("late", [(batch(), meta.config_id)])
    assert server.client.hget(model_key("late", "meta"), "format") == b"3"
    assert not server.client.hexists(model_key("late", "claims"), "old replica")
    assert (await read_meta(link, "late")).pinned == meta.version
    for key, before in zip(keys, stored, strict=True):
        assert before.items() <= server.client.hgetall(key).items()
