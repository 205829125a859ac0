"""Timestamps as people write them, to Unix seconds. A time with no zone is UTC."""

import re
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from functools import cached_property

import numpy as np

from isocal.formats.errors import FileError, shown
from isocal.formats.read.options import ReadOptions
from isocal.formats.read.table import Cells
from isocal.formats.values.convert import MISSING, CellError, Converted, convert_each

_MAX_CHARACTERS = 80
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TIME = re.compile(
    r"(?:^|[\s,t:])(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?:z|utc|gmt)?"
    r"\s*(?:(?P<sign>[-+])(?P<zone_hours>\d\d?):?(?P<zone_minutes>\d\d)?)?(?=\s|$)"
)
_FILLER = re.compile(
    r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th)\b|\b(?:at|of|utc)\b|[年月日]"
)
_NUMERIC = re.compile(r"[-+]?\d+(?:[.,]\d*)?(?:e[-+]?\d+)?")
# 20240131, 20240131235959 and 20240131235959123.
_COMPACT = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)(?:(\d{6})(\d{3})?)?")

_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
# Unix seconds pass this in the year 5138, and milliseconds did in 1973.
_MAX_SECONDS = 1e11
_SPREADSHEET_1970 = 25569
_SPREADSHEET_2100 = 73051


class DateReader:
    """Reads a file's timestamp column, whose cells `look_ahead` gives from the start."""

    def __init__(self, options: ReadOptions, look_ahead: Callable[[], Iterable[object]]) -> None:
        self._options = options
        self._look_ahead = look_ahead
        self._unit: str | None = options.time_unit

    def convert(self, cells: Cells) -> Converted:
        if isinstance(cells, np.ndarray):
            seconds = (cells - np.datetime64(0, "s")) / np.timedelta64(1, "s")
            return Converted(
                seconds, dict.fromkeys(np.flatnonzero(np.isnat(cells)).tolist(), MISSING)
            )
        if self._unit in _PER_SECOND and bool not in set(map(type, cells)):
            try:
                numbers = np.fromiter(map(float, cells), np.float64, len(cells))
                return Converted(numbers / _PER_SECOND[self._unit], {})
            except (TypeError, ValueError, OverflowError):
                pass
        return convert_each(cells, self._read)

    def _read(self, cell: object) -> float:
        try:
            if isinstance(cell, str | int | float) and len(text := str(cell)) < _MAX_CHARACTERS:
                return self._read_text(text.strip())
        except FileError:
            raise
        except (ValueError, OverflowError):
            pass
        ignore = self._options.spell("timestamp_column", "")
        raise CellError(f"is not a date such as 2024-01-31T12:00:00Z ({ignore} ignores the column)")

    def _read_text(self, text: str) -> float:
        if _NUMERIC.fullmatch(text.lower()):
            return self._read_number(text)
        try:
            return _seconds(datetime.fromisoformat(text))
        except ValueError:
            date, seconds_of_day = _split_time(text.lower())
            return _seconds(datetime(*self._year_month_day(date))) + seconds_of_day

    def _read_number(self, text: str) -> float:
        if self._unit is None and (compact := _COMPACT.fullmatch(text.removesuffix(".0"))):
            date, time, milliseconds = compact.groups()
            return _seconds(
                datetime.fromisoformat(f"{date}T{time or '000000'}.{milliseconds or 0}")
            )
        number = float(text.replace(",", "."))
        self._unit = self._unit or self._unit_of(number, text)
        if self._unit == "spreadsheet":
            # Days in a float carry no more than milliseconds.
            return round((number - _SPREADSHEET_1970) * 86400, 3)
        return number / _PER_SECOND[self._unit]

    def _unit_of(self, number: float, text: str) -> str:
        if _SPREADSHEET_1970 < number < _SPREADSHEET_2100:
            spell = self._options.spell
            raise FileError(
                f"the timestamp {shown(text)} could be a spreadsheet's date or a count of seconds; "
                f"give {spell('time_unit', 'spreadsheet')} or {spell('time_unit', 's')}",
                "timestamp",
            )
        for unit, per_second in _PER_SECOND.items():
            if abs(number) / per_second < _MAX_SECONDS:
                return unit
        raise ValueError(text)

    def _year_month_day(self, date: str) -> tuple[int, int, int]:
        parts = _date_parts(date)
        if named := next((part for part in parts if part.isalpha()), None):
            parts.remove(named)
            year_first = len(parts[0]) == 4 or (
                len(parts[1]) != 4 and self._options.date_order == "ymd"
            )
            year, day = parts if year_first else reversed(parts)
            return _full_year(year), _MONTHS.index(named[:3]) + 1, int(day)
        order = "ymd" if len(parts[0]) == 4 else self._order_for(date, parts)
        year, month, day = (parts[order.index(letter)] for letter in "ymd")
        return _full_year(year), int(month), int(day)

    def _order_for(self, date: str, parts: list[str]) -> str:
        if self._options.date_order:
            return self._options.date_order
        spell = self._options.spell
        choices = f"{spell('date_order', 'dmy')} or {spell('date_order', 'mdy')}"
        if len(parts[2]) < 4 and "-" in date:
            doubt = f"the year first or last; give {spell('date_order', 'ymd')}, {choices}"
        elif self._order_shown:
            return self._order_shown
        elif "." in date or int(parts[0]) == int(parts[1]):
            # No country writes the month first with points.
            return "dmy"
        else:
            doubt = f"the day or the month first, and no other date shows which; give {choices}"
        raise FileError(f"the date {shown(date.strip())} could have {doubt}", "timestamp")

    @cached_property
    def _order_shown(self) -> str | None:
        """The order of the file's first date with a day above 12."""
        for cell in self._look_ahead():
            if isinstance(cell, str) and (date := re.search(r"\b(\d\d?)([./-])(\d\d?)\2\d", cell)):
                first, second = int(date[1]), int(date[3])
                if min(first, second) <= 12 < max(first, second) <= 31:
                    return "dmy" if first > 12 else "mdy"
        return None


def _seconds(moment: datetime) -> float:
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def _split_time(text: str) -> tuple[str, float]:
    """Take the time of day out of `text`, as seconds after midnight UTC."""
    time = _TIME.search(text)
    if time is None:
        return text, 0.0
    hour, minute = int(time["hour"]), int(time["minute"])
    second = float((time["second"] or "0").replace(",", "."))
    if hour > (12 if time["half"] else 23) or minute > 59 or second >= 61:
        raise ValueError(text)
    if time["half"]:
        hour = hour % 12 + 12 * (time["half"] == "p")
    zone = 60 * int(time["zone_hours"] or 0) + int(time["zone_minutes"] or 0)
    minutes = 60 * hour + minute - (-zone if time["sign"] == "-" else zone)
    return f"{text[: time.start()]} {text[time.end() :]}", 60 * minutes + second


def _date_parts(date: str) -> list[str]:
    date = _FILLER.sub(" ", date)
    parts = re.findall(r"\d+|[a-z]+", date)
    if len(parts) != 3 or not re.fullmatch(r"[\sa-z\d,./-]+", date):
        raise ValueError(date)
    return parts


def _full_year(digits: str) -> int:
    if len(digits) not in (2, 4):
        raise ValueError(digits)
    year = int(digits)
    return year if len(digits) == 4 else year + (2000 if year < 69 else 1900)
