"""Driving the store's scripts by hand, on the model "m", with records that hold one number."""

import numpy as np

from isocal.settings import Settings
from isocal.store.backlog import Portion, choose_portion, read_deltas
from isocal.store.curves import load_snapshot
from isocal.store.deltas import Appender, Batch
from isocal.store.encoding import decode, encode
from isocal.store.keys import OVERALL, new_token
from isocal.store.meta import NO_VITALS, Solver
from isocal.store.models import read_meta
from isocal.store.receipts import Receipt
from isocal.store.refits import Publication, claim_refit, publish
from isocal.store.rewinds import Target, find_checkpoint, write_rewind
from isocal.store.states import State, load_state

SOLVER = Solver(algorithm="pdas", warm_started=False, iterations=1, seconds=0)
# No hour ends during a test, so only a model's first version is a checkpoint by itself.
SETTINGS = Settings(keep_versions=3, checkpoint_interval=1e10)


def record(value):
    return None if value is None else {"value": np.array([value])}


def values(parts):
    """The numbers in a state's records or a snapshot's blobs, with None for a removed part."""
    if isinstance(parts, State):
        return {name: int(parts[name]["value"][0]) for name in parts}
    return {name: int(decode(blob)["value"][0]) if blob else None for name, blob in parts.items()}


def batch(value=0, key=None, segments=()):
    receipt = key and Receipt.of(key.encode(), b"%d" % value)
    return Batch(encode(record(value)), 1, 0, list(segments), receipt)


async def append(link, value=0, key=None, segments=(), appender=None, **settings):
    config_id = (await read_meta(link, "m")).config_id
    appender = appender or Appender(link, SETTINGS.model_copy(update=settings))
    return (await appender.append("m", [(batch(value, key, segments), config_id)]))[0].outcome


async def claimed_values(link, claim):
    """The numbers in the deltas that the refit would fold."""
    deltas = await read_deltas(link, claim, await choose_portion(link, claim))
    return [delta["value"][0] for delta in deltas]


async def publish_parts(link, claim, parts=None, before=None, portion=None, **settings):
    """Publish the same numbers as state and as curves, by default for all that was claimed."""
    portion = portion or Portion.whole(claim.meta)
    records = {name: record(value) for name, value in (parts or {OVERALL: 0}).items()}
    publication = Publication(records, records, 1, SOLVER, None, NO_VITALS)
    settings = SETTINGS.model_copy(update=settings)
    return (await publish(link, claim, portion, before or State(), publication, settings))[0]


async def refit(link, parts=None, **settings):
    """Fold a portion of what waits, or else one new batch. Returns the new version."""
    if not (claim := await claim_refit(link, "m", "a", 5)):
        await append(link)
        claim = await claim_refit(link, "m", "a", 5)
    (_, before), portion = await load_state(link, "m"), await choose_portion(link, claim)
    await publish_parts(link, claim, parts, before, portion, **settings)
    return claim.meta.version + 1


async def rewind(link, version, *, through=0, key=None, **settings):
    target, key = Target(version=version), (key or new_token()).encode()
    checkpoint = await find_checkpoint(link, "m", target)
    settings = SETTINGS.model_copy(update=settings)
    return await write_rewind(link, "m", key, target, checkpoint, through, settings)


async def curves_of(link, version=None):
    return values((await load_snapshot(link, "m", version=version)).curves)
