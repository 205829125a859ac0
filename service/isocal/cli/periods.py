"""Noticing a report that restates hours which another has already given.

Ad platforms export the last days again and again, with the conversions that have come since.
Sums would count those impressions twice. Logs from several servers share their hours too, so an
hour is known by what comes first in it: the instant, the names and, for single rows, the score.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from isocal.calibration.inputs.observations import Observations

_HOUR, _DAY = 3600, 86400
# Each mark costs the service a request, so only the newest hours and days get one.
_HOURS_MARKED, _DAYS_MARKED = 24, 100
# Fewer impressions than this may be alike by chance.
_MANY = 20
_PART_OF_A_TABLE = re.compile(r"part-|=|\d{5}_\d")
_ADVICE = (
    "If these are the same impressions, they count twice. Use only the newest export of each day, "
    "or send just the clicks that are new, in rows with 0 impressions"
)


class _Start(NamedTuple):
    """The rows at an hour's first instant. Their `size` tells an export from a share of one."""

    time: float
    names: tuple[str, ...]
    score: float
    size: float


class Periods:
    """Give `follow` each piece of a log."""

    def __init__(self) -> None:
        self._starts: dict[int, dict[float, _Start]] = defaultdict(dict)
        self._are_counts = False

    def follow(self, part: int, piece: Observations) -> None:
        if piece.timestamps is None:
            return
        self._are_counts = piece.impressions is not None
        shown = np.ones(len(piece)) if piece.impressions is None else piece.impressions
        # Late clicks and retractions belong to hours that were sent before.
        rows = np.flatnonzero(shown > 0)
        times = piece.timestamps[rows]
        hours, hour_of = np.unique(times // _HOUR, return_inverse=True)
        firsts = np.full(hours.size, np.inf)
        np.minimum.at(firsts, hour_of, times)
        is_first = times == firsts[hour_of]
        rows, hour_of = rows[is_first], hour_of[is_first]

        columns = [piece.segments, *(piece.fields[name] for name in sorted(piece.fields))]
        named = [column[rows].in_order() for column in columns if column]
        order = np.lexsort([piece.scores[rows], *(c.codes for c in reversed(named)), hour_of])
        leaders = order[np.searchsorted(hour_of[order], np.arange(hours.size))]
        sizes = np.bincount(hour_of, shown[rows], hours.size)
        names = [column[leaders].to_list() for column in named]
        starts = self._starts[part]
        for at, hour in enumerate(hours.tolist()):
            own = tuple(column[at] or "" for column in names)
            start = _Start(
                float(firsts[at]), own, float(piece.scores[rows[leaders[at]]]), sizes[at]
            )
            if (known := starts.get(hour)) and known.time == start.time:
                starts[hour] = min(known, start)._replace(size=known.size + start.size)
            else:
                starts[hour] = min(known or start, start)

    def warnings(self, files: Sequence[str]) -> list[str]:
        """Of two of the log's files."""
        owners: dict[_Start, int] = {}
        for part, starts in self._starts.items():
            # A day's counts grow from one export to the next. A table's parts only share its days.
            may_grow = self._are_counts and not _PART_OF_A_TABLE.search(files[part])
            own = {s._replace(size=0) if may_grow else s: s.size for s in starts.values()}
            repeats = [(owners[start], start.time) for start in own if start in owners]
            if sum(own[start] for start in own if start in owners) >= _MANY:
                other, time = min(repeats)
                return [
                    f"The spans of {files[other]} and {files[part]} overlap, from {_day(time)}. "
                    f"{_ADVICE}."
                ]
            owners |= dict.fromkeys(own, part)
        return []

    def remember(self, was_marked: Callable[[bytes], bool], fresh: Collection[int]) -> str | None:
        """Mark the log's hours. Give a warning if those of its `fresh` parts had been marked."""
        new, sent = self._marks(fresh), self._marks(self._starts.keys() - set(fresh))
        marked = [mark for mark in new | sent if was_marked(mark)]
        if not (repeats := [new[mark] for mark in marked if mark in new]):
            return None
        days = " to ".join(dict.fromkeys(map(_day, (min(repeats), max(repeats)))))
        return (
            f"This log's span overlaps one that was ingested before, on {days}. {_ADVICE}. To "
            "mend this, rewind to before the earlier export or delete the model, and ingest again."
        )

    def _marks(self, parts: Collection[int]) -> dict[bytes, float]:
        """The marks of the newest hours, and of the newest days' first hours, with their times."""
        starts = sorted(start for part in parts for start in self._starts.get(part, {}).values())
        days = {start.time // _DAY: start for start in reversed(starts)}
        hours = {start.time // _HOUR: start for start in reversed(starts)}
        chosen = [*islice(hours.values(), _HOURS_MARKED), *islice(days.values(), _DAYS_MARKED)]
        return {self._mark(start): start.time for start in chosen}

    def _mark(self, start: _Start) -> bytes:
        # A row of counts has a mean score, which moves as its day fills.
        return repr((start.time, start.names, self._are_counts or start.score)).encode()


def _day(time: float) -> str:
    return str(np.datetime64(int(np.clip(time, 0, 1e11)), "s").astype("datetime64[D]"))
