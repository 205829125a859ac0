import pytest

from isocal.store.checkpoints import write_checkpoint
from isocal.store.keys import model_key
from isocal.store.tidying import tidy_some_models
from tests.api.model import Model, clicks
from tests.servers import Service, eventually
from tests.store.support import SETTINGS, append, refit, rewind

pytestmark = pytest.mark.anyio


async def test_the_oldest_idempotency_keys_are_forgotten_past_the_limit(link):
    for number in range(5):
        assert await append(link, key=f"k{number}", max_idempotency_keys=2) == "stored"
    assert await append(link, key="k4", max_idempotency_keys=2) == "duplicate"
    assert await append(link, key="k0", max_idempotency_keys=2) == "stored"


async def test_a_sender_takes_one_receipt_however_many_batches_it_sends(link, server):
    for number in range(1, 50):
        for sender in "ab":
            assert await append(link, number, f"isocal-sender:{sender}:{number}") == "stored"
    assert server.client.hlen(model_key("m", "receipts")) == 2
    assert await append(link, 49, "isocal-sender:a:49") == "duplicate"
    assert await append(link, 0, "isocal-sender:a:49") == "key_reused"
    assert await append(link, 48, "isocal-sender:a:48") == "stale_sequence"
    assert await append(link, 49, "isocal-sender:a:49:50000") == "stored"
    assert await append(link, 49, "isocal-sender:a:999999999999999") == "stored"
    assert await append(link, 49, "isocal-sender:a:999999999999998") == "stale_sequence"


@pytest.mark.parametrize("key", ["k", "isocal-sender:a:7"])
async def test_a_key_is_spent_only_where_its_batch_counts(link, key):
    await append(link, 1, "early")
    before = await refit(link)
    await append(link, 2, key)
    await refit(link)

    with_wrong = (await rewind(link, before)).undo_version
    assert await append(link, 1, "early") == "duplicate"
    assert [await append(link, 3, key) for _ in range(2)] == ["stored", "duplicate"]
    await refit(link)

    with_right = (await rewind(link, with_wrong)).undo_version
    assert [await append(link, value, key) for value in (2, 3)] == ["duplicate", "key_reused"]
    await rewind(link, with_right)
    assert [await append(link, value, key) for value in (2, 3)] == ["key_reused", "duplicate"]
    await rewind(link, before)
    assert await append(link, 4, key) == "stored"


async def test_an_idle_model_sheds_what_has_expired_and_nothing_else(link, server):
    redis = server.client
    await append(link, key="recent")
    await refit(link, {"": 1})
    await refit(link, {"": 2})
    kept = await write_checkpoint(link, "m", 60, SETTINGS)
    await refit(link, {"": 3})
    old = [f"slot {number}" for number in range(4500)]
    redis.hset(model_key("m", "receipts"), mapping=dict.fromkeys(old, "#0 ab 1"))
    redis.zadd(model_key("m", "receipt_times"), dict.fromkeys(old, 1))
    redis.hset(model_key("m", "writers"), "gone", "1 1 []")
    redis.zadd(model_key("m", "checkpoints"), {1: 1})

    await tidy_some_models(link, SETTINGS)
    assert (
        redis.hlen(model_key("m", "receipts")) == redis.zcard(model_key("m", "receipt_times")) == 1
    )
    assert not redis.hexists(model_key("m", "writers"), "gone")
    assert set(redis.hkeys(model_key("m", "state_parts"))) == {b"%d:" % kept, b"3:"}
    assert await append(link, key="recent") == "duplicate"


def test_the_service_tidies_by_itself(server, tmp_path):
    with Service(tmp_path, redis_url=server.url, idempotency_ttl=2) as service:
        model = Model(service, "idle")
        model.observe(**clicks(5), key="k", wait=False)
        assert server.client.exists(model_key("idle", "receipts"))
        eventually(lambda: not server.client.keys(model_key("idle", "receipt*")))
