"""What routes ask FastAPI for."""

from typing import Annotated, Any, TypeVar

from fastapi import Depends, Path, Request
from fastapi.security import HTTPBearer
from pydantic import BaseModel

from isocal.api.access import Headers, Scope
from isocal.api.bodies import receive_plain_body, require_json
from isocal.engine.engine import Engine
from isocal.formats import TooLargeError
from isocal.formats.read.json_body import parse_model
from isocal.store.keys import MODEL_NAME_PATTERN

Body = TypeVar("Body", bound=BaseModel)

_BEARER = HTTPBearer(auto_error=False, scheme_name="ApiKey")


async def _engine(request: Request) -> Engine:
    engine: Engine = request.app.state.engine
    return engine


async def _headers(request: Request) -> Headers:
    return dict(request.scope["headers"])


TheEngine = Annotated[Engine, Depends(_engine)]
RawHeaders = Annotated[Headers, Depends(_headers)]
ModelName = Annotated[
    str,
    Path(
        pattern=f"^{MODEL_NAME_PATTERN}$",
        description="The model's name.",
        openapi_examples={"ctr": {"value": "ctr"}},
    ),
]


def requires(scope: Scope | None) -> list[Any]:
    """A route's `dependencies`, if it needs a key with `scope`. With `None`, any key will do."""

    async def authorize(request: Request, headers: RawHeaders) -> None:
        request.app.state.access.authorize(headers, scope)

    return [Depends(_BEARER), Depends(authorize)]


async def receive_model(request: Request, model: type[Body]) -> Body:
    """Read a small JSON body. Routes do this themselves, so that access is checked first."""
    headers = await _headers(request)
    max_bytes = min(2**20, request.app.state.engine.settings.max_body_bytes)
    body = await receive_plain_body(request.receive, headers, max_bytes)
    if body:
        require_json(headers)
    if len(body) > max_bytes:
        raise TooLargeError(f"body: more than {max_bytes} bytes")
    return parse_model(body or b"{}", model)
