"""Finding out what other replicas did: announcements, stamps, and models left unfolded."""

import random
from collections import defaultdict
from collections.abc import AsyncIterator, Iterable

from isocal.store.failures import REDIS_FAILURES
from isocal.store.keys import CHANNEL, SHARDS, shard_key, shard_of
from isocal.store.link import Link

_QUIET_SECONDS = 5
_DUE_PER_SHARD = 100


async def announcements(link: Link) -> AsyncIterator[tuple[str, bytes]]:
    """Yield the name and new stamp of each model that changes, until the connection is lost."""
    try:
        # A cluster passes every message to all of its nodes, so any one will do.
        server = random.choice(await link.primaries())
        async with server.pubsub() as subscription:
            await subscription.subscribe(CHANNEL)
            pinged, generation = False, link.generation
            while link.generation == generation:
                message = await subscription.get_message(timeout=_QUIET_SECONDS)
                if message is None and pinged:
                    raise TimeoutError
                if pinged := message is None:
                    await subscription.ping()
                elif message["type"] == "message":
                    name, _, stamp = message["data"].partition(b" ")
                    yield name.decode(errors="replace"), stamp
    except REDIS_FAILURES as error:
        raise link.failures.explain(error) from error


async def read_stamps(link: Link, names: Iterable[str]) -> dict[str, bytes | None]:
    """Each model's stamp; `None` if it is gone. Models on a node that is down are left out."""
    by_shard = defaultdict(list)
    for name in names:
        by_shard[shard_of(name)].append(name)
    replies = await link.read_each(
        [("HMGET", shard_key(shard, "stamps"), *members) for shard, members in by_shard.items()]
    )
    return {
        name: stamp
        for members, stamps in zip(by_shard.values(), replies, strict=True)
        if not isinstance(stamps, Exception)
        for name, stamp in zip(members, stamps, strict=True)
    }


async def read_due(link: Link) -> list[str]:
    """A sample of the models that need a refit, from every shard that answers."""
    replies = await link.read_each(
        [("SRANDMEMBER", shard_key(shard, "due"), _DUE_PER_SHARD) for shard in SHARDS]
    )
    answered = [reply for reply in replies if not isinstance(reply, Exception)]
    if not answered:
        raise replies[0]
    return [name.decode() for names in answered for name in names]
