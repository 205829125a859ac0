"""Stopping at a bad row or skipping it, and telling when skipping would bias the result."""

from collections.abc import Sequence

import numpy as np

from isocal.calibration.record import Floats
from isocal.formats.errors import FileError, shown
from isocal.formats.read.reading import Reading
from isocal.formats.read.table import BadRow, Chunk

_SKIPPED_ROWS_KEPT = 5
_OUTCOME_ROLES = ("label", "clicks", "label_timestamp")
# Bad rows that all share an outcome are no accident when chance would do that less often.
_CHANCE = 0.01


def skip_or_stop(
    bad_rows: Sequence[BadRow], bias: str | None, chunk: Chunk, part: str, reading: Reading
) -> None:
    """`bias` says why the rows should not be skipped, and `part` names their file."""

    def describe(row: BadRow) -> str:
        column = f", column {shown(chunk.layout[row.role].header)}" if row.role else ""
        return f"{chunk.unit} {row.line}{column}: {row.problem.rstrip('.')}"

    bad_rows = sorted(bad_rows, key=lambda row: row.line)
    if not reading.options.skip_bad_rows:
        first = bad_rows[0]
        fix = f"Fix it, or skip such rows with {reading.options.spell('skip_bad_rows')}"
        if bias:
            fix = f"Fix it: {bias}, so leaving them out would bias the result"
        field = chunk.layout[first.role].header if first.role else "body"
        raise FileError(f"{describe(first)}. {fix}", field)
    if bias:
        reading.warn("bias", f"Skipping rows may have biased the result: {bias}.")
    reading.skipped += len(bad_rows)
    room = _SKIPPED_ROWS_KEPT - len(reading.first_skipped)
    reading.first_skipped += (f"{part}: " * bool(part) + describe(row) for row in bad_rows[:room])


def bias_of(roles: Sequence[str], bad_outcomes: Floats, good_outcomes: Floats) -> str | None:
    """Why the bad rows are no fair sample, from the `roles` at fault and the rows' outcomes."""
    good = good_outcomes > 0
    faulty = sum(role in _OUTCOME_ROLES for role in roles)
    if faulty > 1 or (faulty and good.size and good.all() == good.any()):
        return "the bad rows are bad for their outcome"
    bad = bad_outcomes > 0
    are_alike = not faulty and good.size and bad.size > 1 and bad.all() == bad.any()
    if are_alike and np.mean(good == bad[0]) ** bad.size < _CHANCE:
        return "the bad rows all have the same outcome"
    return None
