"""Why the service could not do something. Each message is written for the caller to read."""


class ServiceError(Exception):
    """A request that cannot be carried out.

    `code` names the cause for programs. Once released, it never changes.
    """

    code = "internal_error"

    def __init__(self, message: str, code: str | None = None) -> None:
        super().__init__(message)
        self.code = code or self.code


class MalformedError(ServiceError):
    """The request's body cannot be parsed."""

    code = "malformed_body"


class UnknownModelError(ServiceError):
    """No model has that name."""

    code = "unknown_model"

    @classmethod
    def named(cls, name: str) -> "UnknownModelError":
        return cls(f"name: there is no model {name!r}; create it with PUT /v1/models/{name}")


class UnknownVersionError(ServiceError):
    """That version was never published, or is no longer kept."""

    code = "unknown_version"

    @classmethod
    def of(cls, name: str, version: int) -> "UnknownVersionError":
        return cls(f"version: {version} is not kept; see GET /v1/models/{name}/versions")


class UnknownSegmentError(ServiceError):
    """The model has seen no such segment."""

    code = "unknown_segment"

    @classmethod
    def named(cls, segment: str) -> "UnknownSegmentError":
        return cls(f"segment: the model has no data for {segment!r}")


class UnknownFieldError(ServiceError):
    """The model has seen no such field."""

    code = "unknown_field"

    @classmethod
    def named(cls, field: str) -> "UnknownFieldError":
        return cls(f"field: the model has no data for {field!r}")


class ConflictError(ServiceError):
    """The request does not fit the model's present state."""

    code = "no_curve"


class RefusedError(ServiceError):
    """The request is well formed but not acceptable, and would not be later either."""

    code = "invalid_input"


class OverloadedError(ServiceError):
    """Too much work is waiting. The same request may succeed shortly."""

    code = "overloaded"


class UnavailableError(ServiceError):
    """A part that the request needs is down. The same request may succeed shortly."""

    code = "store_unavailable"


class DamagedRecordError(ServiceError):
    """Stored data are corrupt, or in a format newer than this release."""

    code = "damaged_record"


class StartupError(Exception):
    """The service cannot start. The message is one line that says what to do."""
