"""The clicks' watermark: the time until which impressions have been watched for late clicks.

Clicks that give their own times vouch for it themselves. A batch of others is a flush, which is
taken to bring all clicks up to now, unless its impressions are so old that the feed must be behind.
A feed that stalls leaves the watermark where it is, and so changes no prediction.
"""

from dataclasses import dataclass, field, fields
from typing import Self

import numpy as np

from isocal.calibration.record import Flags, Floats, Record, read_floats
from isocal.calibration.sums.dating import spans_of
from isocal.calibration.sums.periods import SHORTEST
from isocal.calibration.timing.clock import NEVER, Clock
from isocal.calibration.timing.delay import AGES, place_of

_WITNESSES = 8  # It takes so many clicks to move the watermark past the impressions.
_BEHIND = 3.0  # A flush is behind if its youngest click is this many times as old as usual.
_CATCHING_UP = 1.5  # It must also be so many times the usual size, or else clicks have died away.
_SHORTFALL, _CLEARLY = 0.7, 30.0  # A share of the usual clicks, and so many of those at least.
_STALE_SECONDS = 3 * 3600.0  # Producers lag by minutes. Impressions this late are a backfill.
_LAG_MEMORY = 1200.0  # Seconds.


@dataclass
class Feed:
    """What has come, and when.

    Attributes:
        watched: The watermark, or NEVER before the first late click.
        opened: What it was before it last moved. A flush's clicks happened between the two.
        youngest: The usual age of a flush's youngest click.
        gap, flushes: The usual step of the watermark, and the flushes that share one.
        idle: The flushes since the impressions last moved on.
        moves, size: How often the watermark has moved, and the clicks in a usual flush.
        newest: The latest times that clicks have given.
        shown: Rows of start and end, which cover the times of all impressions.
        backfill: The start and end of those that came far too late to be awaited.
        hole: The last long silence whose clicks did not come after it, and may be lost.
        lags: The weight of recent impressions that await a flush, by their age when they came.
    """

    watched: float = NEVER
    opened: float = NEVER
    youngest: float = 0.0
    gap: float = 0.0
    flushes: float = 1.0
    idle: float = 0.0
    moves: float = 0.0
    size: float = 0.0
    newest: Floats = field(default_factory=lambda: np.full(_WITNESSES, NEVER))
    shown: Floats = field(default_factory=lambda: np.empty((0, 2)))
    backfill: Floats = field(default_factory=lambda: np.array([-NEVER, NEVER]))
    hole: Floats = field(default_factory=lambda: np.full(2, NEVER))
    lags: Floats = field(default_factory=lambda: np.zeros(AGES))

    @property
    def has_begun(self) -> bool:
        return self.watched != NEVER

    @property
    def until(self) -> float:
        """The watermark. If flushes go on though impressions have stopped, time still passes."""
        return self.watched + self.gap * max(self.idle / self.flushes - 2, 0)

    def covers(self, times: Floats) -> Flags:
        """Mark the times at which some impression was shown."""
        span = np.searchsorted(self.shown[:, 0], times + SHORTEST, "right") - 1
        return np.asarray(times <= np.append(self.shown[:, 1], NEVER)[span] + SHORTEST)

    def note_impressions(
        self, clock: Clock, spans: Floats, times: Floats, awaiting: Floats
    ) -> None:
        """`awaiting` is the weight at each time, or 0 if the batch came with its labels."""
        last = self.shown[-1:]
        if len(last) == len(spans) == 1 and last[0, 0] <= spans[0, 0] <= last[0, 1] + 2 * SHORTEST:
            last[0, 1] = max(last[0, 1], spans[0, 1])  # The usual case, in a tenth of the time.
        else:
            self.shown = spans_of(*np.vstack([self.shown, spans]).T)
        stale = min(clock.before, clock.now) - max(_STALE_SECONDS, 2 * clock.stride)
        if spans[0, 0] < stale:
            end = spans[spans[:, 0] < stale, 1].max()
            self.backfill = np.array([min(self.backfill[0], spans[0, 0]), min(end, stale)])
        if clock.now != clock.before and self.idle:
            self.flushes += 0.2 * (min(self.idle, 2 * self.flushes + 2) - self.flushes)
            self.idle = 0.0
        if self.youngest and clock.before != NEVER and awaiting.any():
            # Batches that take turns within one step are not late.
            ages = np.where(clock.before - times > 1.5 * clock.stride, clock.now - times, 0)
            self.lags *= np.exp(-max(clock.now - clock.before, 0) / _LAG_MEMORY)
            self.lags += np.bincount(place_of(ages).astype(int), awaiting * (times > stale), AGES)

    def go_back(self, now: float) -> None:
        """Forget what a wrong clock had vouched for."""
        self.watched, self.opened = min(self.watched, now), min(self.opened, now)
        self.newest, self.hole = np.minimum(self.newest, now), np.minimum(self.hole, now)
        self.shown = np.minimum(self.shown[self.shown[:, 0] <= now], now)

    def note_clicks(self, now: float, times: Floats, click_times: Floats) -> tuple[Floats, Floats]:
        """Move the watermark, and return the least and the most that each click's delay can be.

        Where a click did not say when it happened, its time in `click_times` is NaN.
        """
        is_timed = ~np.isnan(click_times)
        vouched = np.where(is_timed, click_times, times)
        self.newest = np.sort(np.append(self.newest, vouched))[-_WITNESSES:]
        reached = max(self.newest[0], self.newest[self.newest <= now].max(initial=NEVER))
        count = float(times.size)
        if not is_timed.all():
            age = max(now - times.max(), 0)
            most = _BEHIND * (self.youngest + SHORTEST) if self.has_begun else age
            self.youngest += (min(age, most) - self.youngest) * (0.1 if self.has_begun else 1)
            is_catching_up = count > _CATCHING_UP * self.size
            reached = max(reached, now - max(age - most, 0) * is_catching_up)
            self.idle += 1
        if reached > self.watched:
            self._move(float(reached), count)
        self.size += (min(count, _BEHIND * self.size or count) - self.size) * (
            0.2 if self.size else 1
        )
        is_backfill = (self.backfill[0] <= times) & (times <= self.backfill[1])
        least = np.where(is_backfill, 0, self.opened - times)
        most = np.where(is_timed, click_times, self.until) - times
        return np.maximum(np.where(is_timed, most, least), 0), np.maximum(most, 0)

    def _move(self, reached: float, clicks: float) -> None:
        step = reached - self.watched
        if step > _BEHIND * self.gap > 0:
            is_short = clicks < _SHORTFALL * self.size * step / self.gap > _CLEARLY
            if is_short or not self.covers(np.array([reached - step / 2]))[0]:
                self.hole = np.array([self.watched, reached])
        if self.has_begun:
            self.gap += (min(step, _BEHIND * self.gap or step) - self.gap) * (
                0.2 if self.gap else 1
            )
        self.opened, self.watched, self.moves = self.watched, reached, self.moves + 1

    def to_record(self) -> Record:
        return {name: np.array(own, dtype=np.float64).ravel() for name, own in vars(self).items()}

    @classmethod
    def from_record(cls, record: Record) -> Self:
        feed = cls()
        for name in (own.name for own in fields(cls)):
            blank = getattr(feed, name)
            stored = read_floats(record, name, np.size(blank) or None)
            is_number = isinstance(blank, float)
            setattr(
                feed, name, float(stored[0]) if is_number else stored.reshape(-1, *blank.shape[1:])
            )
        return feed
