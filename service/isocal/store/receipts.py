"""Receipts: what a model remembers of a batch, so that it counts once."""

import hashlib
import re
from dataclasses import dataclass
from typing import Self

from isocal.errors import UnknownModelError
from isocal.settings import Settings
from isocal.store.keys import model_key
from isocal.store.link import Link
from isocal.store.models import read_meta

# A sender's keys differ only in their sequence number, and share one receipt.
_SENDERS_KEY = re.compile(rb"(isocal-sender:[^:]+):(\d{1,15})(:.*)?", re.DOTALL)


@dataclass(frozen=True, slots=True)
class Receipt:
    slot: str
    sequence: int  # 0 for a key that names no sender.
    fingerprint: str

    @classmethod
    def of(cls, key: bytes, fingerprint: bytes) -> Self:
        """The receipt of a batch that came with this Idempotency-Key."""
        sequence = 0
        if sent := _SENDERS_KEY.fullmatch(key):
            # No header holds a newline, so no other key has this slot.
            key, sequence = b"\n".join([sent[1], sent[3] or b""]), int(sent[2])
        return cls(slot_of(key), sequence, fingerprint.hex())


def slot_of(key: bytes) -> str:
    """Hashed, so that every key takes the same room whatever bytes it has."""
    return hashlib.blake2b(key, digest_size=16).hexdigest()


async def is_spent(link: Link, name: str, receipt: Receipt) -> bool:
    """Whether the model would store no batch under this key. lua/append.lua has the last word."""
    stored = await link.read("HGET", model_key(name, "receipts"), receipt.slot)
    if stored is None:
        return False
    sequence = int(found[1]) if (found := re.match(rb"#(\d+)", stored)) else 0
    if sequence != receipt.sequence:
        return sequence > receipt.sequence
    try:
        meta = await read_meta(link, name)
    except UnknownModelError:
        return False
    uses = re.findall(rb"[0-9a-f]+ (\d+)", stored[found.end() if found else 0 :])
    return any(not meta.is_undone(int(number)) for number in uses)


def receipt_limits(settings: Settings) -> dict[str, int]:
    return {"receipts": settings.max_idempotency_keys, "receipt_seconds": settings.idempotency_ttl}
