"""Converted rows on their way to becoming observations."""

from collections.abc import Iterable, Iterator
from typing import Any

from numpy.typing import NDArray

from isocal.calibration.config import ModelConfig
from isocal.calibration.errors import InvalidInputError
from isocal.calibration.inputs.columns import COLUMNS, FIELDS
from isocal.calibration.inputs.observations import Observations
from isocal.calibration.inputs.times import Seconds
from isocal.formats.read.headers import FIELD_ROLE

# Columns by role: floats, or `Categories`.
Rows = dict[str, Any]

# After a refusal, rows are checked this many at a time, so that many refusals cost linear time.
_WINDOW = 256
_ROLES = {column.name: column.role for column in COLUMNS}


def take(rows: Rows, index: slice | NDArray[Any]) -> Rows:
    return {role: column[index] for role, column in rows.items()}


def to_observations(rows: Rows, config: ModelConfig, **rates: float | None) -> Observations:
    columns: dict[str, Any] = {
        column.name: Seconds(rows[column.role]) if column.kind == "time" else rows[column.role]
        for column in COLUMNS
        if column.role in rows
    }
    columns[FIELDS] = {
        role.removeprefix(FIELD_ROLE): values
        for role, values in rows.items()
        if role.startswith(FIELD_ROLE)
    }
    observations = Observations.from_columns(**columns, **rates)
    observations.check(config)
    return observations


def refused_rows(rows: Rows, config: ModelConfig) -> Iterator[tuple[int, str, str]]:
    """Yield the index, role and problem of each row that a model would refuse, in order."""
    numbers = {c.role: rows[c.role] for c in COLUMNS if c.role in rows and c.kind != "name"}
    length = len(rows["score"])
    start, window = 0, length
    while start < length:
        stop, earliest = min(start + window, length), None
        # The checks go column by column, so an earlier row may fail a later check.
        while error := _refusal(take(numbers, slice(start, stop)), config):
            if error.row is None:
                raise error
            stop, earliest, window = start + error.row, error, _WINDOW
        if earliest:
            yield stop, _ROLES[earliest.field], earliest.problem
        start = stop + (earliest is not None)


def in_batches(parts: Iterable[Observations], size: int) -> Iterator[Observations]:
    """Yield `size` rows at a time, then the rest, however the rows were cut before."""
    waiting: list[Observations] = []
    room = size
    for part in parts:
        start = 0
        while len(part) - start >= room:
            yield Observations.concatenate([*waiting, part[start : start + room]])
            waiting, start, room = [], start + room, size
        if start < len(part):
            waiting.append(part[start:] if start else part)
            room -= len(part) - start
    if waiting:
        yield Observations.concatenate(waiting)


def _refusal(rows: Rows, config: ModelConfig) -> InvalidInputError | None:
    try:
        to_observations(rows, config)
    except InvalidInputError as error:
        return error
    return None
