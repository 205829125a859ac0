"""Event time for `half_life`: a clock that no lone timestamp can throw off."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from isocal.calibration.record import Floats, Record, read_floats

FUTURE_SECONDS = 86_400.0  # Time zones explain being this far ahead of the wall clock; no more.
LEAP_HALF_LIVES = 10.0  # A longer step erases a model's memory, so it needs witnesses:
ENOUGH_WITNESSES = 20  # this many rows,
MINORITY = 0.1  # or this share of what they would erase.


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

    def outweigh(self, memory: "Witnesses") -> bool:
        return self.rows >= ENOUGH_WITNESSES or (
            self.rows >= MINORITY * memory.rows and self.weight >= MINORITY * memory.weight
        )


def date_batch(timestamps: Floats, half_life: float, received_at: float) -> tuple[float, Floats]:
    """Return the batch's time, NaN if it has none, and each row's age then in half-lives.

    The batch's time is its latest believable timestamp. Later rows count as being of that time.
    """
    times = np.sort(timestamps[timestamps <= received_at + FUTURE_SECONDS])
    if not times.size:
        return math.nan, np.zeros(timestamps.size)
    end = times.size
    for leap in np.flatnonzero(np.diff(times[-ENOUGH_WITNESSES:]) > LEAP_HALF_LIVES * half_life)[
        ::-1
    ]:
        before = max(times.size - ENOUGH_WITNESSES, 0) + int(leap) + 1
        if times.size - before >= MINORITY * before:
            break
        end = before
    time = float(times[end - 1])
    return time, np.maximum(time - timestamps, 0) / half_life


@dataclass
class Clock:
    """The time as of which a model's cells are weighted.

    Attributes:
        time: Unix seconds, or NaN before the first dated batch.
        elapsed: Half-lives gone by in all. It never falls, so a segment can catch up from it.
        memory: What the cells hold, decayed as they are.
        vouching: The batches near the clock's time since its last leap.
        ahead, behind: The present run of batches that are a leap away from it.
    """

    time: float = math.nan
    elapsed: float = 0.0
    memory: Witnesses = field(default_factory=Witnesses)
    vouching: Witnesses = field(default_factory=Witnesses)
    ahead: Witnesses = field(default_factory=Witnesses)
    behind: Witnesses = field(default_factory=Witnesses)

    def admit(self, time: float, batch: Witnesses, half_life: float) -> float:
        """Move the clock as far as a batch justifies, and return its age in half-lives."""
        step = (time - self.time) / half_life
        if math.isnan(time):
            pass
        elif math.isnan(self.time):
            self._settle(time, batch)
        elif step > LEAP_HALF_LIVES:
            self.ahead = self.ahead.joined(batch)
            if self.ahead.outweigh(self.memory):
                self._age(step)
                self._settle(time, self.ahead)
        elif step < -LEAP_HALF_LIVES:
            self.behind = self.behind.joined(batch)
            if self._was_misled():
                self._settle(time, self.behind)
        else:
            self._age(max(step, 0))
            self._settle(max(time, self.time), self.vouching.joined(batch))
        age = (self.time - time) / half_life if time < self.time else 0.0
        self.memory = self.memory.joined(batch, 2.0**-age)
        return age

    def watch(self, time: float, batch: Witnesses) -> None:
        """Keep up with a model that has no half-life, since it may be given one."""
        self.ahead = self.ahead.joined(batch)
        if not math.isnan(time) and self.ahead.outweigh(self.memory):
            self._settle(time, self.ahead)
        self.memory = self.memory.joined(batch)

    def _was_misled(self) -> bool:
        """Whether the time rests on a few rows, or one batch, and the stream runs far earlier."""
        one_batch = self.vouching.batches == 1 and self.behind.batches >= ENOUGH_WITNESSES
        outnumbered = self.vouching.rows < MINORITY * self.behind.rows
        return outnumbered and (one_batch or not self.vouching.outweigh(self.behind))

    def _age(self, half_lives: float) -> None:
        half_lives = min(half_lives, 1100)  # Nothing outlasts this, and `elapsed` keeps its digits.
        self.elapsed += half_lives
        self.memory = Witnesses().joined(self.memory, 2.0**-half_lives)

    def _settle(self, time: float, vouching: Witnesses) -> None:
        self.time, self.vouching = time, vouching
        self.ahead = self.behind = Witnesses()

    def to_record(self) -> Record:
        return {
            "time": np.array([] if math.isnan(self.time) else [self.time]),
            "elapsed": np.array([self.elapsed]),
            "witnesses": np.array([*self.memory, *self.vouching, *self.ahead, *self.behind]),
        }

    @classmethod
    def from_record(cls, record: Record) -> Self:
        (time,) = read_floats(record, "time").tolist() or [math.nan]
        witnesses = read_floats(record, "witnesses", 12).reshape(4, 3).tolist()
        elapsed = float(read_floats(record, "elapsed", 1)[0])
        return cls(time, elapsed, *(Witnesses(*counts) for counts in witnesses))
