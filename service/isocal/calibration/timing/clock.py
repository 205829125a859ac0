"""The clock: "now" is the newest event time that enough impressions vouch for."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from isocal.calibration.record import Flags, Floats, Record, read_floats
from isocal.calibration.sums.delta import Delta

FUTURE_SECONDS = 86_400.0  # Time zones explain being this far ahead of the wall clock; no more.
TICK = 2.0**-14  # Batches with no timestamps are at least this far apart, so they keep their order.
_SHORT_STEP = 30.0  # Seconds. Any row may move the clock this far.
_LEAP_STRIDES = 30.0  # A step is a leap once it is this many usual steps,
_LEAP_HALF_LIVES = 10.0  # or would erase a model's memory. A leap needs witnesses:
_ENOUGH_ROWS, _MANY_ROWS = 20, 200  # so many rows; or more, if they are one unusually small batch;
_MINORITY = 0.1  # or this share of all that the model remembers.
_TURN = 0.3  # A batch that moves the clock by less than this share of its span is taking turns.
_STALE_SECONDS = 3 * 3600.0  # Producers lag by minutes. Impressions this late are history.


class Witnesses(NamedTuple):
    """The observations that vouch for a time."""

    batches: float = 0.0
    rows: float = 0.0
    weight: float = 0.0

    def joined(self, other: "Witnesses", factor: float = 1.0) -> "Witnesses":
        batches, rows, weight = other
        return Witnesses(
            self.batches + factor * batches,
            self.rows + factor * rows,
            self.weight + factor * weight,
        )

    def is_usual_batch(self, memory: "Witnesses") -> bool:
        return 2 * self.rows * memory.batches >= memory.rows

    def outweigh(self, memory: "Witnesses") -> bool:
        is_no_stray = self.batches > 1 or self.rows >= _MANY_ROWS or self.is_usual_batch(memory)
        if self.rows >= _ENOUGH_ROWS and is_no_stray:
            return True
        return self.rows >= _MINORITY * memory.rows and self.weight >= _MINORITY * memory.weight


class Moment(NamedTuple):
    """The clock as one batch left it.

    Attributes:
        before, now: The time before the batch, and after it. `now` is less if the clock was wrong.
        elapsed: Half-lives gone by in all.
        stride: The event time that the next batch will probably span; 0 while that is unknown.
        began: The time after the last real step. Batches that take turns at one span of time, as a
            keyed queue's do, move the clock only a hair beyond it.
    """

    before: float
    now: float
    elapsed: float
    stride: float
    began: float

    @property
    def stale_before(self) -> float:
        """Impressions from before this time are a backfill, and say little about the present."""
        return min(self.before, self.now) - max(_STALE_SECONDS, 2 * self.stride)


def date_batch(
    times: Floats, is_impression: Flags, half_life: float | None, received_at: float
) -> tuple[float, int]:
    """Return a batch's latest believable time, or NaN, and how many impressions vouch for it."""
    believable = times <= received_at + FUTURE_SECONDS
    shown = np.sort(times[believable & is_impression])
    if not shown.size:
        return float(times[believable].max()) if believable.any() else math.nan, 0
    spacing = float(shown[shown.size // 2] - shown[shown.size // 4]) / max(shown.size // 4, 1)
    leap = _longest(max(_SHORT_STEP, 100 * spacing), half_life)
    end = shown.size
    for gap in np.flatnonzero(np.diff(shown[-_ENOUGH_ROWS:]) > leap)[::-1]:
        before = max(shown.size - _ENOUGH_ROWS, 0) + int(gap) + 1
        if shown.size - before >= _MINORITY * before:
            break
        end = before
    # Rows behind a wide gap say nothing for those beyond it.
    gaps = np.flatnonzero(np.diff(shown[:end][-_ENOUGH_ROWS:]) > leap)
    witnesses = min(end, _ENOUGH_ROWS) - 1 - int(gaps[-1]) if gaps.size else end
    return float(shown[end - 1]), witnesses


def _longest(seconds: float, half_life: float | None) -> float:
    return seconds if half_life is None else min(seconds, _LEAP_HALF_LIVES * half_life)


@dataclass
class Clock:
    """A model's event time.

    Attributes:
        time: Unix seconds, or NaN before the first batch that has a believable time.
        elapsed: Half-lives gone by in all. It never falls, so any sums can catch up from it.
        memory: What the cells hold, decayed as they are.
        vouching: The batches near the clock's time since its last leap.
        ahead, behind: The present run of batches that are a leap away from it.
        steps: The last two steps forward, and their running mean.
        began: As in `Moment`.
        by_arrival: Whether the last batch had no timestamps.
    """

    time: float = math.nan
    elapsed: float = 0.0
    memory: Witnesses = field(default_factory=Witnesses)
    vouching: Witnesses = field(default_factory=Witnesses)
    ahead: Witnesses = field(default_factory=Witnesses)
    behind: Witnesses = field(default_factory=Witnesses)
    steps: tuple[float, float, float] = (0.0, 0.0, 0.0)
    began: float = 0.0
    by_arrival: bool = False

    @property
    def now(self) -> float:
        return 0.0 if math.isnan(self.time) else self.time

    @property
    def stride(self) -> float:
        last, previous, _ = self.steps
        return min(last, previous or last)

    @property
    def moment(self) -> Moment:
        return Moment(self.now, self.now, self.elapsed, self.stride, self.began)

    def place(self, delta: Delta, half_life: float | None) -> tuple[Delta, Moment]:
        """Move as far as a batch justifies. Its impressions from beyond that count as current."""
        before, time = self.time, delta.time
        sums = delta.cells.sums if delta.aged_sums is None else delta.aged_sums
        batch = Witnesses(1, delta.witnesses, max(float(sums[0].sum()), 0))
        if not delta.dated and self.by_arrival:
            time = max(time, before + TICK)
            self._advance(time, self.vouching.joined(batch), half_life)
        elif not math.isnan(time):
            self._admit(time, batch, half_life)
        self.by_arrival = not delta.dated and self.time == time
        self._pace(before, delta)

        age = (self.time - time) / half_life if half_life and time < self.time else 0.0
        self.memory = self.memory.joined(batch, 2.0**-age)
        if delta.dated:
            # A click may come a little before its impression.
            times = np.minimum(delta.times, self.now + delta.late * (_SHORT_STEP + self._leap()))
        else:
            times = np.full(len(delta), min(time, self.now))
        placed = replace(delta, times=times, born=self.elapsed - age)
        before = float(times.min()) if math.isnan(before) else before
        return placed, Moment(before, self.now, self.elapsed, self.stride, self.began)

    def _leap(self) -> float:
        return _LEAP_STRIDES * self.steps[2]

    def _admit(self, time: float, batch: Witnesses, half_life: float | None) -> None:
        if math.isnan(self.time):
            self._settle(time, batch)
            return
        step = time - self.time
        leap = _longest(max(self._leap(), _SHORT_STEP), half_life)
        is_ordinary = batch.rows >= _ENOUGH_ROWS or batch.is_usual_batch(self.memory)
        if step < -leap:
            self.behind = self.behind.joined(batch)
            if self._was_misled():
                self._settle(time, self.behind)
        elif step <= (leap if is_ordinary else min(leap, _SHORT_STEP)):
            self._advance(max(time, self.time), self.vouching.joined(batch), half_life)
        elif batch.rows:
            self.ahead = self.ahead.joined(batch)
            if self.ahead.outweigh(self.memory):
                self._advance(time, self.ahead, half_life)

    def _was_misled(self) -> bool:
        """Whether the time rests on a few rows, or one batch, and the stream runs far earlier."""
        one_batch = self.vouching.batches == 1 and self.behind.batches >= _ENOUGH_ROWS
        outnumbered = self.vouching.rows < _MINORITY * self.behind.rows
        return outnumbered and (one_batch or self.vouching.rows < _ENOUGH_ROWS)

    def _advance(self, time: float, vouching: Witnesses, half_life: float | None) -> None:
        step = time - self.time
        if half_life is not None:
            # Nothing outlasts this, and `elapsed` keeps its digits.
            half_lives = min(step / half_life, 1100)
            self.elapsed += half_lives
            self.memory = Witnesses().joined(self.memory, 2.0**-half_lives)
        self._settle(time, vouching)

    def _pace(self, before: float, delta: Delta) -> None:
        step, (last, _, mean) = self.now - before, self.steps
        span = 0.0
        if delta.dated:
            span = self.now - float(delta.times[~delta.late].min(initial=self.now))
        is_turn = step < _TURN * span and (not last or span < 2 * last)
        if step > 0 and not is_turn and delta.counts.any():
            # One pause must not make the next leap look ordinary.
            usual = min(step, _LEAP_STRIDES * mean) if mean else step
            self.steps = (step, last, 0.9 * mean + 0.1 * usual if mean else step)
            self.began = self.now
        elif not step >= 0:
            self.began = self.now

    def _settle(self, time: float, vouching: Witnesses) -> None:
        self.time, self.vouching = time, vouching
        self.ahead = self.behind = Witnesses()

    def to_record(self) -> Record:
        return {
            "time": np.array([] if math.isnan(self.time) else [self.time]),
            "elapsed": np.array([self.elapsed]),
            "witnesses": np.array([*self.memory, *self.vouching, *self.ahead, *self.behind], float),
            "pace": np.array([*self.steps, self.began, self.by_arrival], dtype=np.float64),
        }

    @classmethod
    def from_record(cls, record: Record) -> Self:
        (time,) = read_floats(record, "time").tolist() or [math.nan]
        witnesses = read_floats(record, "witnesses", 12).reshape(4, 3).tolist()
        memory, vouching, ahead, behind = (Witnesses(*counts) for counts in witnesses)
        last, previous, mean, began, by_arrival = read_floats(record, "pace", 5).tolist()
        elapsed = float(read_floats(record, "elapsed", 1)[0])
        steps = (last, previous, mean)
        return cls(time, elapsed, memory, vouching, ahead, behind, steps, began, bool(by_arrival))
