"""Listing and deleting a model's segments."""

from typing import Annotated

from fastapi import APIRouter, Query
from pydantic import BaseModel, Field

from isocal.api.dependencies import ModelName, TheEngine, requires
from isocal.api.idempotency import IdempotencyKey
from isocal.api.problems import documented
from isocal.calibration.config import MAX_SEGMENT_NAME
from isocal.engine.writing import commands
from isocal.store.segments import Segment, read_segments

router = APIRouter(tags=["models"])


class Segments(BaseModel):
    segments: list[Segment] = Field(description="By name.")


@router.get("/v1/models/{name}/segments", dependencies=requires(None), responses=documented(404))
async def list_segments(name: ModelName, engine: TheEngine) -> Segments:
    """List the segments that count towards the model's limit."""
    return Segments(segments=await read_segments(engine.link, name, engine.settings.segment_ttl))


@router.delete(
    "/v1/models/{name}/segments",
    dependencies=requires("admin"),
    status_code=204,
    responses=documented(404, 409, 429),
)
async def delete_segment(
    name: ModelName,
    engine: TheEngine,
    segment: Annotated[str, Query(min_length=1, max_length=MAX_SEGMENT_NAME)],
    key: IdempotencyKey,
) -> None:
    """Forget one segment, which then gets the overall curve. Its rows still count in that curve."""
    await engine.ingestion.command(name, commands.delete_segment(segment, key))
