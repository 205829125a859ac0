"""One streaming reader of observations, for files and for requests' bodies."""

from collections.abc import Iterator, Mapping
from functools import partial
from itertools import chain

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.inputs.observations import Observations
from isocal.formats.errors import FileError, shown
from isocal.formats.read.options import ReadOptions
from isocal.formats.read.registry import detect_format
from isocal.formats.read.rows import Rows, concatenate, length, refused_rows, take, to_observations
from isocal.formats.read.source import Limits, Source, body_source
from isocal.formats.read.table import BadRow, Chunk
from isocal.formats.values.convert import Converted
from isocal.formats.values.dates import DateReader
from isocal.formats.values.names import SegmentReader
from isocal.formats.values.numbers import NumberReader

_RATE = "negative_sampling_rate"
_NOT_NUMBERS = ("timestamp", "segment")
_SKIPPED_ROWS_KEPT = 5


class ObservationReader:
    """Reads `source` once, in bounded memory. Rows must be in the ranges of `config`.

    `headers`, `skipped` and `first_skipped` describe what has been read so far.
    """

    def __init__(self, source: Source, options: ReadOptions, config: ModelConfig) -> None:
        self._source = source
        self._options = options
        self._config = config
        self._format = detect_format(source, options)
        self._numbers: NumberReader | None = None
        self._dates = DateReader(options, self._timestamps_from_start)
        self._segments = SegmentReader(options)
        self._rate = options.negative_sampling_rate
        self._kept = 0
        self.headers: Mapping[str, str] = {}
        self.skipped = 0
        self.first_skipped: list[str] = []

    @property
    def guessed_segment(self) -> str | None:
        """A segment's name that was not UTF-8, and was read as Windows-1252."""
        return self._segments.guessed_name

    def batches(self, size: int) -> Iterator[Observations]:
        """Yield `size` rows at a time, then the rest: the same batches from every format."""
        waiting: list[Rows] = []
        for chunk in self._chunks():
            if rows := self._good_rows(chunk):
                waiting.append(rows)
            if sum(map(length, waiting)) >= size:
                rows = concatenate(waiting)
                whole = length(rows) - length(rows) % size
                for start in range(0, whole, size):
                    yield self._batch(take(rows, slice(start, start + size)))
                waiting = [take(rows, slice(whole, None))]
        if self.skipped and not self._kept:
            raise FileError(f"no row could be read; the first problem is {self.first_skipped[0]}")
        if sum(map(length, waiting)):
            yield self._batch(concatenate(waiting))

    def _batch(self, rows: Rows) -> Observations:
        return to_observations(rows, self._config, self._rate)

    def _chunks(self) -> Iterator[Chunk]:
        return self._format.chunks(self._source, self._options)

    def _good_rows(self, chunk: Chunk) -> Rows | None:
        if limits := self._source.limits:
            limits.check_rows(self._kept + self.skipped + len(chunk.lines) + len(chunk.bad_rows))
        self._adopt_headers(chunk)
        if not chunk.lines:
            self._skip_or_stop(list(chunk.bad_rows))
            return None

        rows: Rows = {}
        problems: dict[int, tuple[str, str]] = {}
        for role in chunk.columns:
            rows[role], unreadable = self._convert(role, chunk)
            problems = {i: (role, problem) for i, problem in unreadable.items()} | problems
        rows.pop(_RATE, None)
        is_good = np.ones(len(chunk.lines), bool)
        is_good[list(problems)] = False
        readable = np.flatnonzero(is_good)
        for index, role, problem in refused_rows(take(rows, readable), self._config):
            problems[int(readable[index])] = role, problem
            is_good[readable[index]] = False
            if not self._options.skip_bad_rows:
                break

        bad_rows = [
            BadRow(chunk.lines[index], problem, chunk.headers.get(role))
            for index, (role, problem) in problems.items()
        ]
        self._skip_or_stop([*chunk.bad_rows, *bad_rows])
        self._kept += int(is_good.sum())
        return take(rows, is_good)

    def _adopt_headers(self, chunk: Chunk) -> None:
        new_roles = chunk.headers.keys() - self.headers.keys() - {"segment"}
        if self._kept and new_roles:
            role = min(new_roles)
            raise FileError(
                f"{shown(chunk.headers[role])} first appears after line {chunk.lines[0] - 1}; "
                "every row must have it, or none",
                role,
            )
        self.headers = chunk.headers

    def _convert(self, role: str, chunk: Chunk) -> Converted:
        cells = chunk.columns[role]
        if role == "timestamp":
            return self._dates.convert(cells)
        if role == "segment":
            return self._segments.convert(cells)
        self._numbers = self._numbers or NumberReader(
            self._options, chunk.delimiter, partial(self._numbers_from, chunk)
        )
        converted = self._numbers.convert(
            cells, is_label=role in ("label", "clicks"), in_percent="%" in chunk.headers[role]
        )
        return self._check_rates(converted) if role == _RATE else converted

    def _check_rates(self, rates: Converted) -> Converted:
        """A batch has one sampling rate, so a file's column must repeat one value."""
        is_rate = (rates.values > 0) & (rates.values <= 1)
        if self._rate is None and is_rate.any():
            self._rate = float(rates.values[is_rate][0])
        for index in np.flatnonzero(rates.values != self._rate).tolist():
            fix = f"is not {self._rate}, and a file has one rate" if is_rate[index] else ""
            problem = f"{rates.values[index]} {fix or 'is not above 0 and at most 1'}"
            rates.problems.setdefault(index, problem)
        return rates

    def _skip_or_stop(self, bad_rows: list[BadRow]) -> None:
        bad_rows.sort(key=lambda row: row.line)
        if bad_rows and not self._options.skip_bad_rows:
            skip = self._options.spell("skip_bad_rows")
            raise FileError(
                f"{self._describe(bad_rows[0])}. Fix it, or skip such rows with {skip}",
                bad_rows[0].column or "body",
            )
        self.skipped += len(bad_rows)
        room = _SKIPPED_ROWS_KEPT - len(self.first_skipped)
        self.first_skipped += map(self._describe, bad_rows[:room])

    def _describe(self, row: BadRow) -> str:
        column = "" if row.column is None else f", column {shown(row.column)}"
        return f"{self._format.position} {row.line}{column}: {row.problem.rstrip('.')}"

    def _numbers_from(self, first: Chunk) -> Iterator[object]:
        """The first chunk nearly always answers, so the file is seldom opened again."""
        for chunk in chain([first], self._chunks()):
            for role, cells in chunk.columns.items():
                if role not in _NOT_NUMBERS:
                    yield from cells

    def _timestamps_from_start(self) -> Iterator[object]:
        for chunk in self._chunks():
            yield from chunk.columns.get("timestamp", ())


def read_body(
    body: bytes, options: ReadOptions, config: ModelConfig, *, max_rows: int, max_bytes: int
) -> tuple[Observations, int]:
    """Read a request's body as one batch, and count the rows that were skipped.

    Raises `InvalidInputError`, `TooLargeError` or `MissingExtraError`.
    """
    reader = ObservationReader(body_source(body, Limits(max_rows, max_bytes)), options, config)
    batches = list(reader.batches(max_rows + 1))
    return batches[0] if batches else Observations.from_columns([], []), reader.skipped
