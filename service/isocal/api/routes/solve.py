"""The solvers, stateless."""

from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from isocal.api.bodies import JSON, is_gzipped, receive_body, require_json
from isocal.api.dependencies import RawHeaders, TheEngine, requires
from isocal.api.openapi import request_body
from isocal.api.problems import documented
from isocal.api.solving.job import SOLVERS, Solver, solve

router = APIRouter(
    tags=["solvers"], dependencies=requires("admin"), responses=documented(400, 408, 413, 415, 429)
)


def _add_route(name: str, solver: Solver) -> None:
    @router.post(
        f"/v1/solve/{name}",
        name=solver.function.__name__,
        description=(solver.function.__doc__ or "").partition("\n")[0],
        response_model=solver.solution,
        openapi_extra=request_body(solver.arguments),
    )
    async def route(
        request: Request,
        headers: RawHeaders,
        engine: TheEngine,
        diagnostics: Annotated[
            bool, Query(description="Add the multipliers and the optimality residual.")
        ] = False,
    ) -> Response:
        require_json(headers)
        gzipped = is_gzipped(headers)
        body = await receive_body(request.receive)
        solution = await engine.solves.run(solve, name, body, gzipped, diagnostics)
        return Response(solution, media_type=JSON)


for _name, _solver in SOLVERS.items():
    _add_route(_name, _solver)
