"""The names of the Redis keys.

Models fall into a fixed number of shards, and a shard is a hash tag. A script can therefore change
a model and its shard's indexes in one step, on Redis Cluster too, and a sweep reads one key a
shard however many models there are.
"""

import secrets
import zlib

SHARDS = range(64)
CHANNEL = "isocal:changes"
MODEL_NAME_PATTERN = r"[A-Za-z0-9][A-Za-z0-9._-]{0,127}"

# The part that holds the overall state or curve. No segment has an empty name.
OVERALL = ""

SHARD_PARTS = (
    "names",  # sorted set: the shard's models
    "stamps",  # hash: model -> a token that changes whenever replicas should reload it
    "due",  # set: models that need a refit
)
MODEL_PARTS = (
    "meta",  # hash: config, counters and status
    "deltas",  # list: batches not yet folded, oldest first
    "arrivals",  # sorted set: what each of those added to the counters, by its number
    "segments",  # sorted set: segment by the time of its last batch
    "lease",  # string that expires: the replica that is refitting
    "claims",  # hash: replica -> its refit that began from the current version
    "writers",  # hash: replica -> its last append and the reply
    "receipts",  # hash: idempotency key or sender -> its batch's fingerprint and number
    "receipt_times",  # sorted set: field of `receipts` by time of arrival
    "versions",  # hash: version -> summary
    "checkpoints",  # sorted set: version whose state is kept, by the time when it expires
    "restore_points",  # hash: checkpoint -> its config and counters
    # The shelf of curves.
    "curves",  # hash: "version:part" -> record, for the version that wrote it
    "newest",  # hash: part -> its field of `curves` in the newest version
    "written",  # sorted set: field of `curves` by the version that wrote it
    "retired",  # sorted set: field of `curves` by the version that replaced or removed it
    "removed",  # sorted set: "version:part" by that version, for the parts removed lately
    # The shelf of the state, likewise.
    "state_parts",
    "state_newest",
    "state_written",
    "state_retired",
    "state_removed",
    "states",  # hash, in format 1 only: part -> record
)


def shard_of(name: str) -> int:
    return zlib.crc32(name.encode()) % len(SHARDS)


def shard_key(shard: int, part: str) -> str:
    return f"isocal:{{{shard}}}:{part}"


def model_key(name: str, part: str) -> str:
    return shard_key(shard_of(name), f"model:{name}:{part}")


def script_keys(name: str) -> list[str]:
    """Every script gets the same keys, in the order of `SHARD_PARTS + MODEL_PARTS`."""
    shard, prefix = shard_of(name), model_key(name, "")
    return [shard_key(shard, part) for part in SHARD_PARTS] + [prefix + p for p in MODEL_PARTS]


def new_token() -> str:
    return secrets.token_hex(8)
