"""One streaming reader of observations, for files and for requests' bodies."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice, pairwise

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.inputs.observations import Observations
from isocal.formats.errors import FileError, shown
from isocal.formats.read.ahead import one_ahead
from isocal.formats.read.bad_rows import bias_of, skip_or_stop
from isocal.formats.read.conversion import Conversion, may_be_absent
from isocal.formats.read.options import PATH_DATE, ReadOptions
from isocal.formats.read.parts import body_sources
from isocal.formats.read.reading import Reading
from isocal.formats.read.registry import chunks_of
from isocal.formats.read.rows import Rows, in_batches, refused_rows, take, to_observations
from isocal.formats.read.source import Limits, Source
from isocal.formats.read.table import BadRow, Chunk
from isocal.formats.read.totals import Totals

# Before stopping at a bad row, this many are looked at, to tell whether they could be skipped.
_REFUSALS_JUDGED = 100


class ObservationReader:
    """Reads the parts of a log once, in bounded memory. Rows must be in the ranges of `config`."""

    def __init__(self, sources: Sequence[Source], reading: Reading, config: ModelConfig) -> None:
        self.reading = reading
        reading.has_probabilities = config.score_type == config.label_type == "probability"
        self._sources = sources
        self._config = config
        self._conversion = Conversion(reading, config, self._look_ahead)
        self._kept = 0

    def batches(self, size: int) -> Iterator[Observations]:
        """Yield `size` rows at a time, then the rest: the same batches from every format."""
        return in_batches(chain.from_iterable(self.parts()), size)

    def parts(self) -> Iterator[Iterator[Observations]]:
        """For each part in turn, its rows, in pieces of any size."""
        yield from map(self._pieces, self._sources)
        self._warn_of_dated_paths()
        if self.reading.skipped and not self._kept:
            first = self.reading.first_skipped[0]
            raise FileError(f"no row could be read; the first problem is {first}")

    def _warn_of_dated_paths(self) -> None:
        dates, options = {source.date for source in self._sources}, self.reading.options
        has_times = "timestamp" in self.reading.columns or options.timestamp_column is not None
        if len(dates) > 1 and None not in dates and not has_times:
            self.reading.warn(
                "timestamp_column",
                "The files' paths have dates, and their rows no times. Give "
                f"{options.spell('timestamp_column', PATH_DATE)} to use those dates, or "
                f"{options.spell('timestamp_column', '')} if that is right.",
            )

    def _pieces(self, source: Source) -> Iterator[Observations]:
        totals = Totals(self.reading)
        with _naming(source):
            chunks = self._chunks(source) if source.limits else one_ahead(self._chunks(source))
            for chunk, following in pairwise(chain(chunks, [None])):
                assert chunk is not None
                if source.limits:
                    rows = len(chunk.lines) + len(chunk.bad_rows)
                    source.limits.check_rows(self._kept + self.reading.skipped + rows)
                self._adopt_columns(chunk)
                if chunk.lines:
                    is_last = following is None or not following.lines
                    yield self._good_rows(chunk, source.name, totals, is_last)
                elif chunk.bad_rows:
                    skip_or_stop(chunk.bad_rows, None, chunk, source.name, self.reading)

    def _chunks(self, source: Source) -> Iterator[Chunk]:
        # A job's empty partitions leave files with nothing in them.
        is_empty = len(self._sources) > 1 and not source.head().strip()
        return iter(()) if is_empty else chunks_of(source, self.reading)

    def _look_ahead(self) -> Iterator[Chunk]:
        return (chunk for source in self._sources for chunk in self._chunks(source) if chunk.lines)

    def _adopt_columns(self, chunk: Chunk) -> None:
        columns = self.reading.columns
        if not self._kept:
            columns.clear()
        elif chunk.lines:
            for role in sorted(chunk.layout.keys() ^ columns.keys()):
                if not may_be_absent(role):
                    change = "is missing" if role in columns else "first appears"
                    header = columns.get(role) or chunk.layout[role].header
                    raise FileError(
                        f"{shown(header)} {change} after {chunk.unit} {chunk.lines[0] - 1}; "
                        "every row must have it, or none",
                        role,
                    )
        if chunk.lines or not self._kept:
            columns |= {role: pick.header for role, pick in chunk.layout.items()}

    def _good_rows(self, chunk: Chunk, part: str, totals: Totals, is_last: bool) -> Observations:
        rows, problems = self._conversion.convert(chunk)
        kept, judged = self._without_problems(rows, problems)
        good = rows if not problems else take(rows, kept)
        observations = to_observations(good, self._config, **self._conversion.rates)

        bad_rows = [*chunk.bad_rows]
        bad_rows += (BadRow(chunk.lines[i], text, role) for i, (role, text) in problems.items())
        found = totals.find(observations, lambda i: chunk.whole_row(kept[i]), is_last=is_last)
        bad_rows += (self._total(chunk, kept[index]) for index in found)
        if bad_rows:
            roles = {index: role for index, (role, _) in problems.items()}
            bias = bias_of(roles, rows, kept[kept < judged], self.reading)
            skip_or_stop(bad_rows, bias, chunk, part, self.reading)
        if found:
            observations = observations[np.delete(np.arange(kept.size), found)]
        self._kept += len(observations)
        return observations

    def _without_problems(
        self, rows: Rows, problems: dict[int, tuple[str, str]]
    ) -> tuple[np.ndarray, int]:
        """Add the rows that a model would refuse. Give the others, and how many were judged."""
        judged = len(rows["score"])
        readable = np.delete(np.arange(judged), list(problems))
        refusals = refused_rows(take(rows, readable) if problems else rows, self._config)
        most = None if self.reading.options.skip_bad_rows else _REFUSALS_JUDGED
        refused = list(islice(refusals, most))
        problems |= {int(readable[index]): (role, problem) for index, role, problem in refused}
        if len(refused) == most:
            judged = int(readable[refused[-1][0]])
        kept = np.delete(readable, [index for index, _, _ in refused])
        return kept[kept < judged], judged

    def _total(self, chunk: Chunk, index: int) -> BadRow:
        first = next((entry for entry in chunk.whole_row(index) if entry), "")
        keep = self.reading.options.spell("keep_totals")
        return BadRow(
            chunk.lines[index],
            f"{shown(first)} begins a row of totals, not an observation "
            f"(if it is one, give {keep})",
        )


@contextmanager
def _naming(source: Source) -> Iterator[None]:
    try:
        yield
    except FileError as error:
        if not source.name:
            raise
        raise FileError(f"{source.name}: {error}", error.field) from None


def read_body(
    body: bytes, options: ReadOptions, config: ModelConfig, *, max_rows: int, max_bytes: int
) -> tuple[Observations, Reading]:
    """Read a request's body as one batch. Raises `InvalidInputError` or `TooLargeError`."""
    sources = body_sources(body, Limits(max_rows, max_bytes))
    reader = ObservationReader(sources, Reading(options), config)
    batches = list(reader.batches(max_rows + 1))
    return batches[0] if batches else Observations.from_columns([], []), reader.reading
