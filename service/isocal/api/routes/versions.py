"""Listing versions, pinning one, and going back to one."""

from datetime import UTC, datetime
from typing import Annotated, Self

from fastapi import APIRouter, Query, Request
from pydantic import BaseModel, ConfigDict, Field, model_validator

from isocal.api.dependencies import ModelName, RawHeaders, TheEngine, receive_model, requires
from isocal.api.idempotency import IdempotencyKey
from isocal.api.openapi import request_body
from isocal.api.problems import documented
from isocal.api.routes.models import ModelStatus
from isocal.calibration.inputs.times import time_column
from isocal.store.checkpoints import read_checkpoints
from isocal.store.models import read_meta
from isocal.store.rewinds import Rewound, Target
from isocal.store.versions import read_versions

router = APIRouter(tags=["versions"])

LARGEST_VERSION = 10**13  # Lua's JSON has 14 digits.


class VersionSummary(BaseModel):
    version: int
    created_at: datetime
    observations: int = Field(description="Observations that it was fitted to.")
    method: str
    restorable: bool = Field(description="Whether it is a checkpoint, to which a rewind can go.")
    restorable_until: datetime | None = Field(description="Unless it must make room sooner.")


class Versions(BaseModel):
    versions: list[VersionSummary] = Field(description="Newest first.")
    pinned_version: int | None


class Pin(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    version: int = Field(ge=1, le=LARGEST_VERSION, examples=[5])


class Kept(BaseModel):
    version: int = Field(description="The checkpoint, to give to a rewind.")


class Rewind(BaseModel):
    """Either `version` or `to`."""

    model_config = ConfigDict(
        extra="forbid", strict=True, json_schema_extra={"examples": [{"version": 41}]}
    )

    version: int | None = Field(None, ge=1, le=LARGEST_VERSION, description="A checkpoint.")
    to: float | str | None = Field(
        None, description="ISO 8601 or Unix seconds: the last checkpoint from before then."
    )

    @model_validator(mode="after")
    def _check_one(self) -> Self:
        if (self.version is None) == (self.to is None):
            raise ValueError("give either version or to")
        return self

    def target(self) -> Target:
        if self.to is None:
            return Target(version=self.version)
        return Target(to=float(time_column("to", self.to, 1)[0]))


@router.get(
    "/v1/models/{name}/versions", dependencies=requires("predict"), responses=documented(404)
)
async def list_versions(name: ModelName, engine: TheEngine) -> Versions:
    """List the kept versions: the newest, some older ones, the checkpoints and the pinned one."""
    meta = await read_meta(engine.link, name)
    kept = await read_versions(engine.link, name)
    checkpoints = await read_checkpoints(engine.link, name)
    expiries = {number: datetime.fromtimestamp(time, UTC) for number, time in checkpoints.items()}
    return Versions(
        versions=[
            VersionSummary(
                version=number,
                restorable=number in expiries,
                restorable_until=expiries.get(number),
                **kept[number].model_dump(exclude={"token"}),
            )
            for number in sorted(kept, reverse=True)
        ],
        pinned_version=meta.pinned or None,
    )


@router.put(
    "/v1/models/{name}/pin",
    dependencies=requires("admin"),
    responses=documented(400, 404, 408, 413, 415, 429),
    openapi_extra=request_body(Pin),
)
async def pin_version(name: ModelName, request: Request, engine: TheEngine) -> ModelStatus:
    """Serve one version until it is released. Learning goes on."""
    pin = await receive_model(request, Pin)
    served = await engine.catalog.pin(name, pin.version)
    return ModelStatus.of(engine, name, served.meta, served.damage)


@router.delete("/v1/models/{name}/pin", dependencies=requires("admin"), responses=documented(404))
async def release_pin(name: ModelName, engine: TheEngine) -> ModelStatus:
    """Serve the newest version again."""
    served = await engine.catalog.pin(name, None)
    return ModelStatus.of(engine, name, served.meta, served.damage)


@router.post(
    "/v1/models/{name}/checkpoints", dependencies=requires(None), responses=documented(404, 409)
)
async def make_checkpoint(
    name: ModelName,
    request: Request,
    headers: RawHeaders,
    engine: TheEngine,
    brief: Annotated[
        bool, Query(description="Keep it for a day, not 30. This needs only the observe scope.")
    ] = False,
) -> Kept:
    """Keep the model's whole state, with every batch acknowledged so far, for a later rewind."""
    request.app.state.access.authorize(headers, "observe" if brief else "admin")
    return Kept(version=await engine.history.checkpoint(name, brief=brief))


@router.post(
    "/v1/models/{name}/rewind",
    dependencies=requires("admin"),
    responses=documented(400, 404, 408, 409, 413, 415, 429),
    openapi_extra=request_body(Rewind),
)
async def rewind(
    name: ModelName, request: Request, engine: TheEngine, key: IdempotencyKey
) -> Rewound:
    """Restore a checkpoint's state and config, as a new version, and release any pin.

    The batches since the checkpoint are forgotten, and may be sent again under the same keys. The
    state before is kept as a checkpoint, so that the rewind can be undone.
    """
    body = await receive_model(request, Rewind)
    return await engine.history.rewind(name, body.target(), key)
