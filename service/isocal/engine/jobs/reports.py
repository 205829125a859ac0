"""Pool jobs that read a model's state, and report on it."""

import orjson

from isocal.calibration.quality.reports import partition_report, quality_report
from isocal.calibration.record import Record
from isocal.engine.pool.worker import Context
from isocal.errors import DamagedRecordError, UnknownSegmentError
from isocal.store.keys import OVERALL
from isocal.store.models import read_meta
from isocal.store.refits import read_states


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
