"""Appending batches to a model's backlog."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import orjson

from isocal.errors import UnknownModelError
from isocal.settings import Settings
from isocal.store.keys import new_token
from isocal.store.link import Link
from isocal.store.receipts import Receipt, receipt_limits
from isocal.store.scripts import pack


@dataclass(frozen=True, slots=True)
class Batch:
    """A batch as the store sees it."""

    delta: bytes  # Empty for a batch with no rows.
    count: int
    exact_cells: int  # 0 where binning already bounds the cells.
    segments: Sequence[str]
    receipt: Receipt | None = None
    forgets: Sequence[str] = ()  # The segments that the delta, a command, removes.
    only_expired: bool = False  # Whether to remove them only if they are all still unused.


class Appended(NamedTuple):
    outcome: Literal[
        "stored",
        "duplicate",
        "key_reused",
        "stale_sequence",
        "stale",
        "backlog",
        "too_many_segments",
        "too_many_cells",
        "unknown_segment",
    ]
    number: int
    incarnation: str
    expired_segments: Sequence[str] = ()  # With too many: those whose removal would make room.


class Appender:
    """Appends groups of batches. It may have only one call in flight for each model.

    One for commands is `when_full`: they are tiny, and folding them frees memory.
    """

    def __init__(self, link: Link, settings: Settings, *, when_full: bool = False) -> None:
        self._link, self._when_full = link, when_full
        self._id = new_token()
        self._calls = itertools.count(1)
        self._limits = {
            "segments": settings.max_segments,
            "cells": settings.max_exact_cells,
            "bytes": settings.max_backlog_bytes,
            "segment_seconds": settings.segment_ttl,
            **receipt_limits(settings),
        }

    async def append(self, name: str, batches: Sequence[tuple[Batch, str]]) -> list[Appended]:
        """Each batch comes with the id of the config that it was binned under."""
        blobs, blob_sizes = pack([batch.delta for batch, _ in batches])
        reply = await self._link.script(
            "append",
            name,
            blobs,
            replicated=True,
            when_full=self._when_full,
            replica=self._id,
            call=next(self._calls),
            limits=self._limits,
            batches=[_describe(batch, config_id) for batch, config_id in batches],
            blob_sizes=blob_sizes,
        )
        if reply == b"missing":
            raise UnknownModelError.named(name)
        return [Appended(*outcome) for outcome in orjson.loads(reply[0])]


def _describe(batch: Batch, config_id: str) -> dict[str, object]:
    described = {
        "count": float(batch.count),
        "cells": batch.exact_cells,
        "segments": batch.segments,
        "forgets": batch.forgets,
        "only_expired": batch.only_expired,
        "config_id": config_id,
    }
    if receipt := batch.receipt:
        described |= {
            "key": receipt.slot,
            "sequence": str(receipt.sequence),
            "fingerprint": receipt.fingerprint,
        }
    return described
