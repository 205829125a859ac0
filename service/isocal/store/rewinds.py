"""Rewinding a model to a checkpoint."""

import time
from dataclasses import dataclass

from pydantic import BaseModel, Field, Json, ValidationError

from isocal.calibration.config import ModelConfig
from isocal.errors import ConflictError, DamagedRecordError, RefusedError, UnknownModelError
from isocal.settings import Settings
from isocal.store.checkpoints import REQUESTED_SECONDS, budget, read_checkpoints
from isocal.store.keys import model_key, new_token
from isocal.store.link import Link
from isocal.store.meta import LastRefit
from isocal.store.receipts import slot_of
from isocal.store.versions import Summary, expired_versions, read_versions

_RESOLUTION = 1e-6  # Of the times that /versions shows, so that each of them finds its version.


class Rewound(BaseModel):
    version: int = Field(description="The new version, which is the checkpoint over again.")
    restored_version: int = Field(description="The checkpoint.")
    undo_version: int = Field(description="The state before. Rewind to it to undo this rewind.")
    released_pin: int | None = Field(description="The version that was pinned, and no longer is.")
    discarded_batches: int = Field(
        description="Batches that a failing refit had left waiting. Undoing does not restore them."
    )


class _RewindReceipt(Rewound):
    request: str


class _RestorePoint(BaseModel):
    config: Json[ModelConfig]
    last_refit: Json[LastRefit]


@dataclass(frozen=True)
class Target:
    """Where to rewind to: a version, or the last checkpoint made by the Unix time `to`."""

    version: int | None = None
    to: float | None = None

    def __str__(self) -> str:
        return f"version {self.version}" if self.to is None else f"time {self.to!r}"


@dataclass(frozen=True)
class Checkpoint:
    version: int
    summary: Summary


async def find_checkpoint(link: Link, name: str, target: Target) -> Checkpoint:
    versions, restorable = await read_versions(link, name), await read_checkpoints(link, name)
    matches = [
        version
        for version in restorable.keys() & versions.keys()
        if version == target.version
        or (target.to is not None and versions[version].created_at <= target.to + _RESOLUTION)
    ]
    if not matches:
        raise _not_restorable(name, target)
    return Checkpoint(max(matches), versions[max(matches)])


async def read_rewind(link: Link, name: str, key: bytes, target: Target) -> Rewound | None:
    """What the rewind with this Idempotency-Key did, if it has been carried out."""
    reply = await link.script("rewind", name, replicated=True, key=_slot(key))
    return None if reply in (b"missing", b"unknown") else _rewound(reply[0], target)


async def write_rewind(
    link: Link,
    name: str,
    key: bytes,
    target: Target,
    checkpoint: Checkpoint,
    through: int,
    settings: Settings,
) -> Rewound:
    """Rewind, once for each `key`. If batch `through` is still waiting, all that wait are lost."""
    stored = await link.read("HGET", model_key(name, "restore_points"), checkpoint.version)
    if stored is None:
        raise _not_restorable(name, target)
    try:
        point = _RestorePoint.model_validate_json(stored)
    except ValidationError:
        raise DamagedRecordError("the checkpoint is corrupt or from a newer release") from None
    token, now = new_token(), time.time()
    summary = checkpoint.summary.model_copy(update={"token": token, "created_at": now})
    reply = await link.script(
        "rewind",
        name,
        replicated=True,
        token=token,
        key=_slot(key),
        request=str(target),
        version=checkpoint.version,
        restores=checkpoint.summary.token,
        through=through,
        ordered_segments=point.config.ordered_segments,
        summary=summary.model_dump_json(),
        last_refit=point.last_refit.model_copy(update={"published_at": now}).model_dump_json(),
        drop=expired_versions(await read_versions(link, name), settings.keep_versions),
        undo_seconds=REQUESTED_SECONDS,
        budget=budget(settings),
    )
    if reply == b"missing":
        raise UnknownModelError.named(name)
    if reply == b"not_restorable":
        raise _not_restorable(name, target)
    return _rewound(reply[0], target)


def _slot(key: bytes) -> str:
    return slot_of(b"\nrewind\n" + key)  # No batch's key starts with a newline.


def _rewound(stored: bytes, target: Target) -> Rewound:
    receipt = _RewindReceipt.model_validate_json(stored)
    if receipt.request != str(target):
        raise RefusedError(
            "Idempotency-Key: this key was used for another rewind; send a new key", "key_reused"
        )
    return Rewound(**receipt.model_dump(exclude={"request"}))


def _not_restorable(name: str, target: Target) -> ConflictError:
    problem = (
        f"version: {target.version} is not a checkpoint"
        if target.to is None
        else "to: no checkpoint is that old"
    )
    return ConflictError(
        f"{problem}; see which are `restorable` in GET /v1/models/{name}/versions", "not_restorable"
    )
