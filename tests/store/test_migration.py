"""The move from format 1 to format 2, on what the release of format 1 stored."""

import pytest

from isocal.calibration.config import ModelConfig
from isocal.store.checkpoints import read_checkpoints, write_checkpoint
from isocal.store.curves import load_snapshot
from isocal.store.keys import model_key
from isocal.store.models import read_meta, write_config
from isocal.store.segments import read_segments
from isocal.store.states import load_state
from isocal.store.tidying import tidy_some_models
from isocal.store.versions import write_pin
from tests.store.released import load_release, restore
from tests.store.support import SETTINGS

pytestmark = pytest.mark.anyio

KEYS_OF_FORMAT_1 = (
    "meta deltas states segments lease claims writers receipts receipt_times "
    "versions curves written retired newest"
)


@pytest.fixture(autouse=True)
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


@pytest.mark.parametrize("name", ["auto", "fading", "exact", "trend", "smooth"])
async def test_a_model_is_read_as_it_is_and_the_first_write_moves_it_whole(link, server, name):
    before, meta = await contents(link, name), await read_meta(link, name)
    assert before[0].keys() == {"", *before[2]} == {"", "a", "b", "é"}
    await write_config(link, name, meta.config, replaces=meta)
    await write_pin(link, name, None)
    await tidy_some_models(link, SETTINGS)
    assert server.client.hget(model_key(name, "meta"), "format") == b"1"

    assert await write_checkpoint(link, name, 60, SETTINGS) == 2
    assert server.client.hget(model_key(name, "meta"), "format") == b"2"
    assert not server.client.exists(model_key(name, "states"))
    assert await contents(link, name) == before


async def test_what_an_old_replicas_deletion_leaves_does_not_enter_a_new_model(link, server):
    await write_checkpoint(link, "auto", 60, SETTINGS)
    server.client.delete(*(model_key("auto", part) for part in KEYS_OF_FORMAT_1.split()))
    await write_config(link, "auto", ModelConfig(), replaces=None)
    assert await read_checkpoints(link, "auto") == {}
    assert server.client.keys(model_key("auto", "*")) == [model_key("auto", "meta").encode()]
