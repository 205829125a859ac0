"""Predicting."""

from typing import Annotated

import orjson
from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, ConfigDict, Field
from starlette.types import Receive

from isocal import metrics
from isocal.api.access import Headers
from isocal.api.bodies import JSON, receive_plain_body
from isocal.api.dependencies import ModelName, RawHeaders, TheEngine, requires
from isocal.api.openapi import request_body
from isocal.api.problems import documented
from isocal.api.routes.versions import LARGEST_VERSION
from isocal.calibration.config import MAX_SEGMENT_NAME
from isocal.calibration.inputs.categories import MAX_FIELD_VALUE
from isocal.calibration.inputs.checks import score_column
from isocal.calibration.uncertainty import check_level
from isocal.engine.engine import Engine
from isocal.errors import RefusedError
from isocal.formats.read.json_body import parse_object

router = APIRouter(tags=["predictions"])

SegmentName = Annotated[str, Field(min_length=1, max_length=MAX_SEGMENT_NAME)] | int | bool
FieldValue = Annotated[str, Field(max_length=MAX_FIELD_VALUE)] | int | bool | None


class PredictRequest(BaseModel):
    model_config = ConfigDict(
        extra="forbid", json_schema_extra={"examples": [{"scores": [0.012, 0.3]}]}
    )

    scores: list[float]
    segments: SegmentName | list[SegmentName | None] | None = Field(
        None, description="One name, or one per score. An unseen segment gets the overall curve."
    )
    fields: dict[str, FieldValue | list[FieldValue]] | None = Field(
        None, description="For each field, one value or one per score. An unseen one has no effect."
    )
    interval: float | None = Field(
        None, gt=0, lt=1, description="Adds bounds that hold the true rate with this probability."
    )
    version: int | None = Field(
        None, ge=0, le=LARGEST_VERSION, description="A kept version, in place of the one served."
    )


class Predictions(BaseModel):
    predictions: list[float]
    lower: list[float] = Field([], description="With `interval`.")
    upper: list[float] = Field([], description="With `interval`.")
    version: int = Field(description="The version used; 0 before the model has a curve.")


_KEYS = frozenset(PredictRequest.model_fields)


@router.post(
    "/v1/models/{name}/predict",
    dependencies=requires("predict"),
    response_model=Predictions,
    responses=documented(400, 404, 408, 409, 413, 415, 429),
    openapi_extra=request_body(PredictRequest),
)
async def predict(
    name: ModelName, request: Request, headers: RawHeaders, engine: TheEngine
) -> Response:
    """Calibrate scores. With no data yet, a prediction is the score's own probability."""
    return Response(await answer_predict(engine, name, headers, request.receive), media_type=JSON)


async def answer_predict(engine: Engine, name: str, headers: Headers, receive: Receive) -> bytes:
    settings = engine.settings
    body = await receive_plain_body(receive, headers, settings.max_body_bytes)
    asked = parse_object(body, _KEYS, settings.max_rows)
    number, level = asked.get("version"), asked.get("interval")
    if number is not None and (type(number) is not int or not 0 <= number <= LARGEST_VERSION):
        raise RefusedError("version: must be a whole number, as the versions route lists them")

    served = await engine.cache.get(name)
    scores = score_column(asked["scores"], served.meta.config.score_type)
    version = await engine.cache.version(name, served, number)
    curves = version.curves
    segments, fields = curves.columns(scores.size, asked.get("segments"), asked.get("fields"))
    reply = {"predictions": curves.predict(scores, segments, fields), "version": version.number}
    if level is not None:
        level = check_level(level, "interval")
        reply["lower"], reply["upper"] = curves.interval(scores, segments, fields, level)
    metrics.PREDICTIONS.inc(scores.size)
    return orjson.dumps(reply, option=orjson.OPT_SERIALIZE_NUMPY)
