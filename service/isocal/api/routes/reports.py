"""Looking inside a model."""

from typing import Annotated

from fastapi import APIRouter, Query, Response

from isocal.api.bodies import JSON
from isocal.api.dependencies import ModelName, TheEngine, requires
from isocal.api.problems import documented
from isocal.api.routes.curves import SegmentQuery
from isocal.calibration.reports.fields import FieldsReport
from isocal.calibration.reports.quality import PartitionReport, QualityReport
from isocal.engine.jobs.reports import report_fields, report_partition, report_quality

router = APIRouter(
    tags=["reports"], dependencies=requires("predict"), responses=documented(404, 429)
)


@router.get("/v1/models/{name}/partition", response_model=PartitionReport)
async def get_partition(
    name: ModelName, engine: TheEngine, segment: SegmentQuery = None
) -> Response:
    """Get the solver's current partition, by score. The next refit starts from it."""
    return Response(
        await engine.tasks.run_on(name, report_partition, name, segment), media_type=JSON
    )


@router.get("/v1/models/{name}/quality", response_model=QualityReport)
async def get_quality(name: ModelName, engine: TheEngine, segment: SegmentQuery = None) -> Response:
    """Compare raw and calibrated scores, on data that the curve had not yet seen."""
    return Response(await engine.tasks.run_on(name, report_quality, name, segment), media_type=JSON)


@router.get("/v1/models/{name}/fields", response_model=FieldsReport)
async def get_fields(
    name: ModelName,
    engine: TheEngine,
    field: Annotated[
        str | None, Query(description="Only this field. The empty name is the segments.")
    ] = None,
    offset: Annotated[int, Query(ge=0, le=10**9, description="A page's `next_offset`.")] = 0,
    limit: Annotated[int, Query(ge=1, le=1000, description="Values of each field on a page.")] = 20,
) -> Response:
    """Rank the fields by importance, and each one's values by how wrong the raw scores are."""
    body = await engine.tasks.run_on(name, report_fields, name, field, offset, limit)
    return Response(body, media_type=JSON)
