"""Telling from a column's first entries whether it holds dates, times of day or zones."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Literal

from isocal.formats.errors import FileError
from isocal.formats.read.options import ReadOptions
from isocal.formats.values.calendars import Calendar, Moment, packed_seconds, time_of_day
from isocal.formats.values.convert import is_null
from isocal.formats.values.zones import ABBREVIATION, zone_of

# A date has no time of day, or midnight. A local time has no zone. Numbers may be ids.
Form = Literal["date", "local", "zoned", "number", "clock", "zone"]

_CALENDARS = [Calendar(ReadOptions(date_order=order), list) for order in ("dmy", "mdy")]
_DAY = 86400
# From 2000 to 2040, as Unix seconds.
_RECENT = range(946_684_800, 2_208_988_800)
_ENTRIES_JUDGED = 50
_MAX_CHARACTERS = 80


def form_of(entries: Sequence[object]) -> Form | None:
    """The form of most entries, since a report may have a row of totals."""
    texts = [str(e).strip() for e in entries if isinstance(e, str | int | float) and not is_null(e)]
    distinct = list(dict.fromkeys(texts))
    forms = [_form(text) for text in distinct[:: len(distinct) // _ENTRIES_JUDGED + 1]]
    if 2 * forms.count(None) > len(forms) or not any(forms):
        return None
    finest_first: tuple[Form, ...] = ("zoned", "local", "number", "date", "clock", "zone")
    return next(form for form in finest_first if form in forms)


def moment_of(entry: object) -> Moment | None:
    """A recent time in any form, near enough: the day and the month may be swapped."""
    text = str(entry).strip()
    if len(text) > _MAX_CHARACTERS or re.fullmatch(r"\d+\.\d+\.\d{1,3}", text):  # A version.
        return None
    moments = []
    if re.fullmatch(r"\d{8,19}(\.\d*)?", text):
        with suppress(ValueError):
            moments.append(Moment(packed_seconds(text), is_local=True))
        moments += (Moment(float(text) / 1000**power, is_local=False) for power in range(4))
    elif re.search(r"\d\D+\d", text):
        for calendar in _CALENDARS:
            with suppress(ValueError, OverflowError, FileError):
                moments.append(calendar.moment(text))
    return next((moment for moment in moments if int(moment.seconds) in _RECENT), None)


def is_time_of_day(text: str) -> bool:
    with suppress(ValueError):
        return time_of_day(text[:_MAX_CHARACTERS]) >= 0
    return False


def _form(text: str) -> Form | None:
    if moment := moment_of(text):
        if moment.is_local:
            return "local" if moment.seconds % _DAY else "date"
        return "number" if text.replace(".", "").isdecimal() else "zoned"
    if re.search(r"(?i):|\d ?[ap]\.?m", text) and is_time_of_day(text):
        return "clock"
    if len(text) > _MAX_CHARACTERS:
        return None
    # Not +1, which may be any number.
    is_zone = re.search(r"/|(?i:gmt|utc) ?[-+]|^[-+](0\d|1[0-4]):?(00|30|45)$", text)
    return "zone" if (is_zone and zone_of(text)) or re.fullmatch(ABBREVIATION, text) else None
