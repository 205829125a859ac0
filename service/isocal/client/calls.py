"""Calls as generators that yield requests and receive responses.

They do no I/O, so each is written once, and the blocking and asyncio clients only drive them.
"""

import random
from collections.abc import Generator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar, cast
from urllib.parse import quote

import httpx
import orjson

from isocal.client.errors import InvalidRequestError, IsocalError, UnreachableError, error_from

_RETRIED_STATUSES = (429, 502, 503, 504)
_FIRST_DELAY = 0.2
_LONGEST_DELAY = 30.0

T = TypeVar("T")


@dataclass(frozen=True)
class Request:
    method: str
    path: str
    query: Mapping[str, str | int | bool | None] = field(default_factory=dict)
    body: object = None  # Bytes go as they are, and anything else as JSON.
    headers: Mapping[str, str] = field(default_factory=dict)
    # Set on a retry: the seconds to wait first.
    delay: float = 0.0

    def build(self, http: httpx.Client | httpx.AsyncClient) -> httpx.Request:
        is_json = not isinstance(self.body, bytes | None)
        return http.build_request(
            self.method,
            self.path,
            params={name: value for name, value in self.query.items() if value is not None},
            content=_to_json(self.body) if is_json else cast(bytes | None, self.body),
            headers={**self.headers, **({"Content-Type": "application/json"} if is_json else {})},
        )


Outcome = httpx.Response | httpx.RequestError
# A failed request is raised inside the call, as an `IsocalError` at its `yield`.
Call = Generator[Request, httpx.Response, T]


def model_path(model: str, route: str = "") -> str:
    # Such a name would lead to another route before the service could refuse it.
    if not isinstance(model, str) or not model.strip(".") or "/" in model:
        raise InvalidRequestError(
            f"name: {model!r} cannot name a model; use letters, digits, '_', '.' and '-'",
            status=422,
            field="name",
        )
    return f"/v1/models/{quote(model, safe='', errors='replace')}{route}"


def json_of(response: httpx.Response) -> Any:
    try:
        return orjson.loads(response.content)
    except orjson.JSONDecodeError:
        raise IsocalError(
            f"{response.url.netloc.decode()} did not answer with JSON; is that an isocal service?",
            status=response.status_code,
        ) from None


def with_retries(call: Call[T], retries: int) -> Generator[Request, Outcome, T]:
    """Retry each of a call's requests. All are safe to repeat: writes carry idempotency keys."""
    try:
        request = next(call)
        while True:
            try:
                response = yield from _persist(request, retries)
            except IsocalError as error:
                request = call.throw(error)
            else:
                request = call.send(response)
    except StopIteration as done:
        result: T = done.value
        return result


def _persist(request: Request, retries: int) -> Generator[Request, Outcome, httpx.Response]:
    outcome = yield request
    for attempt in range(retries):
        if isinstance(outcome, httpx.Response) and outcome.status_code not in _RETRIED_STATUSES:
            break
        may_have_run = not isinstance(outcome, httpx.ConnectError)
        outcome = yield replace(request, delay=_delay(outcome, attempt))
        is_gone = isinstance(outcome, httpx.Response) and outcome.status_code == 404
        if request.method == "DELETE" and may_have_run and is_gone:
            return httpx.Response(204)
    if isinstance(outcome, httpx.RequestError):
        raise UnreachableError(
            f"no answer from {outcome.request.url.netloc.decode()} "
            f"({str(outcome) or type(outcome).__name__}); is `isocal serve` running there?"
        ) from outcome
    if not outcome.is_success and outcome.status_code != 304:
        raise error_from(outcome)
    return outcome


def _delay(outcome: Outcome, attempt: int) -> float:
    """Back off at random, so that clients that failed together do not return together."""
    delay = _FIRST_DELAY * 2.0 ** min(attempt, 10) * random.uniform(0.5, 1)
    if isinstance(outcome, httpx.Response):
        retry_after = outcome.headers.get("Retry-After", "")
        delay += int(retry_after) if retry_after.isdecimal() else 0
    return min(delay, _LONGEST_DELAY)


def _to_json(body: object) -> bytes:
    try:
        # orjson hands over the arrays that it cannot write itself, such as strided ones.
        return orjson.dumps(
            body, default=lambda array: array.tolist(), option=orjson.OPT_SERIALIZE_NUMPY
        )
    except orjson.JSONEncodeError as error:
        raise InvalidRequestError(f"the request cannot be written as JSON: {error}") from None
