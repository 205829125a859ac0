"""The shapes of the service's replies."""

from typing import Any, NotRequired, TypedDict

from isocal.calibration.quality.status import Vitals


class Receipt(TypedDict):
    """`duplicate` is true when all had been received before. `version` comes with `wait`."""

    accepted: int
    duplicate: bool
    version: NotRequired[int]


class SolverStatus(TypedDict):
    algorithm: str
    warm_started: bool
    iterations: int
    seconds: float


class Limits(TypedDict):
    max_body_bytes: int
    max_rows: int
    max_models: int
    max_segments: int
    max_exact_cells: int
    max_backlog_bytes: int
    max_checkpoint_bytes: int
    max_idempotency_keys: int
    idempotency_ttl: int


class Status(Vitals):
    """`config`, `health` and `recent` are None if the model is too damaged to be read."""

    name: str
    config: dict[str, Any] | None
    version: int
    pinned_version: int | None
    observations: int
    pending_batches: int
    segments: int
    cells: int
    checkpoint_bytes: int
    solver: SolverStatus | None
    updated_at: str | None
    error: str | None
    limits: Limits


class Version(TypedDict):
    version: int
    created_at: str
    observations: int
    method: str
    restorable: bool
    restorable_until: str | None


class Versions(TypedDict):
    versions: list[Version]
    pinned_version: int | None


class Rewound(TypedDict):
    """`version` is `restored_version` over again. A rewind to `undo_version` undoes this one."""

    version: int
    restored_version: int
    undo_version: int
    released_pin: int | None
    discarded_batches: int


class Segment(TypedDict):
    name: str
    last_seen: str
    expired: bool
