"""Commands that change what a model has learned."""

from typing import Annotated

from fastapi import APIRouter, Query, Request
from pydantic import BaseModel, ConfigDict, Field

from isocal.api.dependencies import ModelName, TheEngine, receive_model, requires
from isocal.api.idempotency import IdempotencyKey
from isocal.api.openapi import request_body
from isocal.api.problems import documented
from isocal.api.routes.models import ModelStatus
from isocal.calibration.config import MAX_SEGMENT_NAME
from isocal.calibration.sums.command import acceptance
from isocal.engine.writing import commands
from isocal.store.keys import MODEL_NAME_PATTERN

router = APIRouter(tags=["models"], dependencies=requires("admin"))

_Name = str | bool | int | float | None


class Acceptance(BaseModel):
    """Whose hold to accept: a `segment`, or a `field` and its `value`. With none, all holds."""

    model_config = ConfigDict(
        extra="forbid", strict=True, json_schema_extra={"examples": [{"segment": "fr"}]}
    )

    segment: _Name = None
    field: str | None = None
    value: _Name = None


class Inheritance(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    source: str = Field(
        alias="from",
        pattern=f"^{MODEL_NAME_PATTERN}$",
        description="The old scorer's model.",
        examples=["pcvr-v1"],
    )


@router.post(
    "/v1/models/{name}/held/accept",
    responses=documented(400, 404, 408, 409, 413, 415, 429),
    openapi_extra=request_body(Acceptance, required=False),
)
async def accept_held_data(
    name: ModelName, request: Request, engine: TheEngine, key: IdempotencyKey
) -> ModelStatus:
    """Learn from the data that the guard is holding: they were real. Answers once it is served."""
    body = await receive_model(request, Acceptance)
    command = acceptance(body.segment, body.field, body.value)
    served = await engine.ingestion.command(name, commands.accept_held(command, key))
    return ModelStatus.of(engine, name, served.meta, served.damage)


@router.delete("/v1/models/{name}/fields", status_code=204, responses=documented(404, 409, 429))
async def delete_field(
    name: ModelName,
    engine: TheEngine,
    field: Annotated[str, Query(min_length=1, max_length=MAX_SEGMENT_NAME)],
    key: IdempotencyKey,
) -> None:
    """Forget a field and all its values. Their rows still count in the overall curve."""
    await engine.control.delete_field(name, field, key)


@router.post(
    "/v1/models/{name}/inherit",
    responses=documented(400, 404, 408, 409, 413, 415, 429),
    openapi_extra=request_body(Inheritance),
)
async def inherit(
    name: ModelName, request: Request, engine: TheEngine, key: IdempotencyKey
) -> ModelStatus:
    """Give a new scorer's model the old one's config, delays and priors, but no curve or effects.

    The model is created if it does not exist.
    """
    body = await receive_model(request, Inheritance)
    served = await engine.control.inherit(name, body.source, key)
    return ModelStatus.of(engine, name, served.meta, served.damage)
