"""Pool jobs that read a model's state, and report on it."""

from collections.abc import Callable
from typing import TypeVar

import orjson

from isocal.calibration.config import ModelConfig
from isocal.calibration.record import RESERVED
from isocal.calibration.reports.fields import fields_report
from isocal.calibration.reports.quality import partition_report, quality_report
from isocal.engine.jobs.recent import Loaded, recent_models
from isocal.engine.pool.worker import Context
from isocal.errors import DamagedRecordError, UnknownFieldError, UnknownSegmentError
from isocal.store.states import State, load_state

T = TypeVar("T")


async def report_partition(context: Context, name: str, segment: str | None) -> bytes:
    def report(config: ModelConfig, state: State) -> object:
        return partition_report(config, state, segment)

    return await _report(context, name, segment, report)


async def report_quality(context: Context, name: str, segment: str | None) -> bytes:
    def report(config: ModelConfig, state: State) -> object:
        return quality_report(config, state, segment)

    return await _report(context, name, segment, report)


async def report_fields(
    context: Context, name: str, field: str | None, offset: int, limit: int
) -> bytes:
    def report(config: ModelConfig, state: State) -> object:
        found = fields_report(config, state, field, offset, limit)
        if field and not found["fields"]:
            raise UnknownFieldError.named(field)
        return found

    return await _report(context, name, None, report)


async def _report(
    context: Context, name: str, segment: str | None, report: Callable[[ModelConfig, State], object]
) -> bytes:
    def read(config: ModelConfig, state: State) -> bytes:
        if segment and (segment not in state or segment.startswith(RESERVED)):
            raise UnknownSegmentError.named(segment)
        return orjson.dumps(report(config, state), option=orjson.OPT_SERIALIZE_NUMPY)

    return await read_from_state(context, name, read)


async def read_from_state(
    context: Context, name: str, read: Callable[[ModelConfig, State], T]
) -> T:
    meta, state = await load_state(context.link, name, recent_models.take(name).state)
    recent_models.put(name, Loaded(state), context.settings.state_cache_bytes)
    try:
        return read(meta.config, state)
    except (ValueError, KeyError) as error:
        raise DamagedRecordError(f"the stored cells are corrupt: {error}") from None
