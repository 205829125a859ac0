"""Calls that carry rows, and split them when there are many."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from isocal.calibration.config import ModelConfig
from isocal.calibration.inputs.categories import field_columns, segment_column
from isocal.calibration.inputs.checks import score_column
from isocal.calibration.inputs.columns import KEYS
from isocal.calibration.inputs.observations import Observations
from isocal.client.calls import Call, Request, json_of, model_path
from isocal.client.errors import InvalidRequestError, IsocalError, NotFoundError, checking_input
from isocal.client.models import status
from isocal.client.replies import Receipt, Status
from isocal.client.senders import key_for_call
from isocal.formats.binary import BINARY_COLUMNS, write_columns

_BATCH_SIZE = 50_000
_TYPES = {"score_type", "label_type"}
TOO_LARGE = 413
_UNSUPPORTED_TYPE = 415


def observe(
    model: str,
    scores: ArrayLike,
    labels: ArrayLike | None = None,
    *,
    impressions: ArrayLike | None = None,
    clicks: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    timestamps: Any = None,
    label_timestamps: Any = None,
    segments: Any = None,
    fields: Any = None,
    negative_sampling_rate: float | None = None,
    impression_sampling_rate: float | None = None,
    wait: bool = False,
    idempotency_key: str | None = None,
    batch_size: int = _BATCH_SIZE,
) -> Call[Receipt]:
    """Send scores with their labels, or with impressions and clicks. Each row counts once.

    The times, `segments` and each of `fields` (a mapping or a data frame) take one value or one
    per row. With `wait`, return once a published curve includes the rows. Give an
    `idempotency_key` to make the whole call safe to repeat, from another process too; the client's
    own retries need none.
    """
    columns = {name: values for name, values in locals().items() if name in KEYS}
    with checking_input():
        observations = Observations.from_columns(**columns)
    # A bad row in a late batch must not leave the early ones sent.
    if len(observations) > _checked(batch_size):
        try:
            config = types_of((yield from status(model)))
        except NotFoundError:
            config = ModelConfig()
        with checking_input():
            observations.check(config)
    if idempotency_key is not None and not re.fullmatch(r"[!-~]+(?: +[!-~]+)*", idempotency_key):
        raise InvalidRequestError(f"idempotency_key: {idempotency_key!r} must be printable ASCII")
    with key_for_call(idempotency_key) as key:
        receipt = yield from _post_in_batches(model, observations, key, wait, batch_size)
    if wait and "version" not in receipt:
        # Not an error, which would invite sending the stored rows again.
        warnings.warn(
            f"the rows are stored, but no curve includes them yet; see the status of {model!r}",
            RuntimeWarning,
            stacklevel=5,
        )
    return receipt


def _post_in_batches(
    model: str, observations: Observations, key: str, wait: bool, batch_size: int
) -> Call[Receipt]:
    receipt: Receipt = {"accepted": 0, "duplicate": True}
    wire, start = Wire(), 0
    while True:
        is_whole = not start and len(observations) <= batch_size
        batch = observations if is_whole else observations[start : start + batch_size]
        is_last = start + len(batch) == len(observations)
        batch_key = f"{key}:{start}" if start else key
        try:
            reply = yield from wire.post(model, batch, batch_key, wait=wait and is_last)
        except IsocalError as error:
            if error.status == TOO_LARGE and len(batch) > 1:
                batch_size = len(batch) // 2
                continue
            error.rows_sent, error.idempotency_key = start, key
            _note_offset(error, start, "sent")
            raise
        reply["accepted"] += receipt["accepted"]
        reply["duplicate"] &= receipt["duplicate"]
        receipt, start = reply, start + len(batch)
        if is_last:
            return receipt


class Wire:
    """Posts batches as binary columns or, once a service has refused those, as JSON."""

    def __init__(self) -> None:
        self._is_binary = True

    def post(
        self, model: str, batch: Observations, key: str | None, *, wait: bool = False
    ) -> Call[Receipt]:
        headers = {} if key is None else {"Idempotency-Key": key}
        request = Request("POST", model_path(model, "/observations"), {"wait": wait or None})
        if self._is_binary:
            typed = headers | {"Content-Type": BINARY_COLUMNS}
            try:
                response = yield replace(request, body=write_columns(batch), headers=typed)
                return cast(Receipt, json_of(response))
            except IsocalError as error:
                if error.status != _UNSUPPORTED_TYPE:
                    raise
            self._is_binary = False
        response = yield replace(request, body=batch.to_columns(), headers=headers)
        return cast(Receipt, json_of(response))


def types_of(model_status: Status) -> ModelConfig:
    """A config with the ranges that observations sent to the model will meet."""
    config = model_status["config"] or {}
    # Only the types set the ranges, and a newer service may have fields unknown here.
    return ModelConfig(**{name: config[name] for name in config.keys() & _TYPES})


def predict(
    model: str,
    scores: ArrayLike,
    *,
    segments: Any = None,
    fields: Any = None,
    version: int | None = None,
    batch_size: int = _BATCH_SIZE,
) -> Call[NDArray[np.float64]]:
    """Calibrate scores on the service.

    `segments` and each of `fields` (a mapping or a data frame) take one value or one per score.
    """
    (predictions,) = yield from _predicted(
        model, scores, segments, fields, {"version": version}, ["predictions"], batch_size
    )
    return predictions


def predict_interval(
    model: str,
    scores: ArrayLike,
    *,
    segments: Any = None,
    fields: Any = None,
    level: float = 0.9,
    version: int | None = None,
    batch_size: int = _BATCH_SIZE,
) -> Call[tuple[NDArray[np.float64], NDArray[np.float64]]]:
    """Lower and upper bounds that hold each score's true rate with the probability `level`."""
    if not 0 < level < 1:
        raise InvalidRequestError(
            f"level: must be between 0 and 1, got {level}", status=422, field="level"
        )
    settings = {"version": version, "interval": float(level)}
    lower, upper = yield from _predicted(
        model, scores, segments, fields, settings, ["lower", "upper"], batch_size
    )
    return lower, upper


def _predicted(
    model: str,
    scores: ArrayLike,
    segments: Any,
    fields: Any,
    settings: Mapping[str, object],
    outputs: Sequence[str],
    batch_size: int,
) -> Call[list[NDArray[np.float64]]]:
    with checking_input():
        values = score_column(scores, "real")
        named = segment_column(segments, len(values))
        by_field = field_columns(fields, len(values))
    _checked(batch_size)
    results = [np.empty(len(values)) for _ in outputs]
    start = 0
    while True:
        rows = slice(start, min(start + batch_size, len(values)))
        body = {"scores": values[rows]} | {k: v for k, v in settings.items() if v is not None}
        if named is not None:
            body["segments"] = named.to_list(rows)
        if by_field:
            body["fields"] = {name: column.to_list(rows) for name, column in by_field.items()}
        try:
            response = yield Request("POST", model_path(model, "/predict"), body=body)
        except IsocalError as error:
            if error.status == TOO_LARGE and rows.stop - start > 1:
                batch_size = (rows.stop - start) // 2
                continue
            _note_offset(error, start, "predicted")
            raise
        reply = json_of(response)
        for result, output in zip(results, outputs, strict=True):
            result[rows] = reply[output]
        if (start := rows.stop) == len(values):
            return results


def _checked(batch_size: int) -> int:
    if batch_size < 1:
        raise InvalidRequestError(f"batch_size: {batch_size} must be at least 1")
    return batch_size


def _note_offset(error: IsocalError, start: int, done: str) -> None:
    """The service counts rows from the start of a batch, and the caller from that of the call."""
    if start:
        error.add_note(f"This batch began at row {start}; the rows before it were {done}.")
        if error.row is not None:
            error.row += start
