"""Pool jobs for uploads that would hold up the event loop."""

from isocal.calibration.config import ModelConfig
from isocal.engine.pool.worker import Context
from isocal.engine.writing.batches import make_batch
from isocal.formats import ReadOptions, gunzip, read_body
from isocal.formats.read.json_body import read_json_observations
from isocal.store.deltas import Batch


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
