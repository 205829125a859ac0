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


def accept_held(key: bytes) -> Batch:
    return Batch(encode(Command("accept").to_record()), 0, 0, [], _receipt(key, "accept"))


def delete_segment(segment: str, key: bytes) -> Batch:
    delta = encode(Command("forget", [segment]).to_record())
    return Batch(delta, 0, 0, [], _receipt(key, "forget", segment), forgets=[segment])


def expire_segments(segments: Sequence[str]) -> Batch:
    delta = encode(Command("forget", segments).to_record())
    return Batch(delta, 0, 0, [], forgets=segments, only_expired=True)


def _receipt(key: bytes, *request: str) -> Receipt:
    return Receipt.of(key, hashlib.blake2b(orjson.dumps(request), digest_size=16).digest())
