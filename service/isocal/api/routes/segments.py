"""Listing a model's segments."""

from fastapi import APIRouter
from pydantic import BaseModel, Field

from isocal.api.dependencies import ModelName, TheEngine, requires
from isocal.api.problems import documented
from isocal.store.segments import Segment, read_segments

router = APIRouter(tags=["models"])


class Segments(BaseModel):
    segments: list[Segment] = Field(description="By name.")


@router.get("/v1/models/{name}/segments", dependencies=requires(None), responses=documented(404))
async def list_segments(name: ModelName, engine: TheEngine) -> Segments:
    """List the segments that count towards the model's limit."""
    return Segments(segments=await read_segments(engine.link, name, engine.settings.segment_ttl))
