"""One date as people write it, to Unix seconds."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import UTC, datetime
from functools import cached_property
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from isocal.formats.errors import FileError, shown
from isocal.formats.read.options import ReadOptions

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TIME = re.compile(
    r"(?:^|[\s,t:])(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?P<utc>z|utc|gmt)?"
    r"\s*(?:(?P<sign>[-+])(?P<zone_hours>\d\d?):?(?P<zone_minutes>\d\d)?)?(?=\s|$)"
)
_FILLER = re.compile(
    r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th)\b|\b(?:at|of|utc)\b|[年月日]"
)
# As Trino and Java end a time: " Europe/Paris" and "+02:00[Europe/Paris]".
_NAMED_ZONE = re.compile(r"(.+\d|.+Z)[ \[]([A-Z][A-Za-z]+(?:/[A-Z][\w+-]+){1,2})\]?")
# 202401 and 20240131, up to 20240131235959123.
_PACKED = re.compile(r"((?:19|20)\d{4})(?:(\d\d)((?:\d\d){0,2}|\d{6}(?:\d{3})?))?(?:\.0)?")
# 21, 21h, 21:05:30, 9 PM, or the first of a span such as 21:00 - 21:59.
_TIME_OF_DAY = re.compile(
    r"(?i)(\d\d?)(?:\.0+|h|[:h](\d\d)(?::(\d\d(?:\.\d+)?))?)?\s*(?:([ap])\.?m\.?)?"
    r"(?:(?:\s+-\s+|\s*–\s*|(?<=:00)-(?=\d\d:59)|(?<!:\d\d)-)\d[\d:]*\s*(?:[ap]\.?m\.?)?)?"
)


class Moment(NamedTuple):
    """A local time, which states no zone, has the seconds that it would have in UTC."""

    seconds: float
    is_local: bool


class Calendar:
    """Reads the dates of one column, whose entries `look_ahead` gives from the start."""

    def __init__(self, options: ReadOptions, look_ahead: Callable[[], Iterable[object]]) -> None:
        self._options = options
        self._look_ahead = look_ahead

    def moment(self, text: str) -> Moment:
        """Raises ValueError for what is no date, and `FileError` for what could be two."""
        try:
            moment = datetime.fromisoformat(text)
            return Moment(_seconds(moment), is_local=moment.tzinfo is None)
        except ValueError:
            if named := _NAMED_ZONE.fullmatch(text):
                with suppress(ZoneInfoNotFoundError, OSError):
                    moment = datetime.fromisoformat(named[1])
                    zoned = moment.replace(tzinfo=moment.tzinfo or ZoneInfo(named[2]))
                    return Moment(zoned.timestamp(), is_local=False)
            date, (seconds_of_day, is_local) = _split_time(text.lower())
            midnight = _seconds(datetime(*self._year_month_day(date)))
            return Moment(midnight + seconds_of_day, is_local and "utc" not in date)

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
        for entry in self._look_ahead():
            if date := re.search(r"\b(\d\d?)([./-])(\d\d?)\2\d", str(entry)):
                first, second = int(date[1]), int(date[3])
                if min(first, second) <= 12 < max(first, second) <= 31:
                    return "dmy" if first > 12 else "mdy"
        return None


def packed_seconds(digits: str, century: str = "") -> float:
    """Read a date whose parts run together, from the year down. Raises ValueError."""
    if (parts := _PACKED.fullmatch(century + digits)) is None:
        raise ValueError(digits)
    month, day, time = parts[1], parts[2] or "01", (parts[3] or "").ljust(9, "0")
    return _seconds(datetime.fromisoformat(f"{month}{day}T{time[:6]}.{time[6:]}"))


def time_of_day(text: str) -> float:
    """Seconds after midnight. Raises ValueError."""
    if (parts := _TIME_OF_DAY.fullmatch(text.strip())) is None:
        raise ValueError(text)
    hour, minute, second = (float(part or 0) for part in parts.groups()[:3])
    if hour > (12 if parts[4] else 24) or minute > 59 or second >= 61:
        raise ValueError(text)
    if parts[4]:
        hour = hour % 12 + 12 * (parts[4].lower() == "p")
    return 3600 * hour + 60 * minute + second


def _seconds(moment: datetime) -> float:
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def _split_time(text: str) -> tuple[str, Moment]:
    """Take the time of day out of `text`, as seconds after midnight UTC."""
    time = _TIME.search(text)
    if time is None:
        return text, Moment(0.0, is_local=True)
    hour, minute = int(time["hour"]), int(time["minute"])
    second = float((time["second"] or "0").replace(",", "."))
    if hour > (12 if time["half"] else 23) or minute > 59 or second >= 61:
        raise ValueError(text)
    if time["half"]:
        hour = hour % 12 + 12 * (time["half"] == "p")
    zone = 60 * int(time["zone_hours"] or 0) + int(time["zone_minutes"] or 0)
    minutes = 60 * hour + minute - (-zone if time["sign"] == "-" else zone)
    moment = Moment(60 * minutes + second, is_local=not (time["utc"] or time["sign"]))
    return f"{text[: time.start()]} {text[time.end() :]}", moment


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
