"""Listing versions, and pinning one."""

from datetime import datetime

from fastapi import APIRouter, Request
from pydantic import BaseModel, ConfigDict, Field

from isocal.api.dependencies import ModelName, TheEngine, receive_model, requires
from isocal.api.openapi import request_body
from isocal.api.problems import documented
from isocal.api.routes.models import ModelStatus
from isocal.store.models import read_meta
from isocal.store.versions import read_versions

router = APIRouter(tags=["versions"])

LARGEST_VERSION = 10**13  # Lua prints larger numbers with an exponent.


class VersionSummary(BaseModel):
    version: int
    created_at: datetime
    observations: int = Field(description="Observations that it was fitted to.")
    method: str


class Versions(BaseModel):
    versions: list[VersionSummary] = Field(description="Newest first.")
    pinned_version: int | None


class Pin(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    version: int = Field(ge=1, le=LARGEST_VERSION, examples=[5])


@router.get(
    "/v1/models/{name}/versions", dependencies=requires("predict"), responses=documented(404)
)
async def list_versions(name: ModelName, engine: TheEngine) -> Versions:
    """List the kept versions: the newest, some older checkpoints, and the pinned one."""
    meta = await read_meta(engine.link, name)
    kept = await read_versions(engine.link, name)
    return Versions(
        versions=[
            VersionSummary(version=number, **kept[number].model_dump(exclude={"token"}))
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
