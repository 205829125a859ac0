"""From a chunk's entries to columns, with what has been learned of how the log spells them."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.inputs.categories import FIELD_VALUES, SEGMENT_NAMES
from isocal.calibration.inputs.columns import COLUMNS, SAMPLING_RATES
from isocal.calibration.record import Floats
from isocal.formats.errors import FileError
from isocal.formats.read.event_times import EventTimes, Problems
from isocal.formats.read.funnel import step_counted
from isocal.formats.read.headers import FIELD_ROLE
from isocal.formats.read.reading import Reading
from isocal.formats.read.rows import Rows
from isocal.formats.read.table import TIME_PARTS, Chunk
from isocal.formats.values.convert import Converted, Entries
from isocal.formats.values.names import NameReader
from isocal.formats.values.numbers import NumberReader

_COLUMNS = {column.role: column for column in COLUMNS}


def may_be_absent(role: str) -> bool:
    """Whether some rows may lack it."""
    has_gaps = role in _COLUMNS and _COLUMNS[role].has_gaps
    return has_gaps or role.startswith(FIELD_ROLE) or role in TIME_PARTS


def _kind(role: str) -> str:
    if role.startswith(FIELD_ROLE):
        return "name"
    if role in TIME_PARTS:
        return "time"
    return _COLUMNS[role].kind if role in _COLUMNS else "number"


class Conversion:
    """`look_ahead` gives the log's chunks from the start, to settle what an entry leaves open."""

    def __init__(
        self, reading: Reading, config: ModelConfig, look_ahead: Callable[[], Iterator[Chunk]]
    ) -> None:
        self._reading, self._config, self._look_ahead = reading, config, look_ahead
        self._numbers: NumberReader | None = None
        self._times = EventTimes(reading, self._entries_from_start)
        self._names: dict[str, NameReader] = {}
        # Whether labels are -1 and 1. It is open while all have been 1.
        self._is_signed: bool | None = None
        self.rates = {rate.name: getattr(reading.options, rate.name) for rate in SAMPLING_RATES}
        if reading.as_first_release:
            self.rates["impression_sampling_rate"] = None
        reading.departs |= self.rates["impression_sampling_rate"] is not None

    def convert(self, chunk: Chunk) -> tuple[Rows, Problems]:
        """The columns and, by row, the role and problem of the first entry that is unreadable."""
        rows: Rows = {}
        problems: Problems = {}
        for role in chunk.layout:
            if _kind(role) != "time":
                rows[role], unreadable = self._convert(role, chunk)
                problems = {i: (role, problem) for i, problem in unreadable.items()} | problems
        outcome = "label" if "label" in rows else "clicks"
        if self._reading.options.count_once and not self._reading.as_first_release:
            self._reading.departs = True
            # Late clicks come with no impressions.
            most = np.where((shown := rows.get("impressions", 1)) == 0, np.inf, shown)
            rows[outcome] = np.minimum(rows[outcome], most)
        times, untimed = self._times.convert(chunk, rows[outcome])
        return {r: rows[r] for r in rows if r not in self.rates} | times, untimed | problems

    def _convert(self, role: str, chunk: Chunk) -> Converted:
        entries, kind = chunk.entries(role), _kind(role)
        if kind == "name":
            if role not in self._names:
                naming = SEGMENT_NAMES if role == "segment" else FIELD_VALUES
                look_ahead = partial(self._entries_from_start, role)
                self._names[role] = NameReader(naming, self._reading, look_ahead)
            is_typed = chunk.delimiter is None
            return self._names[role].convert(entries, is_typed, chunk.quotes_text)
        self._numbers = self._numbers or NumberReader(
            self._reading.options, chunk.delimiter, partial(self._numbers_from, chunk)
        )
        header, reading = chunk.layout[role].header, self._reading
        null_is_zero = reading.options.missing_as_zero and not reading.as_first_release
        reading.departs |= null_is_zero
        converted = self._numbers.convert(
            entries,
            # A conversion's trials may be a column of true and false.
            is_label=kind == "outcome" or step_counted(header) == "clicks",
            in_percent="%" in header,
            null_is_zero=null_is_zero and (kind == "outcome" or role == "impressions"),
        )
        if role == "label" and self._config.label_type == "probability":
            return converted._replace(values=self._unsigned(converted.values))
        return self._one_rate(role, converted) if role in self.rates else converted

    def _unsigned(self, labels: Floats) -> Floats:
        """Read -1 as 0 where labels are -1 and 1. Beside 0, it may mean that nobody knows."""
        if self._is_signed is False or self._reading.as_first_release:
            return labels
        is_negative = labels == -1
        if ((labels >= 0) & (labels < 1)).any():
            if self._is_signed:
                raise FileError(
                    "the labels begin as -1 and 1, and go on as 0 and 1; write them in one way",
                    "label",
                )
            self._is_signed = False
        elif is_negative.any():
            self._is_signed = True
            self._reading.depart("labels", "The labels are -1 and 1, and -1 was read as 0.")
            return np.where(is_negative, 0, labels)
        return labels

    def _one_rate(self, role: str, rates: Converted) -> Converted:
        """A batch has one sampling rate, so a file's column must repeat one value."""
        is_rate = (rates.values > 0) & (rates.values <= 1)
        if self.rates[role] is None and is_rate.any():
            self.rates[role] = float(rates.values[is_rate][0])
        for index in np.flatnonzero(rates.values != self.rates[role]).tolist():
            fix = f"is not {self.rates[role]}, and a file has one rate" if is_rate[index] else ""
            problem = f"{rates.values[index]} {fix or 'is not above 0 and at most 1'}"
            rates.problems.setdefault(index, problem)
        return rates

    def _numbers_from(self, first: Chunk) -> Iterator[Entries]:
        """The first chunk nearly always answers, so the file is seldom opened again."""
        for chunk in chain([first], self._look_ahead()):
            yield from (chunk.entries(r) for r in chunk.layout if _kind(r) in ("number", "outcome"))

    def _entries_from_start(self, role: str) -> Iterator[Entries]:
        return (chunk.entries(role) for chunk in self._look_ahead() if role in chunk.layout)
