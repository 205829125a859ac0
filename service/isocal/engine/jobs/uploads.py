"""Pool jobs for requests that would hold up the event loop: uploads and reports."""

import orjson

from isocal.calibration.config import ModelConfig
from isocal.calibration.quality.reports import partition_report, quality_report
from isocal.calibration.record import Record
from isocal.engine.pool.worker import Context
from isocal.engine.writing.batches import make_batch
from isocal.errors import DamagedRecordError, UnknownSegmentError
from isocal.formats import ReadOptions, gunzip, read_body
from isocal.formats.read.json_body import read_json_observations
from isocal.store.deltas import Batch
from isocal.store.keys import OVERALL
from isocal.store.models import read_meta
from isocal.store.refits import read_states


async def batch_from_json(
    context: Context, body: bytes, gzipped: bool, config: ModelConfig, key: bytes | None
) -> Batch:
    settings = context.settings
    if gzipped:
        body = gunzip(body, settings.max_body_bytes)
    return make_batch(config, read_json_observations(body, settings.max_rows), key)


async def batch_from_file(
    context: Context, body: bytes, options: ReadOptions, config: ModelConfig, key: bytes | None
) -> Batch:
    settings = context.settings
    observations, skipped = read_body(
        body, options, config, max_rows=settings.max_rows, max_bytes=settings.max_body_bytes
    )
    return make_batch(config, observations, key, skipped)


async def report_partition(context: Context, name: str, segment: str | None) -> bytes:
    meta = await read_meta(context.link, name)
    states = await read_states(context.link, name, [segment] if segment else [])
    try:
        return orjson.dumps(partition_report(meta.config, _pop_state(states, segment)))
    except (ValueError, KeyError) as error:
        raise DamagedRecordError(f"the stored cells are corrupt: {error}") from None


async def report_quality(context: Context, name: str, segment: str | None) -> bytes:
    meta = await read_meta(context.link, name)
    states = await read_states(context.link, name, [segment] if segment else None)
    state = _pop_state(states, segment)
    try:
        return orjson.dumps(quality_report(meta.config, state, {} if segment else states))
    except (ValueError, KeyError) as error:
        raise DamagedRecordError(f"the stored cells are corrupt: {error}") from None


def _pop_state(states: dict[str, Record], segment: str | None) -> Record | None:
    if segment and segment not in states:
        raise UnknownSegmentError(f"segment: the model has no data for {segment!r}")
    return states.pop(segment or OVERALL, None)
