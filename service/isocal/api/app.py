"""Assembling the app of one HTTP worker."""

from importlib.metadata import version
from pathlib import Path

from fastapi import FastAPI, Request, Response

from isocal.api.access import Access
from isocal.api.gateway import Gateway
from isocal.api.inference.errors import error_response
from isocal.api.openapi import add_body_schemas
from isocal.api.problems import EXPECTED_ERRORS, documented, problem_response
from isocal.api.routes import (
    curves,
    health,
    inference,
    learning,
    models,
    observations,
    pages,
    predictions,
    reports,
    segments,
    solve,
    versions,
)
from isocal.engine.engine import Engine
from isocal.frames import release_frames
from isocal.settings import Settings
from isocal.store.address import Address


def create_app(settings: Settings, address: Address, runtime_dir: Path) -> Gateway:
    engine, access = Engine(settings, address, runtime_dir), Access(settings)
    app = FastAPI(
        title="isocal",
        summary="Post scores with their outcomes; get monotone, calibrated predictions.",
        version=version("isocal"),
        lifespan=lambda _: engine.running(),
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        separate_input_output_schemas=False,
        generate_unique_id_function=lambda route: route.name,
        exception_handlers=dict.fromkeys((*EXPECTED_ERRORS, Exception), _handle_error),
    )
    app.state.engine, app.state.access = engine, access
    for routes in (
        models,
        learning,
        observations,
        predictions,
        curves,
        reports,
        segments,
        solve,
        versions,
    ):
        app.include_router(routes.router, responses=documented(401, 403, 422, 500, 503))
    app.include_router(inference.router)
    app.include_router(health.router)
    pages.add_pages(app)
    add_body_schemas(app)
    return Gateway(app, engine, access)


async def _handle_error(request: Request, error: Exception) -> Response:
    is_inference = f"{request.scope['path']}/".startswith(f"{inference.router.prefix}/")
    response = error_response(error) if is_inference else problem_response(error)
    release_frames(error)
    return response
