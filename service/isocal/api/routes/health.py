"""Liveness, readiness and metrics."""

from typing import Literal

from fastapi import APIRouter, Response
from fastapi.responses import PlainTextResponse
from pydantic import BaseModel, Field

from isocal.api.dependencies import TheEngine, requires
from isocal.api.problems import documented
from isocal.engine.jobs.scrape import scrape
from isocal.errors import UnavailableError

router = APIRouter(tags=["health"])

_COMPILING = "compiling the kernels, or loading those that an earlier start compiled"


class Liveness(BaseModel):
    status: Literal["ok"] = "ok"
    detail: str | None = Field(None, description="What is not yet, or no longer, as it should be.")


class Readiness(Liveness):
    store: Literal["up", "down"]


@router.head("/healthz", response_model_exclude_none=True, include_in_schema=False)
@router.get("/healthz", response_model_exclude_none=True)
async def liveness(engine: TheEngine) -> Liveness:
    """Answer for as long as the process does, and say so while it is compiling its kernels."""
    return Liveness(detail=None if engine.is_warm else _COMPILING)


@router.head("/readyz", response_model_exclude_none=True, include_in_schema=False)
@router.get(
    "/readyz",
    responses={503: documented(503)[503] | {"description": "Still warming up."}},
    response_model_exclude_none=True,
)
async def readiness(engine: TheEngine) -> Readiness:
    """Answer 200 once the kernels are warm, and while the store is down too: predictions go on."""
    if not engine.is_warm:
        raise UnavailableError(f"the service is {_COMPILING}; retry shortly", "warming_up")
    trouble = engine.follower.store_trouble
    return Readiness(store="up" if trouble is None else "down", detail=trouble)


@router.get(
    "/metrics",
    dependencies=requires(None),
    response_class=PlainTextResponse,
    responses=documented(401, 403, 429, 503),
)
async def metrics(engine: TheEngine) -> Response:
    """Get Prometheus metrics, summed over this replica's workers."""
    return Response(await engine.tasks.run(scrape), media_type="text/plain; version=0.0.4")
