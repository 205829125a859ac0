"""What a client raises."""

from collections.abc import Iterator
from contextlib import contextmanager

import httpx
import orjson

from isocal.calibration.errors import InvalidInputError


class IsocalError(Exception):
    """A call failed. `detail` is the service's explanation; `status` is None if it gave none.

    `code` names the cause, such as "too_many_segments", and never changes; it is None if something
    other than the service answered. `field` and `row` locate bad input. After `observe`,
    `rows_sent` says how many rows were acknowledged, and the same call with this
    `idempotency_key` sends only what is missing.
    """

    code: str | None = None

    def __init__(
        self,
        detail: str,
        *,
        status: int | None = None,
        code: str | None = None,
        field: str | None = None,
        row: int | None = None,
    ) -> None:
        super().__init__(detail)
        self.detail = detail
        self.status = status
        self.code = code or self.code
        self.field = field
        self.row = row
        self.rows_sent = 0
        self.idempotency_key: str | None = None


class InvalidRequestError(IsocalError, ValueError):
    """The input was refused, by the service or before it was sent."""

    code = "invalid_input"


class NotFoundError(IsocalError):
    """There is no such model or version."""


class UnreachableError(IsocalError):
    """The service did not answer, even after retries."""

    code = "unreachable"


def error_from(response: httpx.Response) -> IsocalError:
    status = response.status_code
    try:
        problem = orjson.loads(response.content)
        detail = str(problem["detail"])
    except (orjson.JSONDecodeError, KeyError, TypeError):
        # A proxy, or something that is not isocal, has answered.
        problem, detail = {}, f"{response.url.netloc.decode()} answered {status}"
        detail += f" {response.reason_phrase}: {' '.join(response.text.split())[:200]}"
    kind = {404: NotFoundError, 400: InvalidRequestError, 422: InvalidRequestError}.get(
        status, IsocalError
    )
    members = {name: problem.get(name) for name in ("code", "field", "row")}
    return kind(detail, status=status, **members)


@contextmanager
def checking_input() -> Iterator[None]:
    """Raise the same error for bad input whether the client or the service finds it."""
    try:
        yield
    except InvalidInputError as error:
        raise InvalidRequestError(
            str(error), status=422, field=error.field, row=error.row
        ) from None
