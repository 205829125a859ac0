"""Errors as `{"error": ...}`, the only form whose text the protocol's clients show."""

import json
from typing import Any

from pydantic import BaseModel, Field
from starlette.responses import Response

from isocal.api.bodies import JSON
from isocal.api.problems import CODE_DESCRIPTION, documented, problem_response


class InferenceError(BaseModel):
    error: str = Field(description="The field, the row and the fix.")
    code: str = Field(description=CODE_DESCRIPTION)


def documented_errors(*statuses: int) -> dict[int | str, dict[str, Any]]:
    return {
        status: {"description": problem["description"], "model": InferenceError}
        for status, problem in documented(*statuses).items()
    }


def error_response(error: Exception) -> Response:
    """The status, headers and words that any other route would give."""
    problem = problem_response(error)
    members = json.loads(bytes(problem.body))
    body = json.dumps({"error": members["detail"], "code": members["code"]})
    headers = {k: v for k, v in problem.headers.items() if not k.startswith("content-")}
    return Response(body, problem.status_code, headers, JSON)
