"""A chunk's times, put together from their dates, times of day and zones."""

from collections.abc import Callable, Iterator
from datetime import UTC, tzinfo
from functools import partial

import numpy as np

from isocal.calibration.inputs.columns import COLUMNS
from isocal.calibration.record import Floats
from isocal.formats.read.reading import Reading
from isocal.formats.read.table import TIME_PARTS, Chunk
from isocal.formats.values.calendars import time_of_day
from isocal.formats.values.convert import Converted, Entries, EntryError, is_null, read_distinct
from isocal.formats.values.dates import DateReader
from isocal.formats.values.zones import from_local, zone_of

Problems = dict[int, tuple[str, str]]

_DAY = 86400
_NEVER = 5 * 365 * _DAY  # No click comes so late.


class EventTimes:
    """`look_ahead` gives a role's entries from the start of the log."""

    def __init__(self, reading: Reading, look_ahead: Callable[[str], Iterator[Entries]]) -> None:
        self._reading = reading
        self._dates = {
            column.role: DateReader(column, reading, partial(look_ahead, column.role))
            for column in COLUMNS
            if column.kind == "time"
        }
        stated = None if reading.as_first_release else reading.options.time_zone
        self._zone = zone_of(stated) if stated else None

    def convert(self, chunk: Chunk, outcomes: Floats) -> tuple[dict[str, Floats], Problems]:
        times: dict[str, Floats] = {}
        problems: Problems = {}
        for role in filter(chunk.layout.__contains__, self._dates):
            entries = chunk.entries(role)
            seconds, unreadable = self._dates[role].convert(entries)
            if role == "label_timestamp" and "timestamp" in times:
                # Writers mark "no click" with -1, their language's zero time, or the end of time.
                delays = seconds - times["timestamp"]
                has_none = (outcomes == 0) & ~((seconds > 0) & (delays > -_DAY) & (delays < _NEVER))
                seconds = np.where(has_none, np.nan, seconds)
                unreadable = {row: text for row, text in unreadable.items() if not has_none[row]}
            found = {row: (role, text) for row, text in unreadable.items()}
            if self._zone or chunk.layout.keys() & TIME_PARTS:
                self._reading.departs = True
                is_local = self._dates[role].are_local(entries) & ~np.isnan(seconds)
                if role == "timestamp" and "time_of_day" in chunk.layout:
                    # A row that has a time of day of its own keeps it.
                    is_date = ~is_local | (seconds % _DAY == 0)
                    clocks, unreadable = _times_of_day(chunk.entries("time_of_day"))
                    seconds = np.where(is_date, seconds + clocks, seconds)
                    found = {
                        i: ("time_of_day", t) for i, t in unreadable.items() if is_date[i]
                    } | found
                seconds, unreadable = self._from_local(seconds, is_local, chunk)
                found = {row: ("time_zone", text) for row, text in unreadable.items()} | found
            times[role], problems = seconds, found | problems
        return times, problems

    def _from_local(self, seconds: Floats, is_local: np.ndarray, chunk: Chunk) -> Converted:
        zones: list[tzinfo | None] = [self._zone]
        codes = np.zeros(seconds.size, np.int64)
        problems: dict[int, str] = {}
        if "time_zone" in chunk.layout:
            zones, codes, problems = read_distinct(chunk.entries("time_zone"), self._read_zone)
        seconds = seconds.copy()
        for zone in set(zones) - {None, UTC}:
            assert zone is not None
            rows = is_local & np.array([own == zone for own in zones])[codes]
            seconds[rows] = from_local(seconds[rows], zone)
        return Converted(seconds, {row: text for row, text in problems.items() if is_local[row]})

    def _read_zone(self, entry: object) -> tzinfo:
        text = f"{entry:+g}" if isinstance(entry, int | float) else str(entry)[:100].strip()
        zone = self._zone if is_null(entry) else zone_of(f"+{text}" if text.isdecimal() else text)
        if zone is None:
            raise EntryError("is not a time zone such as Europe/Paris or +02:00")
        return zone


def _times_of_day(entries: Entries) -> Converted:
    def read(entry: object) -> float:
        try:
            return time_of_day(str(entry))
        except ValueError:
            raise EntryError("is not an hour, or a time of day such as 21:05") from None

    seconds, codes, problems = read_distinct(entries, read)
    return Converted(np.array(seconds, np.float64)[codes], problems)
