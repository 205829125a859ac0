"""Time zones as reports name them, and local times to Unix seconds."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from isocal.calibration.record import Floats

# Reports write PST all year for a clock that follows daylight saving. CST, IST and BST are left
# out, because each names several zones.
_COMMON_NAMES = {
    "America/Los_Angeles": r"P[SD]T|Pacific (?:Standard |Daylight )?Time",
    "America/Chicago": r"Central (?:Standard |Daylight )?Time",
    "America/New_York": r"E[SD]T|Eastern (?:Standard |Daylight )?Time",
    "Europe/Berlin": r"CES?T|Central European (?:Standard |Summer )?Time",
    "Asia/Tokyo": "JST",
    "Asia/Seoul": "KST",
}
# Signs of a zone, even one that cannot be told from them.
ABBREVIATION = (
    r"\b(?:(?:[PMCEAHNBIKJG]|AK|A[ECW]|NZ|SA|[CEW]E)[SD]T|[CEW]ET|MSK|HKT|SGT|BRT|ICT|WIB|PHT)\b"
)
_STATES_A_ZONE = re.compile(
    r"(?i:time[ _]?zone|zeitzone|fuseau|zona horaria|fuso hor|时区|タイムゾーン"
    r"|(?:times|dates) (?:are )?(?:shown )?in\b|(?:local|standard|beijing) time)"
)
_REGION = r"\b[A-Z][A-Za-z]+(?:/[A-Z][\w+-]+){1,2}"
_OFFSET = r"(?P<sign>[-+−])\s?(?P<hours>[01]?\d)(?::?(?P<minutes>[0-5]\d))?(?![\d.])"
_MOST_HOURS = 14
# Clocks change on a quarter of an hour.
_STEP_SECONDS = 900
_YEARS = 86400 * 365.25 * np.array([-1900, 8000])  # Within those that `datetime` can hold.


def zone_of(text: str) -> tzinfo | None:
    """The zone that all of `text` names: Europe/Paris, +02:00, Z or (GMT-08:00) Pacific Time."""
    text = text.strip()
    if re.fullmatch(_OFFSET, text):
        text = f"UTC{text}"
    return UTC if text in ("Z", "utc") else zone_in(text)


def zone_in(text: str) -> tzinfo | None:
    """The zone that a title or a header mentions. An offset is the last resort: it never shifts."""
    for region in re.findall(_REGION, text):
        with suppress(ZoneInfoNotFoundError, OSError, ValueError):
            return ZoneInfo(region)
    offset = re.search(rf"(?i:GMT|UTC)\s?{_OFFSET}", text)
    if offset and int(offset["hours"]) > _MOST_HOURS:
        return None
    fixed = None
    if offset:
        span = timedelta(hours=int(offset["hours"]), minutes=int(offset["minutes"] or 0))
        fixed = timezone(span if offset["sign"] == "+" else -span)
    for region, names in _COMMON_NAMES.items():
        if re.search(rf"(?<![^\W_])(?:{names})(?![^\W_])", text):
            zone = ZoneInfo(region)
            # Australia has an Eastern Time too.
            seasons = {zone.utcoffset(datetime(2025, month, 1)) for month in (1, 7)}
            if fixed.utcoffset(None) in seasons if fixed else "Australia" not in text:
                return zone
    return fixed or (UTC if re.search(r"(?i)(?<![^\W_])(?:UTC|GMT)(?![^\W_])", text) else None)


def lines_on_zone(title: str) -> list[str]:
    """A title's lines that say what zone its table is in or, with none, that mention one."""
    lines = title.splitlines()
    return list(filter(_STATES_A_ZONE.search, lines)) or [
        line for line in lines if zone_in(line) or re.search(ABBREVIATION, line)
    ]


def zone_of_title(title: str) -> tzinfo | None:
    """None unless its lines agree."""
    ends = ((line, re.split(r"[:,=]\s", line)[-1]) for line in lines_on_zone(title))
    zones = {zone_in(line) or zone_of(end) for line, end in ends}
    return zones.pop() if len(zones) == 1 else None


def from_local(seconds: Floats, zone: tzinfo) -> Floats:
    """`seconds` are local times, counted as if in UTC. An hour that comes twice is the first."""
    bounded = np.nan_to_num(seconds).clip(*_YEARS)
    steps, codes = np.unique(bounded // _STEP_SECONDS, return_inverse=True)
    clocks = (datetime(1970, 1, 1) + timedelta(seconds=step * _STEP_SECONDS) for step in steps)
    offsets = [(zone.utcoffset(clock) or timedelta()).total_seconds() for clock in clocks]
    return np.asarray(seconds - np.array(offsets)[codes])
