"""From a request's body to a batch. All but small bodies are read in a pool."""

from typing import Any

from isocal.calibration.config import ModelConfig
from isocal.calibration.inputs.suspicions import Suspicions
from isocal.engine.pool.worker import Context
from isocal.engine.writing.batches import make_batch
from isocal.formats import ReadOptions, gunzip
from isocal.formats.binary import read_columns
from isocal.formats.read.json_body import is_json_list, read_json_observations
from isocal.settings import Settings
from isocal.store.deltas import Batch

# A batch, and what the reply says of how it was read.
Upload = tuple[Batch, dict[str, Any]]


def read_columns_now(
    settings: Settings, body: bytes, is_binary: bool, config: ModelConfig, key: bytes | None
) -> Upload:
    observations = (read_columns if is_binary else read_json_observations)(body, settings.max_rows)
    return make_batch(config, observations, key, settings.max_segments), {}


async def read_upload(
    context: Context,
    body: bytes,
    form: str,
    gzipped: bool,
    options: ReadOptions,
    config: ModelConfig,
    key: bytes | None,
) -> Upload:
    """`form` is "json", "binary" or "file"."""
    settings = context.settings
    if gzipped and form != "file":
        body = gunzip(body, settings.max_body_bytes)
    if form == "file" or (form == "json" and is_json_list(body)):
        return _read_file(settings, body, options, config, key)
    options.refuse_any()
    return read_columns_now(settings, body, form == "binary", config, key)


def _read_file(
    settings: Settings, body: bytes, options: ReadOptions, config: ModelConfig, key: bytes | None
) -> Upload:
    # Here, so that the processes that answer requests do not load PyArrow.
    from isocal.formats.read.reader import read_body

    observations, reading = read_body(
        body, options, config, max_rows=settings.max_rows, max_bytes=settings.max_body_bytes
    )
    suspicions = Suspicions(config)
    suspicions.follow(observations)
    report: dict[str, Any] = {"columns": reading.columns}
    if options.skip_bad_rows:
        report["skipped"] = reading.skipped
    if warnings := [*reading.warnings.values(), *suspicions.warnings()]:
        report["warnings"] = warnings
    return make_batch(config, observations, key, settings.max_segments), report
