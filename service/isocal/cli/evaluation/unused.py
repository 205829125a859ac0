"""Reading the start of a log again, with its unused columns as fields."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from isocal.calibration.config import ModelConfig
from isocal.calibration.errors import InvalidInputError
from isocal.calibration.inputs.categories import FIELD_VALUES, MAX_FIELDS, check_field_names
from isocal.calibration.inputs.observations import Observations
from isocal.formats.read.headers import FIELD_ROLE
from isocal.formats.read.options import ReadOptions
from isocal.formats.read.reader import ObservationReader
from isocal.formats.read.reading import Reading
from isocal.formats.read.registry import chunks_of
from isocal.formats.read.source import Source
from isocal.formats.values.names import NameReader

# Enough to show a gain of about 0.5% at a click rate of 1%, in a second or two.
SAMPLE_ROWS = 300_000
# Each further group of columns costs another reading.
_MAX_COLUMNS = 4 * MAX_FIELDS
# A column that repeats no value in so many rows is an id, and costly to read.
_ROWS_TO_TELL = 5000


def read_sample(sources: Sequence[Source], reading: Reading, config: ModelConfig) -> Observations:
    """Return the first rows. Their fields include each unused column that could be one."""
    options = reading.options.model_copy(update={"skip_bad_rows": True})
    sample = _first_rows(sources, options, config)
    names = [name for name in reading.unused[:_MAX_COLUMNS] if reading.unused.count(name) == 1]
    for group in _in_groups(list(filter(_can_name_a_field, names)), len(sample.fields)):
        # A hint is not worth failing for, as when a later file lacks a column.
        with suppress(InvalidInputError):
            readable = _readable(sources, options, group)
            wider = _first_rows(sources, _with_fields(options, readable), config)
            if len(wider) == len(sample) and (wider.scores == sample.scores).all():
                sample = replace(sample, fields={**sample.fields, **wider.fields})
    return sample


def _first_rows(
    sources: Sequence[Source], options: ReadOptions, config: ModelConfig
) -> Observations:
    return next(ObservationReader(sources, Reading(options), config).batches(SAMPLE_ROWS))


def _in_groups(names: list[str], taken: int) -> Iterator[list[str]]:
    if size := MAX_FIELDS - taken:
        yield from (names[start : start + size] for start in range(0, len(names), size))


def _with_fields(options: ReadOptions, names: list[str]) -> ReadOptions:
    return options.model_copy(update={"field_column": [*options.field_column, *names]})


def _can_name_a_field(name: str) -> bool:
    try:
        check_field_names([name])
    except InvalidInputError:
        return False
    return True


def _readable(sources: Sequence[Source], options: ReadOptions, names: list[str]) -> list[str]:
    """Leave out ids, and what cannot be a field's value, such as lists and long text."""
    reading = Reading(_with_fields(options, names))
    chunks = (c for own in sources if own.head().strip() for c in chunks_of(own, reading))
    try:
        chunk = next(chunk for chunk in chunks if chunk.lines)
    except InvalidInputError as error:  # A format with types refuses a column by its type.
        others = [name for name in names if FIELD_ROLE + name != error.field]
        if others == names:
            raise
        return _readable(sources, options, others)

    def is_readable(name: str) -> bool:
        if FIELD_ROLE + name not in chunk.layout:
            return False
        entries = chunk.entries(FIELD_ROLE + name)[:_ROWS_TO_TELL]
        reader = NameReader(FIELD_VALUES, reading, lambda: [entries])
        column, problems = reader.convert(entries, chunk.delimiter is None, chunk.quotes_text)
        is_id = len(column.names) == len(entries) >= _ROWS_TO_TELL
        return not problems and not is_id

    return list(filter(is_readable, names))
