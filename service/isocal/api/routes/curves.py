"""Handing out curves."""

import hashlib
from typing import Annotated, Literal

from fastapi import APIRouter, Header, Query, Response
from pydantic import BaseModel, Field

from isocal.api.bodies import JSON
from isocal.api.dependencies import ModelName, TheEngine, requires
from isocal.api.problems import documented
from isocal.api.routes.versions import LARGEST_VERSION
from isocal.calibration.config import MAX_SEGMENT_NAME
from isocal.calibration.curve import RULE, Scale
from isocal.engine.jobs.exports import Export, Format, render_export
from isocal.errors import RefusedError

router = APIRouter(tags=["curves"])

_MEDIA_TYPES = {"json": JSON, "onnx": "application/octet-stream", "sql": "application/sql"}
_INLINE_KNOTS = 2000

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
    version: Annotated[
        int | None, Query(ge=0, le=LARGEST_VERSION, description="By default, the one served.")
    ] = None,
    all_segments: Annotated[bool, Query(description="Include every segment's curve.")] = False,
    column: _Column = "score",
    segment_column: _Column = "segment",
    if_none_match: Annotated[str, Header(description="The `ETag` of the curve held.")] = "",
) -> Response:
    """Get a curve: enough to reproduce its predictions. An unseen segment has the overall curve."""
    if all_segments and (segment or format == "onnx"):
        raise RefusedError("all_segments: goes with neither segment nor format=onnx; drop one")
    served = await engine.cache.get(name)
    chosen = await engine.cache.version(name, served, version)
    export = Export(format, segment, all_segments, column, segment_column)

    identity = repr((chosen.token or served.meta.config_id, export)).encode()
    etag = f'"{chosen.number}-{hashlib.blake2b(identity, digest_size=8).hexdigest()}"'
    headers = {"ETag": etag, "Cache-Control": "no-cache"}
    if {etag, "*"} & {tag.strip().removeprefix("W/") for tag in if_none_match.split(",")}:
        return Response(status_code=304, headers=headers)

    has_many = all_segments and len(chosen.segment_names) > 4
    if format == "json" and not has_many and len(chosen.curve(segment).x) <= _INLINE_KNOTS:
        body = export.render(chosen)
    else:
        body = await engine.tasks.run(render_export, export, chosen)
    return Response(body, headers=headers, media_type=_MEDIA_TYPES[format])
