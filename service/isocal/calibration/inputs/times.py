"""Times, however they are counted, as Unix seconds. A time with no zone is in UTC."""

import reprlib
import time
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime

import numpy as np
from numpy.typing import NDArray

from isocal.calibration.errors import InvalidInputError
from isocal.calibration.inputs.checks import (
    MAX_SCORE,
    is_missing,
    is_single,
    items_of,
    number,
    number_column,
    require_range,
)
from isocal.calibration.record import Floats

PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
# Unix seconds pass this in the year 5138, and milliseconds did in 1973.
MAX_SECONDS = 1e11
# The digits of yyyymmdd, and of that with hours, minutes, seconds and milliseconds.
PACKED_DIGITS = (8, 10, 12, 14, 17)
# Earlier packed hours, such as 2000010100, lie too near the round numbers that simulations use.
_FIRST_PACKED_YEAR = 2010
_SHORT_HOURS = (10_000_000, 40_000_000)  # yymmddhh, from 2010 to 2039.
_YEAR = 365 * 86400


@dataclass(frozen=True)
class Seconds:
    """Times that are known to be Unix seconds, whatever else their numbers look like."""

    values: Floats


def time_column(field: str, values: object, rows: int, *, has_gaps: bool = False) -> Floats:
    """Check one time for all rows, or one for each. With `has_gaps`, a missing one is NaN."""
    if isinstance(values, Seconds):
        seconds = number_column(field, values.values, rows)
    elif is_single(values):
        seconds = np.repeat(unix_seconds(np.array([_counted(field, values, None, has_gaps)])), rows)
    else:
        items = items_of(field, values, rows)
        if isinstance(items, np.ndarray) and items.dtype.kind == "M":
            seconds = since_epoch(items)
        else:
            try:
                counts = number_column(field, items)
            except InvalidInputError:
                each = (_counted(field, item, row, has_gaps) for row, item in enumerate(items))
                counts = np.fromiter(each, np.float64, rows)
            seconds = unix_seconds(counts)
            _refuse_short_years(field, counts)
    known = np.where(np.isnan(seconds), 0, seconds) if has_gaps else seconds
    require_range(field, known, -MAX_SCORE, MAX_SCORE)
    return seconds


def unix_seconds(counts: Floats) -> Floats:
    """Read numbers as packed dates if all of them are, and otherwise as Unix time."""
    if not counts.size:
        return counts
    largest = np.fmax.reduce(counts)
    if (digits := packed_digits(largest)) and (packed := unpack_all(counts, digits)) is not None:
        return packed
    return in_own_units(counts) if largest >= MAX_SECONDS else counts


def _refuse_short_years(field: str, counts: Floats) -> None:
    """Hours such as 14102100 are also seconds in 1970, as simulations count them.

    Under one number in a hundred is such a date by chance, so all must be, on different days.
    """
    if not counts.size or not _SHORT_HOURS[0] < counts[0] < _SHORT_HOURS[1]:
        return
    is_dates = unpack_all(counts + 20 * 10**8, 10) is not None
    if is_dates and np.unique(counts[~np.isnan(counts)] // 100).size > 1:
        raise InvalidInputError(
            field,
            f"{counts[0]:.0f} and the others look like dates in yymmddhh, not Unix seconds; "
            f"send ISO 8601, or the year in full, as in 20{counts[0]:.0f}",
        )


def in_own_units(counts: Floats) -> Floats:
    """Unix time in seconds, milliseconds, microseconds or nanoseconds, by each value's size."""
    units = np.array(list(PER_SECOND.values()))
    seconds: Floats = counts / np.append(units, 1)[np.digitize(counts, MAX_SECONDS * units)]
    return seconds


def packed_digits(count: float) -> int | None:
    """The length of a number that begins with a recent year, and might be a packed date."""
    text = f"{count:.0f}"
    if len(text) not in PACKED_DIGITS or not _FIRST_PACKED_YEAR <= int(text[:4]) < 2100:
        return None
    return None if is_near_unix_time(count) else len(text)


def is_near_unix_time(count: float) -> bool:
    """2024102100 is also a Unix time in 2034, and will be read as one when that is near."""
    return 1e9 <= count < time.time() + _YEAR


def unpack_all(counts: Floats, digits: int) -> Floats | None:
    seconds = unpack(counts, digits)
    return seconds if np.array_equal(np.isnan(seconds), np.isnan(counts)) else None


def unpack(counts: Floats, digits: int) -> Floats:
    """Read numbers such as 2024102100 as dates. One that is no date of that length gives NaN."""
    is_date = (counts >= 19 * 10.0 ** (digits - 2)) & (counts < 21 * 10.0 ** (digits - 2))
    is_date &= counts == np.rint(counts)
    rest, milliseconds = np.divmod(
        np.where(is_date, counts, 0).astype(np.int64) * 10 ** (17 - digits), 1000
    )
    year = rest // 10**10
    month, day, hour, minute, second = (rest // 10**power % 100 for power in (8, 6, 4, 2, 0))
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    days = months + (day - 1).astype("timedelta64[D]")
    is_date &= (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    is_date &= (hour < 24) & (minute < 60) & (second < 60)
    seconds = since_epoch(days) + 3600 * hour + 60 * minute + second + milliseconds / 1000
    return np.where(is_date, seconds, np.nan)


def since_epoch(times: NDArray[np.datetime64]) -> Floats:
    return np.asarray((times - np.datetime64(0, "s")) / np.timedelta64(1, "s"), dtype=np.float64)


def _counted(field: str, item: object, row: int | None, has_gaps: bool) -> float:
    """A number as it is, and any other time as Unix seconds."""
    if has_gaps and (is_missing(item) or (isinstance(item, str) and not item)):
        return np.nan
    with suppress(ValueError, OverflowError):
        moment = item
        if isinstance(item, str):
            # BigQuery writes integers as text, and ends its times with " UTC".
            if item.replace(".", "", 1).isdecimal():
                return float(item)
            moment = datetime.fromisoformat(item.removesuffix(" UTC"))
        if isinstance(moment, datetime):
            return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
        if isinstance(moment, date | np.datetime64):
            return float(since_epoch(np.array(moment, dtype="datetime64[us]")))
        return number(field, moment, row)
    raise InvalidInputError(
        field,
        f"must be Unix seconds or ISO 8601 such as 2025-01-31T12:00:00Z, got {reprlib.repr(item)}",
        row,
    )
