"""Creating, reading, listing and deleting models."""

import heapq
from collections.abc import Sequence
from itertools import islice
from typing import Literal

import orjson

from isocal.calibration.config import ModelConfig
from isocal.errors import DamagedRecordError, UnavailableError, UnknownModelError
from isocal.store.keys import SHARDS, model_key, shard_key
from isocal.store.link import Link
from isocal.store.meta import Meta, parse_meta


async def write_config(
    link: Link,
    name: str,
    config: ModelConfig,
    *,
    replaces: Meta | None,
    only_if_empty: bool = False,
) -> Literal["done", "stale", "has_cells"]:
    """Replace the config that `replaces` has; with `None`, create the model."""
    outcome = await link.script(
        "configure",
        name,
        replicated=True,
        when_full=replaces is not None,  # It may be what lets a failing refit fold its backlog.
        config=config_text(config),
        replaces=replaces and replaces.config_id,
        unchanged=replaces is not None and replaces.config == config,
        only_if_empty=only_if_empty,
    )
    return "done" if outcome == b"done" else "stale" if outcome == b"stale" else "has_cells"


def config_text(config: ModelConfig) -> str:
    return orjson.dumps(config.stored()).decode()


async def delete_model(link: Link, name: str) -> None:
    # A second run could delete a model that was made again in between.
    if await link.script("delete", name, replicated=True, resend=False) == b"missing":
        raise UnknownModelError.named(name)


async def read_meta(link: Link, name: str) -> Meta:
    fields = await link.read("HGETALL", model_key(name, "meta"))
    if not fields:
        raise UnknownModelError.named(name)
    return parse_meta(fields)


async def read_metas(link: Link, names: Sequence[str]) -> dict[str, Meta | DamagedRecordError]:
    """Read the models that still exist. A damaged one must not hide the others."""
    replies = await link.read_each([("HGETALL", model_key(name, "meta")) for name in names])
    metas: dict[str, Meta | DamagedRecordError] = {}
    for name, reply in zip(names, replies, strict=True):
        if isinstance(reply, UnavailableError):
            raise reply
        if isinstance(reply, DamagedRecordError):
            metas[name] = reply
        elif reply:
            try:
                metas[name] = parse_meta(reply)
            except DamagedRecordError as damage:
                metas[name] = damage
    return metas


async def list_names(link: Link, after: str, limit: int) -> list[str]:
    """The first `limit` names that sort after `after`."""
    shards = await link.read_all(
        [
            ("ZRANGEBYLEX", shard_key(shard, "names"), f"({after}", "+", "LIMIT", 0, limit)
            for shard in SHARDS
        ]
    )
    return [name.decode() for name in islice(heapq.merge(*shards), limit)]


async def count_models(link: Link) -> int:
    return sum(await link.read_all([("ZCARD", shard_key(shard, "names")) for shard in SHARDS]))
