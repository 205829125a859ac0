"""The impressions' watermark: "now" is the newest event time that enough of them vouch for.

It moves forward with the batches, and back if it proves to have been misled. Rows with no timestamp
carry the stream on from now, at its usual pace, so the wall clock plays no part unless a half-life
asks for it.
"""

import math
from dataclasses import astuple, dataclass
from typing import Self

import numpy as np

from isocal.calibration.record import Record, read_floats
from isocal.calibration.sums.dating import ENOUGH_ROWS, MINORITY, SHORT_STEP, longest_step
from isocal.calibration.sums.delta import Delta

NEVER = -1e300
_LEAP_STRIDES = 30.0  # A step of so many usual steps needs witnesses:
_MANY_ROWS = 200  # enough rows, or so many if they are one unusually small batch.
_GAP_STRIDES = 3.0  # A step over a gap of so many strides may be a wrong clock's,
_TRIAL_BATCHES = 20  # until so many batches have followed it.
_TURN = 0.3  # A batch that moves the clock by less than this share of its span is taking turns.
_FIRST_PACE = 1 / 64  # Seconds for each row, if none has ever had a timestamp.


@dataclass
class Clock:
    """A model's event time.

    Attributes:
        now, before: The time, and what it was before the last batch; or NEVER.
        elapsed: Half-lives gone by in all. It never falls, so any sums can catch up from it.
        last_step, stride, usual_step: The last step; the next one, probably; their running mean.
        turns, horizon: The batches since the last step; the time until the next batch, probably.
        pace: Seconds for each row, or 0 while no timestamps have shown it.
        offset: What turns the clock's time into Unix seconds; not 0 if rows lack timestamps.
        rows, batches: All that have come.
        vouching_rows, vouching_batches: Those near the clock's time since it last crossed a gap.
        left: Where it was before that gap, while the step is on trial; or NEVER.
        refuted: Where a step that was taken back had led, or NEVER.
        run_end, run_rows, run_batches: The present run of batches that disagree with the clock.
    """

    now: float = NEVER
    before: float = NEVER
    elapsed: float = 0.0
    last_step: float = 0.0
    stride: float = 0.0
    usual_step: float = 0.0
    turns: float = 0.0
    horizon: float = 0.0
    pace: float = 0.0
    offset: float = 0.0
    rows: float = 0.0
    batches: float = 0.0
    vouching_rows: float = 0.0
    vouching_batches: float = 0.0
    left: float = NEVER
    refuted: float = NEVER
    run_end: float = NEVER
    run_rows: float = 0.0
    run_batches: float = 0.0

    @property
    def time(self) -> float:
        return 0.0 if self.now == NEVER else self.now

    @property
    def trusted(self) -> float:
        """The earliest time to which the clock may yet go back."""
        return self.time if self.left == NEVER else self.left

    @property
    def leap(self) -> float:
        return max(_LEAP_STRIDES * self.usual_step, SHORT_STEP)

    def place(self, delta: Delta, half_life: float | None) -> float:
        """Move as far as a batch justifies, and return the half-lives counted at its own time."""
        self.before, time, count = self.now, delta.time, float(delta.counts.sum())
        rows, start = delta.witnesses, float(delta.spans[0, 0]) if len(delta.spans) else time
        if not delta.dated and (half_life is None or self.offset):
            wall = delta.received_at - self.offset - self.time
            step = max(wall, 0) if half_life else count * (self.pace or _FIRST_PACE)
            self._advance(time := self.time + min(step, 1e9), rows, half_life)
        elif self.now == NEVER and not math.isnan(time):
            self._settle(time, rows, 1)
        elif rows and not math.isnan(time):
            self._admit(start, time, rows, half_life)
        if count:
            self.rows, self.batches = self.rows + rows, self.batches + 1
            self._keep_pace(self.now - start if delta.dated else 0.0, count * delta.dated)
        is_by_order = not delta.dated and (half_life is None or self.offset)
        self.offset = delta.received_at - self.time if is_by_order else 0.0
        return self.elapsed - (
            (self.now - time) / half_life if half_life and time < self.now else 0
        )

    def _admit(self, start: float, time: float, rows: float, half_life: float | None) -> None:
        leap, gap = longest_step(self.leap, half_life), _GAP_STRIDES * max(self.stride, SHORT_STEP)
        is_usual = 2 * rows * self.batches >= self.rows
        if time < self.now - min(leap, gap):
            near = max((time - start) / 2 or gap, SHORT_STEP)
            self._join_run(
                start, time, rows, follows=start - near <= self.run_end <= min(start + near, time)
            )
            if self._was_misled(start, 2 * near):
                self.refuted = NEVER if self.left == NEVER else self.now
                self._settle(time, self.run_rows, self.run_batches)
            return
        if time - self.now > (leap if rows >= ENOUGH_ROWS or is_usual else min(leap, SHORT_STEP)):
            self._join_run(start, time, rows, follows=self.run_end > self.now)
            is_no_stray = self.run_batches > 1 or rows >= _MANY_ROWS or is_usual
            rows = self.run_rows
            if rows < MINORITY * self.rows and not (rows >= ENOUGH_ROWS and is_no_stray):
                return
        if start - self.now > gap:
            # A stream that goes on where it was once refuted is no mistake.
            self.left = NEVER if abs(start - self.refuted) <= self.leap else self.trusted
            self.vouching_rows = self.vouching_batches = 0
        self._advance(max(time, self.now), rows, half_life)

    def _join_run(self, start: float, time: float, rows: float, *, follows: bool) -> None:
        if not follows:
            self.run_rows = self.run_batches = 0
        self.run_end = time
        self.run_rows, self.run_batches = self.run_rows + rows, self.run_batches + 1

    def _was_misled(self, start: float, span: float) -> bool:
        """Whether the stream goes on from before a gap, or the time rests on next to nothing."""
        missed = (self.vouching_batches + self.run_batches) * span
        if self.left != NEVER and -SHORT_STEP <= start - self.left <= 1.5 * missed:
            return self.run_batches >= 2
        is_lone = self.vouching_batches == 1 and self.run_batches >= ENOUGH_ROWS
        is_outnumbered = self.vouching_rows < MINORITY * self.run_rows
        return is_outnumbered and (is_lone or self.vouching_rows < ENOUGH_ROWS)

    def _advance(self, time: float, rows: float, half_life: float | None) -> None:
        if half_life is not None:
            # Nothing outlasts this, and `elapsed` keeps its digits.
            self.elapsed += min((time - self.time) / half_life, 1100)
        left = self.left if self.vouching_batches < _TRIAL_BATCHES else NEVER
        self._settle(time, self.vouching_rows + rows, self.vouching_batches + 1)
        self.left = left

    def _settle(self, time: float, rows: float, batches: float) -> None:
        self.now, self.vouching_rows, self.vouching_batches = time, rows, batches
        self.left = self.run_end = NEVER
        self.run_rows = self.run_batches = 0

    def _keep_pace(self, span: float, dated_rows: float) -> None:
        step = self.now - self.before if self.before != NEVER else 0.0
        self.stride = self.stride or span  # A first batch may be all that comes for as long again.
        self.turns, self.horizon = self.turns + 1, self.horizon or span
        is_turn = step < _TURN * span and (not self.last_step or span < 2 * self.last_step)
        if step > 0 and not is_turn:
            # One pause must not make the next leap look ordinary.
            usual = min(step, _GAP_STRIDES * self.usual_step) if self.usual_step else step
            self.usual_step += (usual - self.usual_step) * (0.2 if self.usual_step else 1)
            self.last_step, self.stride = step, min(step, self.last_step or step)
            self.turns, self.horizon = 0, self.stride / (self.turns if self.batches > 2 else 1)
            self.pace = self.stride / dated_rows if dated_rows else self.pace

    def to_record(self) -> Record:
        return {"numbers": np.array(astuple(self), dtype=np.float64)}

    @classmethod
    def from_record(cls, record: Record) -> Self:
        return cls(*read_floats(record, "numbers", len(astuple(cls()))).tolist())
