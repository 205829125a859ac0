"""Commands to a model. They queue with its batches, so each acts at one exact point among them."""

import hashlib
from collections.abc import Sequence

import orjson

from isocal.calibration.sums.command import Command
from isocal.store.deltas import Batch
from isocal.store.encoding import encode
from isocal.store.receipts import Receipt

# In place of a config's id: a command holds no cells, so it suits whatever config it meets.
ANY_CONFIG = ""


def accept_held(command: Command, key: bytes) -> Batch:
    whose = [command.field, *command.values] if command.values else []
    return Batch(encode(command.to_record()), 0, 0, [], _receipt(key, "accept", *whose))


def delete_field(field: str, key: bytes) -> Batch:
    delta = encode(Command("forget_field", field=field).to_record())
    return Batch(delta, 0, 0, [], _receipt(key, "forget_field", field))


def inherit(source: str, key: bytes) -> Batch:
    """It has no delta yet. The receipt does not depend on that, since the source learns on."""
    return Batch(b"", 0, 0, [], _receipt(key, "inherit", source))


def delete_segment(segment: str, key: bytes) -> Batch:
    delta = encode(Command("forget", [segment]).to_record())
    return Batch(delta, 0, 0, [], _receipt(key, "forget", segment), forgets=[segment])


def expire_segments(segments: Sequence[str]) -> Batch:
    delta = encode(Command("forget", segments).to_record())
    return Batch(delta, 0, 0, [], forgets=segments, only_expired=True)


def _receipt(key: bytes, *request: str) -> Receipt:
    return Receipt.of(key, hashlib.blake2b(orjson.dumps(request), digest_size=16).digest())
