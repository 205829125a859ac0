"""What an error from Redis means to a caller, and what an operator must be told of it."""

import logging
import math
import time

from redis import exceptions

from isocal.errors import DamagedRecordError, ServiceError, UnavailableError
from isocal.store.address import Address

logger = logging.getLogger(__name__)

REDIS_FAILURES = (exceptions.RedisError, exceptions.RedisClusterException, OSError)

_RETRY = "with the same Idempotency-Key if it was a batch"
_REMINDER_SECONDS = 60
# A cluster gives these while it moves a slot or elects a primary. They pass unaided.
_PASSING_REPLIES = (exceptions.AskError, exceptions.TryAgainError, exceptions.ClusterDownError)
# Redis did answer with these, though redis-py counts them as failures to connect.
_REFUSED_LOGINS = (exceptions.AuthenticationError, exceptions.MaxClientsReachedError)


class Failures:
    """Tells an outage, which passes, from a refusal, which lasts until somebody acts."""

    def __init__(self, address: Address) -> None:
        self._address = address
        self._last_logged: dict[tuple[type, object], float] = {}

    def explain(self, error: Exception) -> ServiceError:
        text, kind = str(error), type(error).__name__
        if isinstance(error, exceptions.ResponseError):
            if text.startswith("DAMAGED "):
                return DamagedRecordError(text.removeprefix("DAMAGED ").partition(" script:")[0])
            if "WRONGTYPE" in text:
                return DamagedRecordError("a stored key is corrupt: it has the wrong Redis type")
        is_reply = isinstance(error, (exceptions.ResponseError, *_REFUSED_LOGINS))
        if not is_reply or isinstance(error, _PASSING_REPLIES):
            return UnavailableError(f"the store is not available ({kind}); retry shortly, {_RETRY}")

        cause = f"{kind}: {self._address.redact(text)[:300]}"
        state, code = "refused the request", "store_refused"
        if isinstance(error, exceptions.OutOfMemoryError):
            state, code = "is full", "store_full"
        elif self._address.embedded and "NOREPLICAS" in text:  # See `embedded._HOLD_WRITES`.
            state, code, cause = "is full", "store_full", "the disk of its data folder has no room"
        self._log(error, cause)
        return UnavailableError(
            f"the store {state} ({cause}); retry once that is mended, {_RETRY}", code
        )

    def _log(self, error: Exception, cause: str) -> None:
        """Every request may meet the same refusal, so each kind is logged only now and then."""
        kind, now = (type(error), getattr(error, "status_code", None)), time.monotonic()
        if now - self._last_logged.get(kind, -math.inf) > _REMINDER_SECONDS:
            self._last_logged[kind] = now
            logger.error("The store refused a command", extra={"reason": cause})
