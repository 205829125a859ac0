"""Errors as `application/problem+json` (RFC 9457)."""

import json
import logging
from http import HTTPStatus
from typing import Any

from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, Field
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.responses import Response

from isocal import errors
from isocal.calibration.errors import InvalidInputError
from isocal.formats import MissingExtraError, TooLargeError
from isocal.formats.read.json_body import explain_invalid

logger = logging.getLogger(__name__)

MEDIA_TYPE = "application/problem+json"
CODE_DESCRIPTION = "The cause, for programs. Unlike the wording, it never changes."

_STATUSES: dict[type[Exception], int] = {
    errors.MalformedError: 400,
    ClientDisconnect: 400,
    errors.UnknownFieldError: 404,
    errors.UnknownModelError: 404,
    errors.UnknownSegmentError: 404,
    errors.UnknownVersionError: 404,
    errors.ConflictError: 409,
    TooLargeError: 413,
    MissingExtraError: 415,
    errors.RefusedError: 422,
    InvalidInputError: 422,
    errors.OverloadedError: 429,
    errors.DamagedRecordError: 500,
    errors.UnavailableError: 503,
}
EXPECTED_ERRORS = (*_STATUSES, HTTPException, RequestValidationError)

# For errors that have no `code` of their own, where the status tells the cause.
_CODES = {
    400: "malformed_body",
    401: "unauthorized",
    403: "forbidden",
    404: "unknown_route",
    405: "method_not_allowed",
    408: "body_timeout",
    413: "too_large",
    415: "unsupported_media_type",
    422: "invalid_input",
}

_MEANINGS = {
    400: "The body cannot be parsed.",
    401: "The API key is missing or wrong.",
    403: "The key lacks the scope, or the request came from another site's page.",
    404: "There is no such model, version, segment or field.",
    408: "The body stopped arriving.",
    409: "The request does not fit the model's present state.",
    413: "The body has too many bytes or rows.",
    415: "The content type or encoding is not supported.",
    422: "A value is not valid, or is past a limit. Nothing was changed.",
    429: "Too much work is waiting. Retry after `Retry-After` seconds.",
    500: "The model's stored data are corrupt or from a newer release.",
    503: "The store is down or full. Retry after `Retry-After` seconds.",
}


class Problem(BaseModel):
    title: str
    status: int
    code: str = Field(description=CODE_DESCRIPTION, examples=["too_many_segments"])
    detail: str = Field(description="The field, the row and the fix.")
    field: str | None = None
    row: int | None = Field(None, description="Counted from 0.")


def documented(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """OpenAPI's description of a route's errors."""
    content = {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}}
    return {status: {"description": _MEANINGS[status], "content": content} for status in statuses}


def problem_response(error: Exception) -> Response:
    if isinstance(error, RequestValidationError):
        error = _explain_parameter(error)
    status = next((_STATUSES[kind] for kind in type(error).__mro__ if kind in _STATUSES), None)
    members: dict[str, object] = {"detail": str(error)}
    headers: dict[str, str] = {}
    if isinstance(error, HTTPException):
        status, members["detail"] = error.status_code, error.detail
        headers.update(error.headers or {})
    elif isinstance(error, InvalidInputError):
        members |= {"field": error.field, "row": error.row}
    elif status is None:
        logger.error("A request failed", exc_info=error)
        members["detail"] = "an unexpected error; see the service's log"
    status = status or 500
    members = {"code": _code(error, status)} | members
    if status in (429, 503):
        headers["Retry-After"] = "1"
    # Not orjson: a detail can quote text that is not valid Unicode.
    body = json.dumps({"title": HTTPStatus(status).phrase, "status": status, **members})
    return Response(body, status, headers, MEDIA_TYPE)


def _code(error: Exception, status: int) -> str:
    if isinstance(error, errors.ServiceError):
        return error.code
    if isinstance(error, MissingExtraError):
        return "missing_extra"
    return _CODES.get(status, errors.ServiceError.code)


def _explain_parameter(invalid: RequestValidationError) -> InvalidInputError:
    error = invalid.errors()[0]
    if error["loc"] == ("path", "name"):
        rule = "use up to 128 letters, digits, '.', '_' and '-', and start with a letter or digit"
        return InvalidInputError("name", rule)
    return explain_invalid(error, error["loc"][1:])
