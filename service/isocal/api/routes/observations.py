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
from isocal.api.routes.predictions import FieldValue, SegmentName
from isocal.calibration.config import ModelConfig
from isocal.calibration.inputs.categories import MAX_FIELDS
from isocal.calibration.inputs.columns import COLUMNS, FIELDS, SAMPLING_RATES, Column
from isocal.engine.engine import Engine
from isocal.engine.jobs.uploads import read_columns_now, read_upload
from isocal.errors import RefusedError
from isocal.formats import ReadOptions
from isocal.formats.binary import BINARY_COLUMNS, header_length
from isocal.formats.read.json_body import is_json_list
from isocal.formats.read.media_types import MEDIA_TYPES
from isocal.store.deltas import Batch

router = APIRouter(tags=["observations"])

# About a millisecond of reading, as JSON and as binary columns. Longer bodies go to a pool.
_INLINE_JSON_BYTES = 2**17
_INLINE_BINARY_BYTES = 2**18
_FORMS = {JSON: "json", BINARY_COLUMNS: "binary"} | dict.fromkeys(MEDIA_TYPES, "file")
_LONGEST_KEY = 255

FieldColumns = Annotated[dict[str, FieldValue | list[FieldValue]], Field(max_length=MAX_FIELDS)]


def _schema_of(column: Column) -> tuple[Any, Any]:
    item: Any = Annotated[float, Field(ge=0)] if column.low == 0 else float
    item = {"outcome": item | bool, "time": float | str, "name": SegmentName}.get(column.kind, item)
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
    columns: dict[str, str] = Field({}, description="For a file or rows: the column of each role.")
    warnings: list[str] = Field([], description="For a file or rows: what should be checked.")


class Published(Accepted):
    version: int = Field(description="A version that includes the batch.")


_PLAIN = ObservationQuery()
_NO_OPTIONS = ReadOptions()


def _request_body() -> dict[str, Any]:
    extra = request_body(ObservationColumns, BINARY_COLUMNS, *MEDIA_TYPES)
    json = extra["requestBody"]["content"][JSON]
    rows = {"type": "array", "items": {"type": "object"}, "description": "Rows, read as NDJSON is."}
    json["schema"] = {"anyOf": [json["schema"], rows]}
    return extra


@router.post(
    "/v1/models/{name}/observations",
    dependencies=requires("observe"),
    status_code=202,
    response_model=Accepted,
    response_description="Stored. With `wait`: stored, but the refit failed or is still running.",
    responses={200: {"model": Published, "description": "With `wait`: stored and being served."}}
    | documented(400, 404, 408, 409, 413, 415, 429),
    openapi_extra=_request_body(),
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
    """Store a batch, as columns, rows or a file. An unknown model is created with defaults."""
    for option in ReadOptions.model_fields.keys() & request.query_params.keys() - {"field_column"}:
        if len(set(request.query_params.getlist(option))) > 1:
            raise RefusedError(f"{option}: {ReadOptions.repeated(option)}")
    status, body = await answer_observations(engine, name, headers, request.receive, query)
    return Response(body, status, media_type=JSON)


async def answer_observations(
    engine: Engine, name: str, headers: Headers, receive: Receive, query: ObservationQuery = _PLAIN
) -> tuple[int, bytes]:
    form, gzipped = _form(headers), is_gzipped(headers)
    key = headers.get(b"idempotency-key")
    if key is not None and not 0 < len(key) <= _LONGEST_KEY:
        raise RefusedError(f"Idempotency-Key: must have 1 to {_LONGEST_KEY} characters")
    body = await receive_body(receive)

    options = _NO_OPTIONS if query is _PLAIN else ReadOptions(**query.model_dump(exclude={"wait"}))
    is_quick = not gzipped and _is_quick(form, body)
    if is_quick and query is not _PLAIN:
        options.refuse_any()
    report: dict[str, Any] = {}

    async def prepare(config: ModelConfig) -> Batch:
        nonlocal report
        if is_quick:
            batch, report = read_columns_now(engine.settings, body, form == "binary", config, key)
        else:
            batch, report = await engine.tasks.run(
                read_upload, body, form, gzipped, options, config, key
            )
        return batch

    batch, appended = await engine.ingestion.observe(name, prepare)
    reply = {"accepted": batch.count, "duplicate": appended.outcome == "duplicate"} | report
    version = await engine.ingestion.wait_for_version(name, appended) if query.wait else None
    if version is None:
        return 202, orjson.dumps(reply)
    return 200, orjson.dumps(reply | {"version": version})


def _form(headers: Headers) -> str:
    if form := _FORMS.get(media_type(headers)):
        return form
    choices = ", ".join(MEDIA_TYPES)
    raise HTTPException(415, f"Content-Type: send {JSON} or, for a file, one of {choices}")


def _is_quick(form: str, body: bytes) -> bool:
    if form == "binary":
        return len(body) <= _INLINE_BINARY_BYTES and header_length(body) <= _INLINE_JSON_BYTES
    return form == "json" and len(body) <= _INLINE_JSON_BYTES and not is_json_list(body)
