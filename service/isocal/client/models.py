"""Calls that manage and read models."""

import uuid
from datetime import datetime
from typing import TYPE_CHECKING, Any, cast

from isocal.calibration.inputs.times import time_column
from isocal.calibration.sums.command import acceptance
from isocal.client.calls import Call, Request, json_of, model_path
from isocal.client.errors import checking_input
from isocal.client.replies import Limits, Rewound, Segment, Status, Versions

if TYPE_CHECKING:
    from isocal.calibration.reports.fields import FieldsReport
    from isocal.calibration.reports.quality import PartitionReport, QualityReport


def configure(model: str, **config: Any) -> Call[Status]:
    """Create a model or replace its config. Fields that are left out take their defaults."""
    return cast(Status, json_of((yield Request("PUT", model_path(model), body=config))))


def status(model: str) -> Call[Status]:
    """A model's config, version, health, counts and last solve."""
    return cast(Status, json_of((yield Request("GET", model_path(model)))))


def models() -> Call[list[Status]]:
    """The status of every model."""
    statuses: list[Status] = []
    cursor = None
    while True:
        page = json_of((yield Request("GET", "/v1/models", {"cursor": cursor})))
        statuses += page["models"]
        if (cursor := page["next_cursor"]) is None:
            return statuses


def limits() -> Call[Limits]:
    """The service's limits on requests and models."""
    return cast(Limits, json_of((yield Request("GET", "/v1/limits"))))


def delete(model: str) -> Call[None]:
    """Delete a model with all that it has learned."""
    yield Request("DELETE", model_path(model))


def quality(model: str, *, segment: str | None = None) -> Call["QualityReport"]:
    """The quality of raw and calibrated scores, on data that the curve had not yet seen."""
    response = yield Request("GET", model_path(model, "/quality"), {"segment": segment})
    return cast("QualityReport", json_of(response))


def partition(model: str, *, segment: str | None = None) -> Call["PartitionReport"]:
    """The solver's current partition, by score."""
    response = yield Request("GET", model_path(model, "/partition"), {"segment": segment})
    return cast("PartitionReport", json_of(response))


def fields(
    model: str, field: str | None = None, *, offset: int = 0, limit: int = 20
) -> Call["FieldsReport"]:
    """Rank the fields, and a page of each one's values by how wrong the raw scores are."""
    query = {"field": field, "offset": offset, "limit": limit}
    return cast(
        "FieldsReport", json_of((yield Request("GET", model_path(model, "/fields"), query)))
    )


def segments(model: str) -> Call[list[Segment]]:
    """The segments that count towards the model's limit, by name."""
    response = yield Request("GET", model_path(model, "/segments"))
    return cast(list[Segment], json_of(response)["segments"])


def delete_segment(model: str, segment: str) -> Call[None]:
    """Forget one segment, which then gets the overall curve."""
    yield Request("DELETE", model_path(model, "/segments"), {"segment": segment}, headers=_once())


def delete_field(model: str, field: str) -> Call[None]:
    """Forget a field and all its values. Their rows stay in the overall curve."""
    yield Request("DELETE", model_path(model, "/fields"), {"field": field}, headers=_once())


def versions(model: str) -> Call[Versions]:
    """The versions that a model still keeps, and the one that is pinned."""
    return cast(Versions, json_of((yield Request("GET", model_path(model, "/versions")))))


def pin(model: str, version: int) -> Call[None]:
    """Serve this version until `release`, while learning goes on."""
    yield Request("PUT", model_path(model, "/pin"), body={"version": version})


def release(model: str) -> Call[None]:
    """Serve the newest version again."""
    yield Request("DELETE", model_path(model, "/pin"))


def accept(
    model: str, segment: object = None, *, field: str | None = None, value: object = None
) -> Call[Status]:
    """Learn from the data that the guard is holding. Returns once the result is served.

    Name a segment, or a field and its value, to accept that hold alone.
    """
    with checking_input():
        names = acceptance(segment, field, value).values
    body = None
    if names:
        body = {"segment": names[0]} if field is None else {"field": field, "value": names[0]}
    response = yield Request("POST", model_path(model, "/held/accept"), body=body, headers=_once())
    return cast(Status, json_of(response))


def inherit(model: str, source: str) -> Call[Status]:
    """Give a new scorer's model the config, delays and priors of `source`, but not its curve.

    The model is created if it does not exist.
    """
    path = model_path(model, "/inherit")
    return cast(
        Status, json_of((yield Request("POST", path, body={"from": source}, headers=_once())))
    )


def checkpoint(model: str, *, brief: bool = False) -> Call[int]:
    """Keep the model's whole state for 30 days, and return the version to give to `rewind`.

    A `brief` checkpoint lasts a day, and needs only a key with the observe scope.
    """
    response = yield Request("POST", model_path(model, "/checkpoints"), {"brief": brief or None})
    return int(json_of(response)["version"])


def rewind(
    model: str, version: int | None = None, *, to: datetime | str | float | None = None
) -> Call[Rewound]:
    """Restore the checkpoint `version`, or the last one from before the time `to`.

    Later batches are forgotten, and may be sent again under the same idempotency keys. Any pin is
    released. To undo it, rewind to the reply's `undo_version`.
    """
    with checking_input():
        body = {"version": version, "to": None if to is None else time_column("to", to, 1)[0]}
    response = yield Request("POST", model_path(model, "/rewind"), body=body, headers=_once())
    return cast(Rewound, json_of(response))


def _once() -> dict[str, str]:
    """The headers that make a request take effect once, however often it is retried."""
    return {"Idempotency-Key": uuid.uuid4().hex}
