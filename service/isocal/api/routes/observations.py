"""Taking observations in."""

from typing import Annotated, Any

import orjson
from fastapi import APIRouter, Header, HTTPException, Query, Request, Response
from pydantic import BaseModel, ConfigDict, Field, create_model
from starlette.types import Receive

from isocal.api.access import Headers
from isocal.api.bodies import JSON, is_gzipped, media_type, receive_body
from isocal.api.dependencies import ModelName, RawHeaders, TheEngine, requires
from isocal.api.openapi import request_body
from isocal.api.problems import documented
from isocal.api.routes.predictions import SegmentName
from isocal.calibration.config import ModelConfig
from isocal.calibration.inputs.categories import MAX_FIELD_VALUE, MAX_FIELDS
from isocal.calibration.inputs.columns import COLUMNS, FIELDS, SAMPLING_RATES, Column
from isocal.engine.engine import Engine
from isocal.engine.jobs.uploads import batch_from_file, batch_from_json
from isocal.engine.writing.batches import make_batch
from isocal.errors import RefusedError
from isocal.formats import MEDIA_TYPES, ReadOptions
from isocal.formats.read.json_body import read_json_observations
from isocal.store.deltas import Batch

router = APIRouter(tags=["observations"])

_INLINE_BYTES = 2**17  # About a millisecond of parsing. Longer bodies go to a pool.
_LONGEST_KEY = 255

Name = SegmentName | int | bool
FieldValue = Annotated[str, Field(max_length=MAX_FIELD_VALUE)] | int | bool | None
FieldColumns = Annotated[dict[str, FieldValue | list[FieldValue]], Field(max_length=MAX_FIELDS)]


def _schema_of(column: Column) -> tuple[Any, Any]:
    item: Any = Annotated[float, Field(ge=0)] if column.low == 0 else float
    item = {"outcome": item | bool, "time": float | str, "name": Name}.get(column.kind, item)
    values: Any = list[item | None] if column.has_gaps else list[item]
    description = column.description
    if column.kind in ("time", "name"):
        values |= item
        description += " ISO 8601 or Unix time." * (column.kind == "time") + " One, or one per row."
    if column.name == "scores":
        return values, Field(description=description)
    return values | None, Field(None, description=description)


_SCHEMA: dict[str, Any] = {column.name: _schema_of(column) for column in COLUMNS}
_SCHEMA[FIELDS] = (
    FieldColumns | None,
    Field(None, description="For each field, such as campaign: one value, or one per row."),
)
_SCHEMA |= {
    rate.name: (float | None, Field(None, gt=0, le=1, description=rate.description))
    for rate in SAMPLING_RATES
}
ObservationColumns = create_model(
    "ObservationColumns",
    __doc__="Scores with either `labels`, or `impressions` and `clicks`.",
    __config__=ConfigDict(
        extra="forbid", json_schema_extra={"examples": [{"scores": [0.012, 0.3], "labels": [0, 1]}]}
    ),
    **_SCHEMA,
)


class ObservationQuery(ReadOptions):
    wait: bool = Field(False, description="Answer once a published curve includes the batch.")


class Accepted(BaseModel):
    accepted: int = Field(description="Rows, or impressions in the counts form.")
    duplicate: bool = Field(description="Whether the batch had already been stored under its key.")
    skipped: int = Field(0, description="Bad rows left out, with `skip_bad_rows`.")


class Published(Accepted):
    version: int = Field(description="A version that includes the batch.")


_PLAIN = ObservationQuery()


@router.post(
    "/v1/models/{name}/observations",
    dependencies=requires("observe"),
    status_code=202,
    response_model=Accepted,
    response_description="Stored. With `wait`: stored, but the refit failed or is still running.",
    responses={200: {"model": Published, "description": "With `wait`: stored and being served."}}
    | documented(400, 404, 408, 409, 413, 415, 429),
    openapi_extra=request_body(ObservationColumns, *MEDIA_TYPES),
)
async def observe(
    name: ModelName,
    request: Request,
    headers: RawHeaders,
    engine: TheEngine,
    query: Annotated[ObservationQuery, Query()],
    idempotency_key: Annotated[
        str | None,
        Header(alias="Idempotency-Key", description="Makes a retry count once. Up to 255 bytes."),
    ] = None,
) -> Response:
    """Store a batch, as JSON columns or as a file. An unknown model is created with defaults."""
    status, body = await answer_observations(engine, name, headers, request.receive, query)
    return Response(body, status, media_type=JSON)


async def answer_observations(
    engine: Engine, name: str, headers: Headers, receive: Receive, query: ObservationQuery = _PLAIN
) -> tuple[int, bytes]:
    is_json, gzipped = _is_json(headers, query), is_gzipped(headers)
    key = headers.get(b"idempotency-key")
    if key is not None and not 0 < len(key) <= _LONGEST_KEY:
        raise RefusedError(f"Idempotency-Key: must have 1 to {_LONGEST_KEY} characters")
    body = await receive_body(receive)

    async def prepare(config: ModelConfig) -> Batch:
        if not is_json:
            options = ReadOptions(**query.model_dump(exclude={"wait"}))
            return await engine.tasks.run(batch_from_file, body, options, config, key)
        if gzipped or len(body) > _INLINE_BYTES:
            return await engine.tasks.run(batch_from_json, body, gzipped, config, key)
        return make_batch(config, read_json_observations(body, engine.settings.max_rows), key)

    batch, appended = await engine.ingestion.observe(name, prepare)
    reply = {"accepted": batch.count, "duplicate": appended.outcome == "duplicate"}
    if query.skip_bad_rows:
        reply["skipped"] = batch.skipped
    version = await engine.ingestion.wait_for_version(name, appended) if query.wait else None
    if version is None:
        return 202, orjson.dumps(reply)
    return 200, orjson.dumps(reply | {"version": version})


def _is_json(headers: Headers, query: ObservationQuery) -> bool:
    kind = media_type(headers)
    if kind != JSON and kind not in MEDIA_TYPES:
        choices = ", ".join(MEDIA_TYPES)
        raise HTTPException(415, f"Content-Type: send {JSON} or, for a file, one of {choices}")
    if kind == JSON and query is not _PLAIN:
        for option in query.model_dump(exclude={"wait"}, exclude_defaults=True):
            raise RefusedError(f"{option}: as a query parameter, it is for files and not for JSON")
    return kind == JSON
