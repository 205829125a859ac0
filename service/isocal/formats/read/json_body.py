"""JSON request bodies."""

import json
import re
from collections.abc import Mapping, Sequence, Set
from contextlib import suppress
from typing import Any, TypeVar

import orjson
from pydantic import BaseModel, ValidationError

from isocal.calibration.errors import InvalidInputError
from isocal.calibration.inputs.categories import MAX_FIELDS
from isocal.calibration.inputs.columns import COLUMNS, KEYS
from isocal.calibration.inputs.observations import Observations
from isocal.errors import MalformedError, RefusedError
from isocal.formats.errors import TooLargeError

Model = TypeVar("Model", bound=BaseModel)

_LIST_OF_OBJECTS = re.compile(rb"(?:\xef\xbb\xbf)?\s*+\[\s*+[{\]]")
_TOO_DEEP = "is nested too deeply; send flat lists"


def check_value_count(body: bytes, max_rows: int) -> None:
    """A parsed value takes tens of bytes, so a body with too many is refused unparsed."""
    if len(body) <= max_rows:
        return
    columns = len(COLUMNS) + MAX_FIELDS * (b'"fields"' in body)
    most = columns * (max_rows + 100)
    if len(body) > most and sum(map(body.count, b",[{")) > most:
        raise TooLargeError(f"body: more than {max_rows} rows; split it into smaller requests")


def parse_object(body: bytes, fields: Set[str], max_rows: int) -> dict[str, Any]:
    """Parse an object that has `scores`, and no keys but `fields`."""
    check_value_count(body, max_rows)
    parsed = parse_json(body)
    if type(parsed) is not dict:
        raise RefusedError('body: must be a JSON object, such as {"scores": [0.01]}')
    check_keys(parsed, fields)
    scores = parsed.get("scores")
    if type(scores) is not list:
        raise RefusedError("scores: is required, as a list of numbers")
    check_rows(len(scores), max_rows)
    return parsed


def check_keys(parsed: Mapping[str, Any], known: Set[str]) -> None:
    if not parsed.keys() <= known:
        unknown = min(parsed.keys() - known)[:100]
        raise RefusedError(f"{unknown}: unknown field; use {', '.join(sorted(known))}")


def check_rows(rows: int, max_rows: int) -> None:
    if rows > max_rows:
        raise TooLargeError(f"scores: more than {max_rows} rows; split them into smaller requests")


def is_json_list(body: bytes) -> bool:
    """Whether the body is a list of objects, and so a table of rows."""
    return _LIST_OF_OBJECTS.match(body) is not None


def parse_json(body: bytes, subject: str = "body:") -> Any:
    with suppress(orjson.JSONDecodeError):
        return orjson.loads(body)
    # Let NaN and Infinity through, which are not JSON, so that a check can name their row.
    try:
        return json.loads(body)
    except RecursionError:
        raise RefusedError(f"{subject} {_TOO_DEEP}") from None
    except ValueError as error:
        raise MalformedError(f"{subject} is not valid JSON: {error}") from None


def read_json_observations(body: bytes, max_rows: int) -> Observations:
    return Observations.from_columns(**parse_object(body, KEYS, max_rows))


def parse_model(body: bytes, model: type[Model]) -> Model:
    try:
        return model.model_validate_json(body)
    except ValidationError as invalid:
        error = invalid.errors()[0]
        if error["type"] == "json_invalid":
            if "recursion limit" in error["msg"]:
                raise RefusedError(f"body: {_TOO_DEEP}") from None
            raise MalformedError(f"body: {error['msg']}") from None
        raise explain_invalid(error, error["loc"]) from None


def explain_invalid(error: Mapping[str, Any], location: Sequence[str | int]) -> InvalidInputError:
    """Put one of pydantic's errors in the words that the other checks use."""
    problem = error["msg"].removeprefix("Value error, ")
    if error["type"] == "extra_forbidden":
        problem = "unknown field; see /docs for the known ones"
    field, *inner = location or ["body"]
    row = next((part for part in inner if isinstance(part, int)), None)
    return InvalidInputError(str(field)[:100], problem, row)
