"""Stopping at a bad row or skipping it, and telling when skipping would bias the result."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from isocal.formats.errors import FileError, shown
from isocal.formats.read.reading import Reading
from isocal.formats.read.rows import Rows
from isocal.formats.read.table import BadRow, Chunk

_SKIPPED_ROWS_KEPT = 5
# Bad rows that all share an outcome are no accident when chance would do that less often.
_CHANCE = 0.01


class Bias(NamedTuple):
    """Why bad rows should not be skipped, and the sentence that says what to do instead."""

    cause: str
    remedy: str = ""


def skip_or_stop(
    bad_rows: Sequence[BadRow], bias: Bias | None, chunk: Chunk, part: str, reading: Reading
) -> None:
    """`part` names the rows' file."""

    def describe(row: BadRow) -> str:
        column = f", column {shown(chunk.layout[row.role].header)}" if row.role else ""
        return f"{chunk.unit} {row.line}{column}: {row.problem.rstrip('.')}"

    bad_rows = sorted(bad_rows, key=lambda row: row.line)
    if not reading.options.skip_bad_rows:
        first = bad_rows[0]
        fix = f"Fix it, or skip such rows with {reading.options.spell('skip_bad_rows')}"
        if bias:
            fix = f"Fix it: {bias.cause}, so leaving them out would bias the result. {bias.remedy}"
        field = chunk.layout[first.role].header if first.role else "body"
        raise FileError(f"{describe(first)}. {fix.rstrip('. ')}", field)
    if bias:
        warning = f"Skipping rows may have biased the result: {bias.cause}. {bias.remedy}"
        reading.warn("bias", warning.rstrip())
    reading.skipped += len(bad_rows)
    room = _SKIPPED_ROWS_KEPT - len(reading.first_skipped)
    reading.first_skipped += (f"{part}: " * bool(part) + describe(row) for row in bad_rows[:room])


def bias_of(
    roles: Mapping[int, str], rows: Rows, good_rows: NDArray[np.int64], reading: Reading
) -> Bias | None:
    """Whether the bad rows are no fair sample. `roles` gives each one's column at fault."""
    outcomes, spell = rows["label" if "label" in rows else "clicks"], reading.options.spell
    good = outcomes[good_rows] > 0
    faulty = [index for index, role in roles.items() if role in ("label", "clicks")]
    trials = rows["impressions"][faulty] if "impressions" in rows else np.ones(len(faulty))
    for_outcome = "the bad rows are bad for their outcome"
    if (outcomes[faulty] > trials).any():
        found = reading.warnings
        if wrong_columns := found.get("counts") or found.get("outcomes"):
            return Bias(for_outcome, wrong_columns)
        # Among many impressions, nothing shows which had the several outcomes.
        once = f"If a row is one trial that had several, give {spell('count_once')} to count one."
        once *= bool((trials == 1).all())
        return Bias(for_outcome, f"{once} {found.get('possible counts', '')}".strip())
    if np.isnan(outcomes[faulty]).any() and good.all():
        zeros = f"If the writer leaves zeros out, give {spell('missing_as_zero')}."
        return Bias(for_outcome, "" if reading.options.missing_as_zero else zeros)
    is_one_sided = good.size and good.all() == good.any()
    # Only rows with a click have its time.
    if len(faulty) > 1 or (faulty and is_one_sided) or "label_timestamp" in roles.values():
        return Bias(for_outcome)
    bad = outcomes[list(roles)] > 0
    are_alike = not faulty and good.size and bad.size > 1 and bad.all() == bad.any()
    if are_alike and np.mean(good == bad[0]) ** bad.size < _CHANCE:
        return Bias("the bad rows all have the same outcome")
    return None
