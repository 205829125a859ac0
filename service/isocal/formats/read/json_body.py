"""JSON request bodies."""

import json
from collections.abc import Mapping, Sequence, Set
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
    try:
        parsed = orjson.loads(body)
    except orjson.JSONDecodeError:
        parsed = _parse_leniently(body)
    if type(parsed) is not dict:
        raise RefusedError('body: must be a JSON object, such as {"scores": [0.01]}')
    if not parsed.keys() <= fields:
        unknown = min(parsed.keys() - fields)[:100]
        raise RefusedError(f"{unknown}: unknown field; use {', '.join(sorted(fields))}")
    scores = parsed.get("scores")
    if type(scores) is not list:
        raise RefusedError("scores: is required, as a list of numbers")
    if len(scores) > max_rows:
        raise TooLargeError(f"scores: more than {max_rows} rows; split them into smaller requests")
    return parsed


def _parse_leniently(body: bytes) -> Any:
    """Let NaN and Infinity through, which are not JSON, so that a check can name their row."""
    try:
        return json.loads(body)
    except RecursionError:
        raise RefusedError("body: is nested too deeply; send flat lists") from None
    except ValueError as error:
        raise MalformedError(f"body: is not valid JSON: {error}") from None


def read_json_observations(body: bytes, max_rows: int) -> Observations:
    return Observations.from_columns(**parse_object(body, KEYS, max_rows))


def parse_model(body: bytes, model: type[Model]) -> Model:
    try:
        return model.model_validate_json(body)
    except ValidationError as invalid:
        error = invalid.errors()[0]
        if error["type"] == "json_invalid":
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
