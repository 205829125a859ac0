"""A column of times, to Unix seconds. A time with no zone is counted as if in UTC."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cached_property, partial
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from isocal.calibration.inputs.categories import usual_spelling
from isocal.calibration.inputs.columns import Column
from isocal.calibration.inputs.times import (
    MAX_SECONDS,
    PER_SECOND,
    in_own_units,
    is_near_unix_time,
    since_epoch,
)
from isocal.calibration.record import Floats
from isocal.formats.errors import FileError, shown
from isocal.formats.read.reading import Reading
from isocal.formats.values.calendars import Calendar, packed_seconds
from isocal.formats.values.convert import (
    Converted,
    Entries,
    EntryError,
    as_floats,
    as_python,
    convert_numbers,
    each_entry,
    is_null,
    is_text,
    parse_texts,
)

_MAX_CHARACTERS = 80
_ROWS_TO_TELL_UNIT = 1000
_NUMERIC = re.compile(r"(?i)[-+]?\d+(?:[.,]\d*)?(?:e[-+]?\d+)?")
# Numbers that stand for no time, and say nothing of how the others count.
_LAST_TIMES = (2**31 - 1, 2**63 - 1, 9_999_999_999)
_NO_TIME = re.compile(
    r"-.*|(?:1|0001|1900|1970)0101(?:0{6})?|99991231\d*|" + "|".join(map(str, _LAST_TIMES))
)
_JAVA_FLOAT = re.compile(r"2\.\d+E(?:7|9|11|13)")  # Spark writes 20241021.0 as 2.0241021E7.
_ISO = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?)?"
_ZONE = r"(?:Z|[-+]\d\d(?::?\d\d)?)"
_DAY = 86400
# Unix time passed this in 1990. A smaller number counts from some other start, or in other units.
_EARLIEST_SECONDS = 20 * 365 * _DAY
_LEAST_DATE = 1970  # Anything smaller is not even a year.
_SPREADSHEET_1970 = 25569
# Days in the years 2011 to 2039 since 1970, and in 1970 to 2099 as spreadsheets count them.
_UNIX_DAYS = range(15000, _SPREADSHEET_1970 + 1)
_SPREADSHEET_DAYS = range(_SPREADSHEET_1970 + 1, 73051)


class DateReader:
    """Reads one column of times, whose entries `look_ahead` gives from the start."""

    def __init__(
        self, column: Column, reading: Reading, look_ahead: Callable[[], Iterable[Entries]]
    ) -> None:
        self._column, self._reading, self._look_ahead = column, reading, look_ahead
        self._options = reading.options
        self._calendar = Calendar(reading.options, lambda: each_entry(look_ahead()))

    def convert(self, entries: Entries) -> Converted:
        seconds, problems = convert_numbers(entries, self._convert_quickly, self._read)
        if self._column.has_gaps:
            # ClickHouse's outer joins write the start of 1970 where there is no time.
            seconds = np.where(seconds == 0, np.nan, seconds)
        return Converted(seconds, problems)

    def are_local(self, entries: Entries) -> NDArray[np.bool_]:
        """Which entries state no zone. Unix time needs none."""
        return np.asarray(convert_numbers(entries, self._local_quickly, self._is_local).values == 1)

    def _local_quickly(self, array: Any) -> Floats | None:
        if pa.types.is_temporal(array.type):
            return np.full(len(array), float(getattr(array.type, "tz", None) is None))
        if not is_text(array.type):
            return np.full(len(array), float(self._unit not in PER_SECOND))
        is_local, is_zoned = (
            pc.match_substring_regex(array, f"^{pattern}$").fill_null(False)
            for pattern in (_ISO, rf"[\d-]{{10}}[T ][\d:.]{{5,}}{_ZONE}")
        )
        return as_floats(pc.if_else(is_local, 1.0, pc.if_else(is_zoned, 0.0, np.nan)))

    def _is_local(self, entry: object) -> float:
        text = self._text(entry)[:_MAX_CHARACTERS]
        with suppress(ValueError, OverflowError):
            if _NUMERIC.fullmatch(text):
                return self._unit not in PER_SECOND
            return self._calendar.moment(text).is_local
        return False

    def _convert_quickly(self, array: Any) -> Floats | None:
        if pa.types.is_timestamp(array.type) or pa.types.is_date(array.type):
            return since_epoch(array.to_numpy(zero_copy_only=False))
        if pa.types.is_integer(array.type) or array.type == pa.float64():
            is_unix = array.null_count < len(array) and self._unit in PER_SECOND
            return self._unix_seconds(as_floats(array)) if is_unix else None
        if not is_text(array.type):
            return None
        filled = (
            array.filter(pc.greater(pc.binary_length(array), 4)) if self._column.has_gaps else array
        )
        first = "".join(filter(None, as_python(filled[:1]))).strip()
        if _NUMERIC.fullmatch(first) and self._unit in PER_SECOND:
            return self._unix_seconds(parse_texts(array, r"\d+(?:\.\d*)?", as_floats))
        if re.fullmatch(_ISO + _ZONE, first):
            return parse_texts(array, _ISO + _ZONE, partial(_iso_seconds, zone="UTC"))
        if re.fullmatch(_ISO, first):
            return parse_texts(array, _ISO, _iso_seconds)
        if re.fullmatch(f"{_ISO} UTC", first):
            return parse_texts(array, f"{_ISO} UTC", _bigquery_seconds)
        return None

    def _read(self, entry: object) -> float:
        text = self._text(entry) if isinstance(entry, str | int | float) else ""
        if self._column.has_gaps and is_null(entry):
            return np.nan
        try:
            if len(text) < _MAX_CHARACTERS:
                if _NUMERIC.fullmatch(text):
                    return self._read_number(text)
                return self._calendar.moment(text).seconds
        except FileError:
            raise
        except (ValueError, OverflowError):
            pass
        ignore = self._options.spell(f"{self._column.role}_column", "")
        raise EntryError(
            f"is not a date such as 2024-01-31T12:00:00Z ({ignore} ignores the column)"
        )

    def _text(self, entry: object) -> str:
        text = str(entry).strip()
        if _JAVA_FLOAT.fullmatch(text) and not self._reading.as_first_release:
            self._reading.departs = True
            return usual_spelling(text)
        return text

    def _read_number(self, text: str) -> float:
        number = float(text.replace(",", "."))
        if self._column.has_gaps and number == 0:
            return np.nan
        if self._unit in ("yyyymmdd", "yymmdd"):
            return packed_seconds(text, century="20" * (self._unit == "yymmdd"))
        if self._unit == "spreadsheet":
            # Days in a float carry no more than milliseconds.
            return round((number - _SPREADSHEET_1970) * _DAY, 3)
        if self._unit == "days":
            return number * _DAY
        seconds = float(self._unix_seconds(np.array([number]))[0])
        if np.isnan(seconds):
            raise ValueError(text)
        return seconds

    def _unix_seconds(self, counts: Floats) -> Floats:
        seconds = counts / PER_SECOND[self._unit]
        if self._options.time_unit or self._reading.as_first_release:
            return seconds
        own = in_own_units(counts)
        is_time = (counts > 0) & ~np.isin(counts, _LAST_TIMES) if self._column.has_gaps else ...
        if not np.array_equal(own[is_time], seconds[is_time], equal_nan=True):
            self._reading.depart(
                "time units", "The times are in several units, and each was read by its size."
            )
        return np.where(np.abs(own) < MAX_SECONDS, own, np.nan)

    @cached_property
    def _unit(self) -> str:
        """What the column's numbers count, by the first of them."""
        if self._options.time_unit:
            return self._options.time_unit
        texts = map(self._text, each_entry(self._look_ahead()))
        numeric = (text for text in texts if _NUMERIC.fullmatch(text) and text.strip("0."))
        if self._column.has_gaps:
            numeric = (text for text in numeric if not _NO_TIME.fullmatch(text))
        sample = list(islice(numeric, _ROWS_TO_TELL_UNIT)) or ["0"]
        first = float(sample[0].replace(",", "."))
        if _mostly_packed(sample, (8, 14, 17)):
            return "yyyymmdd"
        if not self._reading.as_first_release:
            if _mostly_packed(sample, (8, 10, 12, 14)) and not is_near_unix_time(first):
                unix = self._options.spell("time_unit", "s" if first < MAX_SECONDS else "ms")
                self._reading.depart(
                    "packed dates",
                    f"Times such as {sample[0]} were read as year, month, day and hour. For Unix "
                    f"time, give {unix}.",
                )
                return "yyyymmdd"
            self._ask_if_in_doubt(sample, first)
        units = (unit for unit, size in PER_SECOND.items() if abs(first) / size < MAX_SECONDS)
        return next(units, "ns")

    def _ask_if_in_doubt(self, sample: list[str], first: float) -> None:
        doubts = {
            "spreadsheet": _SPREADSHEET_DAYS.start - 1 < first < _SPREADSHEET_DAYS.stop,
            "days": all(text.isdecimal() and int(text) in _UNIX_DAYS for text in sample),
            "yyyymmdd": all(_is_packed(text, (6,)) for text in sample),
            "yymmdd": all(_is_packed(text, (6, 8, 12), "20") and text < "4" for text in sample),
        }
        starts_at_zero = str(next(each_entry(self._look_ahead()), "")).strip() in ("0", "0.0")
        if starts_at_zero and not self._column.has_gaps:
            return
        spell = self._options.spell
        for unit, is_possible in doubts.items():
            if is_possible:
                reading = "a spreadsheet's date" if unit == "spreadsheet" else f"a date in {unit}"
                raise FileError(
                    f"the timestamp {shown(sample[0])} could be {reading} or a count of seconds; "
                    f"give {spell('time_unit', unit)} or {spell('time_unit', 's')}",
                    self._column.role,
                )
        if _LEAST_DATE <= first < _EARLIEST_SECONDS:
            self._reading.warn(
                "early times",
                f"Times such as {sample[0]} were read as seconds, which is a moment in "
                f"{1970 + int(first / (365.25 * _DAY))}. If they are dates or count other units, "
                f"write them as ISO 8601. If they are seconds, give {spell('time_unit', 's')}.",
            )


def _is_packed(text: str, lengths: tuple[int, ...], century: str = "") -> bool:
    with suppress(ValueError):
        packed_seconds(text, century)
        return len(text.removesuffix(".0")) in lengths
    return False


def _mostly_packed(sample: list[str], lengths: tuple[int, ...]) -> bool:
    """A date that does not exist is a bad row, and does not make the others Unix times."""
    return 2 * sum(_is_packed(text, lengths) for text in sample) >= len(sample)


def _microseconds(texts: Any, zone: str | None) -> Floats:
    """Finer digits are dropped, as Python's `datetime` drops them."""
    try:
        texts[:1].cast(pa.timestamp("us", zone))
        counts = texts.cast(pa.timestamp("us", zone)).view(pa.int64())
    except pa.ArrowInvalid:
        texts = pc.replace_substring_regex(texts, r"(\.\d{6})\d{1,3}", r"\1")
        counts = texts.cast(pa.timestamp("us", zone)).view(pa.int64())
    floats = as_floats(counts)
    # Beyond that, in the year 2255, floats would round them.
    return np.where(np.abs(floats) < 2**53, floats, np.nan)


def _iso_seconds(texts: Any, zone: str | None = None) -> Floats:
    return _microseconds(texts, zone) / 1e6


def _bigquery_seconds(texts: Any) -> Floats:
    """Summed as `Calendar` sums them, so that the two agree to the last bit."""
    if not pc.all(pc.match_substring_regex(texts, r":\d\d(?:\.\d{1,6})? UTC$")).as_py():
        raise pa.ArrowInvalid("not all are as BigQuery writes them")
    day, rest = np.divmod(_microseconds(pc.utf8_slice_codeunits(texts, 0, -4), None), _DAY * 1e6)
    minute, rest = np.divmod(rest, 60e6)
    return np.asarray(day * _DAY + (60 * minute + rest / 1e6))
