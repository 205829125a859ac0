"""Where a table keeps its times: in one column, or spread over several, its folders and its title.

What is sure to be part of the time is used. What only may be gets a warning.
"""

import re
from datetime import UTC

import numpy as np

from isocal.formats.errors import shown
from isocal.formats.read.options import PATH_DATE
from isocal.formats.read.reading import Reading
from isocal.formats.read.sampled import Sampled, words_of
from isocal.formats.read.table import Layout, Pick
from isocal.formats.values.convert import is_null
from isocal.formats.values.time_forms import Form, form_of, is_time_of_day, moment_of
from isocal.formats.values.zones import lines_on_zone, zone_in, zone_of, zone_of_title

_HOUR = re.compile(
    r"(event|impression|report|utc|local)?(hours?|hr|hh|hod|time|timestamp|ts)(of(the)?day)?(utc|local)?"
    r"|stunde|uhrzeit|heure|hora|小时"
)
# Unlike export_date=2025-03-04/, these say when the rows happened.
_DATE_FOLDER = re.compile(
    r"(event|impression|log|report)?(date|day|dt|ds|ymd|(date)?(time|hour)|timestamp)"
)
_MAY_BE_AN_HOUR = re.compile(r"h|hh|hr|hod|hour(s|ly)?|time")
# Unlike user_time_zone, these say which zone the row's times are in.
_OWN_ZONE = re.compile(r"((ad)?account|advertiser|report(ing)?)?(timezone|tz)(name|id)?")
_MAY_BE_A_ZONE = re.compile(r"time ?zone|\btz|(utc|gmt) ?offset")
_MAY_BE_A_TIME = re.compile(
    r"(time|date)(stamp)?\b|\b(ts|dt|ds|day|week|month|period|at|hour|epoch|unix|when|start)s?\b"
    r"|\b(datum|tag|zeit|fecha|d[ií]a|jour|data|дата)\b|[日时時]"
)
_MOMENTS: tuple[Form, ...] = ("date", "local", "zoned", "number")
# Sampling a column of Parquet takes a reading of its own.
_COLUMNS_SAMPLED = 100
_DAY = 86400


class TimeColumns:
    def __init__(self, table: Sampled, reading: Reading) -> None:
        self._table, self._reading, self._options = table, reading, reading.options

    def clocks_beside_dates(self) -> list[Pick]:
        """Columns such as Time, which hold only the time of day when another has the date."""
        named = (pick for pick in self._table.picks if _plain(pick) in ("time", "timestamp", "ts"))
        clocks = [pick for pick in named if self._form(pick) == "clock"]
        return (
            clocks if clocks and any(self._form(p) == "date" for p in self._candidates({})) else []
        )

    def complete(self, layout: Layout) -> dict[str, Pick]:
        """The layout with the parts of the time that no option named, and no usual header."""
        found, options = dict(layout), self._options
        if options.timestamp_column is None and "timestamp" not in found:
            found |= self._date_in_parts(found)
        if "timestamp" not in found:
            return found
        form = self._form(found["timestamp"])
        if form == "date" and options.time_of_day_column is None:
            found |= self._time_of_day(found)
        if not options.time_zone and options.time_zone_column is None and self._has_local(found):
            found |= self._zone(found)
        return found

    def warn(self, layout: Layout) -> None:
        options, spare = self._options, self._candidates(layout)
        if "timestamp" in layout:
            self._warn_of_zones(layout, spare)
            self._warn_of_hours(layout, spare)
            is_open = "label_timestamp" not in layout and options.label_timestamp_column is None
            for pick in filter(self._holds_times, spare if is_open else ()):
                if self._is_only_beside_clicks(pick, layout):
                    self._left_out(pick, "has a time for each click", "label_timestamp_column")
        elif options.timestamp_column is None:
            for pick in filter(self._holds_times, spare):
                # One time throughout weighs no row against another, and may be that of the export.
                varies = pick.position is None or len(set(map(str, self._table.entries(pick)))) > 1
                may_matter = varies or _MAY_BE_A_TIME.search(_spaced(pick))
                if may_matter and not self._is_only_beside_clicks(pick, layout):
                    self._left_out(pick, "holds times", "timestamp_column")

    def _warn_of_zones(self, layout: Layout, spare: list[Pick]) -> None:
        options, header, title = self._options, layout["timestamp"].header, self._table.title
        is_given = options.time_zone or options.time_zone_column is not None
        if is_given or "time_zone" in layout or zone_in(header) or not self._has_local(layout):
            return
        for pick in filter(self._may_hold_zones, spare):
            self._left_out(
                pick, "may be the zone of times that were read as UTC", "time_zone_column"
            )
        signs = [] if zone_of_title(title) else lines_on_zone(title)
        if signs := signs or [header] * ("local" in words_of(header)) or lines_on_zone(header):
            self._reading.warn(
                "time_zone",
                f"Times were read as UTC, although the file says {shown(signs[0].strip())}. Give "
                f"their zone, as in {options.spell('time_zone', 'Asia/Kolkata')}.",
            )

    def _warn_of_hours(self, layout: Layout, spare: list[Pick]) -> None:
        options, dates = self._options, layout["timestamp"]
        if "time_of_day" in layout or not self._is_whole_days(dates):
            return
        for pick in spare:
            if self._holds_times(pick):
                is_finer = self._is_finer(pick, dates) and options.timestamp_column is None
                if is_finer and not self._is_only_beside_clicks(pick, layout):
                    self._reading.warn(
                        "finer times",
                        f"{shown(dates.header)} has only dates, and {shown(pick.header)} their "
                        f"times. Choose with {options.spell('timestamp_column', pick.header)} or "
                        f"{options.spell('timestamp_column', dates.header)}.",
                    )
            elif options.time_of_day_column is None and self._may_hold_hours(pick):
                self._left_out(pick, "may hold the time of day", "time_of_day_column")

    def _date_in_parts(self, layout: Layout) -> dict[str, Pick]:
        spare = self._table.spare(layout)
        folders = (p for p in spare if p.position is None and _DATE_FOLDER.fullmatch(_plain(p)))
        dates = [pick for pick in folders if self._form(pick) in ("date", "local", "zoned")]
        if len(dates) == 1:
            return {"timestamp": dates[0]}
        by_name = {_plain(pick): pick for pick in spare}
        source = self._table.source
        if {"year", "month", "day"} <= by_name.keys():
            parts = tuple(by_name[name] for name in ("year", "month", "day"))
            pick = Pick("-".join(part.header for part in parts), None, parts=parts)
            return {"timestamp": pick} if self._form(pick) == "date" else {}
        if source.is_filed_by_date and not any(map(self._holds_times, self._candidates(layout))):
            self._reading.warn(
                "path dates",
                f"Times such as {source.date} were taken from the names of folders. To leave them "
                f"out, give {self._options.spell('timestamp_column', '')}.",
            )
            return {"timestamp": Pick(PATH_DATE, None, constant=source.date)}
        return {}

    def _time_of_day(self, layout: Layout) -> dict[str, Pick]:
        spare = self._table.spare(layout)
        hours = [
            pick for pick in spare if _HOUR.fullmatch(_plain(pick)) and self._holds_hours(pick)
        ]
        if len(hours) != 1:
            return {}
        minutes = [pick for pick in spare if _plain(pick) in ("minute", "minutes")]
        if len(minutes) == 1 and self._is_below(hours[0], 24) and self._is_below(minutes[0], 60):
            parts = (hours[0], minutes[0])
            return {
                "time_of_day": Pick(":".join(p.header for p in parts), None, parts=parts, joint=":")
            }
        return {"time_of_day": hours[0]}

    def _zone(self, layout: Layout) -> dict[str, Pick]:
        table = self._table
        headers = " ".join(layout[r].header for r in ("timestamp", "time_of_day") if r in layout)
        own = [pick for pick in table.picks if _OWN_ZONE.fullmatch(_plain(pick))]
        own = [pick for pick in own if self._holds_zones(pick)]
        if len(own) == 1 and zone_in(headers) is None:
            pick, where = own[0], f"the zones of {shown(own[0].header)}"
            is_utc = {zone_of(str(entry)) for entry in table.entries(pick)} == {UTC}
        elif zone := zone_in(headers) or zone_of_title(table.title):
            pick, where = Pick(str(zone), None, constant=str(zone)), f"{zone}, as the file says"
            if is_utc := zone == UTC:
                return {}
        else:
            return {}
        if not is_utc:
            fix = self._options.spell("time_zone", "NAME")
            self._reading.warn("time_zone", f"Times were read in {where}. For another, give {fix}.")
        return {"time_zone": pick}

    def _left_out(self, pick: Pick, doubt: str, option: str) -> None:
        spell = self._options.spell
        self._reading.warn(
            option,
            f"{shown(pick.header)} {doubt}, and was not used. Give {spell(option, pick.header)} to "
            f"use it, or {spell(option, '')} if that is right.",
        )

    def _candidates(self, layout: Layout) -> list[Pick]:
        spare = self._table.spare(layout)
        likely = (p for p in spare[_COLUMNS_SAMPLED:] if _MAY_BE_A_TIME.search(_spaced(p)))
        return [*spare[:_COLUMNS_SAMPLED], *likely]

    def _form(self, pick: Pick) -> Form | None:
        return form_of(self._table.entries(pick))

    def _has_local(self, layout: Layout) -> bool:
        times = (layout[role] for role in ("timestamp", "label_timestamp") if role in layout)
        is_dated = self._options.time_unit in ("days", "spreadsheet", "yyyymmdd", "yymmdd")
        return is_dated or any(self._form(pick) in ("date", "local") for pick in times)

    def _holds_times(self, pick: Pick) -> bool:
        if self._form(pick) not in _MOMENTS:
            return False
        numbers = self._table.numbers(pick)
        if np.isnan(numbers).all() or _MAY_BE_A_TIME.search(_spaced(pick)):
            return True
        # Ids are numbers of any size. Times lie close together, and not at even steps.
        seconds = np.unique([m.seconds for m in map(moment_of, self._table.entries(pick)) if m])
        is_close = seconds.size > 20 and np.ptp(seconds) < 90 * _DAY
        return is_close and not _plain(pick).endswith("id") and np.ptp(np.diff(seconds)) > 0

    def _is_only_beside_clicks(self, pick: Pick, layout: Layout) -> bool:
        clicks = self._table.numbers(layout.get("label") or layout["clicks"])
        # A retraction has a time too, but a label of -1 is no click.
        is_clicked = (clicks if layout.get("label") else np.abs(clicks)) > 0
        has_time = np.array([moment_of(entry) is not None for entry in self._table.entries(pick)])
        return np.array_equal(has_time, is_clicked) and not is_clicked.all()

    def _is_whole_days(self, pick: Pick) -> bool:
        if self._options.time_unit in ("days", "spreadsheet"):
            return not (self._table.numbers(pick) % 1 > 0).any()
        moments = filter(None, map(moment_of, dict.fromkeys(map(str, self._table.entries(pick)))))
        return self._form(pick) in _MOMENTS and not any(m.seconds % _DAY for m in moments)

    def _is_finer(self, pick: Pick, dates: Pick) -> bool:
        columns = self._table.entries(pick), self._table.entries(dates)
        pairs = ((moment_of(time), moment_of(date)) for time, date in zip(*columns, strict=False))
        is_same_day = all(abs(a.seconds - b.seconds) < 2 * _DAY for a, b in pairs if a and b)
        return is_same_day and not self._is_whole_days(pick)

    def _is_below(self, pick: Pick, limit: int) -> bool:
        numbers = self._table.numbers(pick)
        known = numbers[~np.isnan(numbers)]
        return 2 * known.size > numbers.size and bool(np.isin(known, range(limit)).all())

    def _holds_hours(self, pick: Pick) -> bool:
        entries = self._table.entries(pick)
        if np.isnan(self._table.numbers(pick)).all():
            return 2 * sum(is_time_of_day(str(entry)) for entry in entries) > len(entries)
        return self._is_below(pick, 25)

    def _may_hold_hours(self, pick: Pick) -> bool:
        if _HOUR.fullmatch(_plain(pick)) or re.search("of(the)?day|daypart|hhmm", _plain(pick)):
            return not all(map(is_null, self._table.entries(pick)))
        if any(map(_MAY_BE_AN_HOUR.fullmatch, words_of(pick.header))):
            return self._holds_hours(pick)
        numbers = np.unique(self._table.numbers(pick))
        return self._form(pick) == "clock" or np.array_equal(numbers, range(24))

    def _holds_zones(self, pick: Pick) -> bool:
        """A bare number could be hours or minutes, east or west."""
        texts = {str(entry).strip() for entry in self._table.entries(pick) if entry} - {""}
        are_zones = all(zone_of(text) and not re.fullmatch(r"[-+]\d{1,3}", text) for text in texts)
        return bool(texts) and are_zones

    def _may_hold_zones(self, pick: Pick) -> bool:
        texts = {str(entry).strip() for entry in self._table.entries(pick) if entry} - {"", "0"}
        is_zone = _MAY_BE_A_ZONE.search(_spaced(pick)) or self._form(pick) == "zone"
        return bool(is_zone) and any(zone_of(text) != UTC for text in texts)


def _spaced(pick: Pick) -> str:
    return " ".join(words_of(pick.header))


def _plain(pick: Pick) -> str:
    """Without a remark such as (UTC)."""
    return "".join(words_of(pick.header.partition("(")[0]))
