"""The Open Inference Protocol's REST routes, which KServe's and Triton's clients call."""

from contextlib import suppress
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Path, Request, Response

from isocal import metrics
from isocal.api.bodies import receive_body
from isocal.api.dependencies import ModelName, RawHeaders, TheEngine, requires
from isocal.api.inference import messages
from isocal.api.inference.compression import compressed_response, decompress
from isocal.api.inference.errors import documented_errors
from isocal.api.inference.tensors import BINARY, JSON_LENGTH, Inference
from isocal.api.openapi import request_body
from isocal.api.routes.health import readiness
from isocal.engine.engine import Engine
from isocal.engine.serving.version import Version
from isocal.errors import UnavailableError
from isocal.formats.tensor_names import tensor_of
from isocal.store.versions import read_versions

router = APIRouter(prefix="/v2", tags=["open inference protocol"])

_JSON_LENGTH = {
    "description": "The bytes of JSON, before compression, when binary tensors follow it.",
    "schema": {"type": "integer", "minimum": 0},
}


@router.get("/", dependencies=requires(None), include_in_schema=False)
@router.get("", dependencies=requires(None), responses=documented_errors(401, 403))
async def v2_server_metadata(request: Request) -> messages.ServerMetadata:
    """Name the server and the protocol extensions that it supports."""
    return messages.ServerMetadata(version=request.app.version)


@router.head("/health/live", include_in_schema=False)
@router.get("/health/live")
async def v2_server_live() -> messages.ServerLive:
    """Answer as `/healthz` does."""
    return messages.ServerLive()


@router.head("/health/ready", include_in_schema=False)
@router.get(
    "/health/ready",
    responses={503: documented_errors(503)[503] | {"description": "Still warming up."}},
)
async def v2_server_ready(engine: TheEngine) -> messages.ServerReady:
    """Answer as `/readyz` does."""
    await readiness(engine)
    return messages.ServerReady()


async def v2_model_metadata(
    name: ModelName, request: Request, engine: TheEngine
) -> messages.ModelMetadata:
    """Describe a model's tensors, and list its versions."""
    version = await _version(engine, name, request)
    numbers = {version.number}
    with suppress(UnavailableError):
        numbers.update(await read_versions(engine.link, name))
    inputs = [messages.InputMetadata(name="score", datatype="FP64", shape=[-1], optional=False)]
    inputs += [
        messages.InputMetadata(name=tensor, datatype="BYTES", shape=[-1], optional=True)
        for tensor in ("segment", *map(tensor_of, version.field_names))
    ]
    versions = [str(number) for number in sorted(numbers)]
    return messages.ModelMetadata(name=name, versions=versions, inputs=inputs)


async def v2_model_ready(
    name: ModelName, request: Request, engine: TheEngine
) -> messages.ModelReady:
    """Answer 200 if the model can predict, and 409 if it needs observations first."""
    (await _version(engine, name, request)).curves.curve()
    return messages.ModelReady(name=name)


async def v2_infer(
    name: ModelName, request: Request, headers: RawHeaders, engine: TheEngine
) -> Response:
    """Calibrate the tensor `score`, by `segment` and any fields, into the tensor `prediction`.

    Tensors are JSON or binary. Either body may be compressed, with gzip or deflate.
    """
    settings = engine.settings
    body = decompress(await receive_body(request.receive), headers, settings.max_body_bytes)
    inference = Inference.read(body, headers, settings.max_rows)
    served = await engine.cache.get(name)
    version = await engine.cache.version(name, served, _number(request))
    outputs = inference.outputs(served.meta.config.score_type, version.curves)
    metrics.PREDICTIONS.inc(outputs["prediction"].size)
    return await compressed_response(*inference.reply(name, version.number, outputs), headers)


async def _version(engine: Engine, name: str, request: Request) -> Version:
    return await engine.cache.version(name, await engine.cache.get(name), _number(request))


def _number(request: Request) -> int | None:
    return int(request.path_params["version"]) if "version" in request.path_params else None


async def _check_version(
    version: Annotated[
        str, Path(pattern="^[0-9]{1,13}$", description="A kept version.", examples=["1"])
    ],
) -> None:
    """Declares the parameter for the routes that have it."""


def _add_model_routes(path: str, suffix: str, *checks: Any) -> None:
    def add(action: str, endpoint: Any, responses: dict[int | str, Any], **options: Any) -> None:
        router.add_api_route(
            path + action,
            endpoint,
            name=endpoint.__name__ + suffix,
            dependencies=[*requires("predict"), *checks],
            responses=responses | documented_errors(401, 403, 404, 422, 500, 503),
            **options,
        )

    add("", v2_model_metadata, {})
    add("/ready", v2_model_ready, documented_errors(409))
    add(
        "/infer",
        v2_infer,
        {200: {"content": {BINARY: {}}, "headers": {JSON_LENGTH: _JSON_LENGTH}}}
        | documented_errors(400, 408, 409, 413, 415, 429),
        methods=["POST"],
        response_model=messages.InferenceResponse,
        openapi_extra=request_body(messages.InferenceRequest, BINARY)
        | {"parameters": [{"name": JSON_LENGTH, "in": "header", **_JSON_LENGTH}]},
    )


_add_model_routes("/models/{name}", "")
_add_model_routes("/models/{name}/versions/{version}", "_at_version", Depends(_check_version))
