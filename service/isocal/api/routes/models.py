"""Creating, inspecting and deleting models."""

from datetime import UTC, datetime
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from pydantic import BaseModel, ConfigDict, Field

from isocal.api.dependencies import ModelName, TheEngine, receive_model, requires
from isocal.api.openapi import request_body
from isocal.api.problems import documented
from isocal.calibration.config import ModelConfig
from isocal.calibration.quality.status import DelayReport, Health, RecentRatios
from isocal.engine.engine import Engine
from isocal.errors import DamagedRecordError
from isocal.store.meta import Meta, Solver
from isocal.store.models import list_names, read_metas

router = APIRouter(tags=["models"])


class Limits(BaseModel):
    """The settings of these names, on the replica that answered."""

    model_config = ConfigDict(from_attributes=True)

    max_body_bytes: int = Field(description="In a request, before and after decompression.")
    max_rows: int = Field(description="In a request.")
    max_models: int
    max_segments: int = Field(description="In a model.")
    max_exact_cells: int = Field(description="Distinct scores in a model with exact binning.")
    max_backlog_bytes: int
    max_checkpoint_bytes: int
    max_idempotency_keys: int
    idempotency_ttl: int = Field(description="Seconds for which a key is remembered.")


class ModelStatus(BaseModel):
    name: str
    config: ModelConfig | None = Field(None, description="Null only if it cannot be read.")
    version: int = Field(0, description="The newest version; 0 before the first refit.")
    pinned_version: int | None = None
    observations: int = Field(0, description="Rows acknowledged, or impressions. Never decayed.")
    pending_batches: int = Field(0, description="Batches stored but not yet in a curve.")
    segments: int = Field(0, description="How many segments have been seen.")
    cells: int = 0
    checkpoint_bytes: int = Field(0, description="The state that is kept only for checkpoints.")
    solver: Solver | None = None
    updated_at: datetime | None = Field(None, description="When the newest version was published.")
    error: str | None = Field(None, description="Why the last refit failed, or what is damaged.")
    health: Health | None = Field(None, description="Null only if it cannot be read.")
    recent: RecentRatios | None = None
    curve_moved: float | None = Field(
        None, description="Mean predictions, over those of half an hour to an hour ago."
    )
    delay: DelayReport | None = Field(None, description="Null unless clicks come late.")
    field_values: dict[str, int] = Field({}, description="How many values each field has.")
    warnings: list[str] = []
    limits: Limits

    @classmethod
    def of(
        cls, engine: Engine, name: str, meta: Meta | DamagedRecordError, damage: str = ""
    ) -> "ModelStatus":
        limits = Limits.model_validate(engine.settings)
        if isinstance(meta, DamagedRecordError):
            return cls(name=name, error=str(meta), limits=limits)
        refit = meta.last_refit
        return cls(
            name=name,
            config=meta.config,
            version=meta.version,
            pinned_version=meta.pinned or None,
            observations=meta.observations,
            pending_batches=meta.appended - meta.folded,
            segments=meta.segments,
            cells=meta.cells,
            checkpoint_bytes=meta.checkpoint_bytes,
            solver=refit.solver if refit else None,
            updated_at=datetime.fromtimestamp(refit.published_at, UTC) if refit else None,
            error=meta.error or damage or None,
            limits=limits,
            **meta.vitals,
        )


class ModelPage(BaseModel):
    models: list[ModelStatus]
    next_cursor: str | None = Field(description="Pass as `cursor` for more; null on the last page.")


@router.get("/v1/limits", dependencies=requires(None))
async def get_limits(engine: TheEngine) -> Limits:
    """Show the service's limits."""
    # `isocal ingest` asks this before it checks a log, so the pool is ready when the log comes.
    engine.tasks.start()
    return Limits.model_validate(engine.settings)


@router.get("/v1/models", dependencies=requires(None))
async def list_models(
    engine: TheEngine,
    limit: Annotated[int, Query(ge=1, le=1000, description="Models on a page.")] = 100,
    cursor: Annotated[str, Query(max_length=128, description="A page's `next_cursor`.")] = "",
) -> ModelPage:
    """List the models, by name."""
    names = await list_names(engine.link, cursor, limit + 1)
    metas = await read_metas(engine.link, names[:limit])
    return ModelPage(
        models=[ModelStatus.of(engine, name, meta) for name, meta in metas.items()],
        next_cursor=names[limit - 1] if len(names) > limit else None,
    )


@router.put(
    "/v1/models/{name}",
    dependencies=requires("admin"),
    response_description="Reconfigured.",
    responses={201: {"model": ModelStatus, "description": "Created."}}
    | documented(400, 404, 408, 409, 413, 415, 429),
    openapi_extra=request_body(ModelConfig, required=False),
)
async def configure_model(
    name: ModelName, request: Request, response: Response, engine: TheEngine
) -> ModelStatus:
    """Create a model or replace its config: a field that is left out returns to its default.

    A new method or parameter refits the stored cells before the answer is sent.
    """
    config = await receive_model(request, ModelConfig)
    created, served = await engine.catalog.configure(name, config)
    response.status_code = 201 if created else 200
    return ModelStatus.of(engine, name, served.meta, served.damage)


@router.get("/v1/models/{name}", dependencies=requires(None), responses=documented(404))
async def model_status(name: ModelName, engine: TheEngine) -> ModelStatus:
    """Show a model's config, health, counts and last refit."""
    try:
        served = await engine.cache.reload(name)
    except DamagedRecordError as damage:
        return ModelStatus.of(engine, name, damage)
    return ModelStatus.of(engine, name, served.meta, served.damage)


@router.delete(
    "/v1/models/{name}", dependencies=requires("admin"), status_code=204, responses=documented(404)
)
async def delete_model(name: ModelName, engine: TheEngine) -> None:
    """Delete a model with its cells, curves, checkpoints and idempotency keys."""
    await engine.catalog.delete(name)
