"""Freeing what has expired in models that nothing writes to."""

from contextlib import suppress

from isocal.errors import DamagedRecordError
from isocal.settings import Settings
from isocal.store.checkpoints import budget
from isocal.store.keys import SHARDS, shard_key
from isocal.store.link import Link
from isocal.store.receipts import receipt_limits

# A sample needs no index and no cursor. It is every model of a store with a hundred or so, and
# reaches each of 100,000 once in 200 rounds.
_MODELS_PER_SHARD = 8


async def tidy_some_models(link: Link, settings: Settings) -> None:
    samples = await link.read_each(
        [("ZRANDMEMBER", shard_key(shard, "names"), _MODELS_PER_SHARD) for shard in SHARDS]
    )
    for name in (name for names in samples if isinstance(names, list) for name in names):
        with suppress(DamagedRecordError):
            await _tidy(link, name.decode(), settings)


async def _tidy(link: Link, name: str, settings: Settings) -> None:
    limits, room = receipt_limits(settings), budget(settings)
    while await link.script("tidy", name, limits=limits, budget=room) == b"more":
        pass
