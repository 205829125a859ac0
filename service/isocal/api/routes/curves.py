"""Handing out curves."""

import asyncio
import hashlib
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Header, Query, Response
from pydantic import BaseModel, Field

from isocal.api.bodies import JSON
from isocal.api.dependencies import ModelName, TheEngine, requires
from isocal.api.problems import documented
from isocal.api.routes.versions import LARGEST_VERSION
from isocal.calibration.config import MAX_SEGMENT_NAME
from isocal.calibration.curve import RULE, Scale
from isocal.calibration.inputs.categories import field_columns
from isocal.engine.jobs.exports import Export, Format, render_export
from isocal.errors import MalformedError, RefusedError
from isocal.formats.export.omissions import OMITTED_FIELDS
from isocal.formats.read.json_body import parse_json
from isocal.store.parts import BUNDLES, HELD_PARTS, write_bundle

router = APIRouter(tags=["curves"])

_MEDIA_TYPES = {"json": JSON, "onnx": "application/octet-stream", "sql": "application/sql"}

SegmentQuery = Annotated[
    str | None,
    Query(
        min_length=1, max_length=MAX_SEGMENT_NAME, description="One segment, not the whole model."
    ),
]
_Column = Annotated[str, Query(min_length=1, max_length=200, description="A column's name in SQL.")]


class CurveDocument(BaseModel):
    """Knots, and the rule that turns them into predictions."""

    x: list[float] = Field(description="Scores, on `input_scale`; strictly increasing.")
    y: list[float] = Field(description="Predictions, on `output_scale`.")
    input_scale: Scale
    output_scale: Scale
    interpolation: Literal["linear"]
    extrapolation: Literal["clip"]
    rule: str = Field(examples=[RULE])


class ServedCurve(CurveDocument):
    version: int
    segment: str | None
    segments: dict[str, CurveDocument] = Field({}, description="With `all_segments`.")
    fields: dict[str, str | None] = Field({}, description="The values that were asked for.")
    omitted_fields: list[str] = Field([], description="The model's fields that this leaves out.")
    effects: dict[str, Any] | None = Field(
        None, description="With `all_fields`: each value's effect, and the `rule` that applies it."
    )


@router.get(
    "/v1/models/{name}/curve",
    dependencies=requires("predict"),
    response_model=ServedCurve,
    responses={
        200: {"content": {_MEDIA_TYPES["onnx"]: {}, _MEDIA_TYPES["sql"]: {}}},
        304: {"description": "The curve still has the `ETag` in `If-None-Match`."},
        **documented(404, 409, 415, 429),
    },
)
async def get_curve(
    name: ModelName,
    engine: TheEngine,
    format: Annotated[Format, Query(description="Knots, an ONNX model or SQL.")] = "json",
    segment: SegmentQuery = None,
    fields: Annotated[
        str, Query(description='One value for each field, as JSON: `{"device": "ios"}`.')
    ] = "{}",
    version: Annotated[
        int | None, Query(ge=0, le=LARGEST_VERSION, description="By default, the one served.")
    ] = None,
    all_segments: Annotated[bool, Query(description="Include every segment's curve.")] = False,
    all_fields: Annotated[bool, Query(description="Include every field and segment.")] = False,
    float32: Annotated[bool, Query(description="In ONNX, float32 of shape (n, 1).")] = False,
    column: _Column = "score",
    segment_column: _Column = "segment",
    dialect: Annotated[
        str | None,
        Query(
            min_length=1, max_length=40, description="The SQL engine, such as spark or bigquery."
        ),
    ] = None,
    if_none_match: Annotated[str, Header(description="The `ETag` of the curve held.")] = "",
    accept: Annotated[str, Header(include_in_schema=False)] = "",
    held: Annotated[str, Header(alias=HELD_PARTS, include_in_schema=False)] = "",
) -> Response:
    """Get a curve: enough to reproduce its predictions. An unseen segment has the overall curve."""
    values = _field_values(fields)
    export = Export(
        format, segment, values, all_segments, all_fields, column, segment_column, float32, dialect
    )
    served = await engine.cache.get(name)
    chosen = await engine.cache.version(name, served, version)
    curves = chosen.curves
    # A live curve asks in this way, so that a service that has no bundles answers with JSON.
    accepted = {kind.partition(";")[0].strip() for kind in accept.split(",")}
    bundle = next((kind for kind in BUNDLES if kind in accepted), None)

    identity = repr((chosen.token or served.meta.config_id, export, bundle)).encode()
    etag = f'"{chosen.number}-{hashlib.blake2b(identity, digest_size=8).hexdigest()}"'
    headers = {"ETag": etag, "Cache-Control": "no-cache", "Vary": f"Accept, {HELD_PARTS}"}
    if {etag, "*"} & {tag.strip().removeprefix("W/") for tag in if_none_match.split(",")}:
        return Response(status_code=304, headers=headers)
    if bundle:
        body = await asyncio.to_thread(
            write_bundle, chosen.number, chosen.parts, set(held.split()), bundle
        )
        return Response(body, headers=headers, media_type=bundle)

    if omitted := export.omitted(curves):
        headers[OMITTED_FIELDS] = str(len(omitted))
    if export.is_quick(curves):
        body = export.render(chosen.number, curves)
    else:
        body = await engine.tasks.run(render_export, export, chosen.number, chosen.parts)
    return Response(body, headers=headers, media_type=_MEDIA_TYPES[format])


def _field_values(query: str) -> dict[str, str | None]:
    try:
        values = parse_json(query.encode(errors="replace"))
    except (MalformedError, RefusedError):
        raise RefusedError('fields: must be a JSON object, such as {"device": "ios"}') from None
    return {name: column.to_list()[0] for name, column in field_columns(values, 1).items()}
