"""Finding the mask: each value with enough traffic is judged, and then what is left as a whole.

Nothing is carried over but the rulings, so a hold lifts by itself if its missing clicks come.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from isocal.calibration.guard import judge
from isocal.calibration.guard.holds import OPEN, Hold, Rulings, Scope
from isocal.calibration.guard.judge import CLAIMED, CLICKS, DUE, KNOWN, SUMS
from isocal.calibration.record import Flags, Floats, Integers
from isocal.calibration.sums.cells import sum_by
from isocal.calibration.sums.delta import SEGMENT
from isocal.calibration.sums.table import Table
from isocal_solvers._jit import kernel

_FEWEST_CLICKS, _MOST_VALUES = 12.0, 2000  # Of a field's values that are judged.
_MOST_FIELDS = 3  # That may have holds at once, for incidents apart from one another.


class Column(NamedTuple):
    """A field's values, each row's slot among them, and what they remember of retired rows."""

    table: Table
    codes: Integers
    retired: Floats  # Rows of clicks, weight and claimed clicks; there may be fewer than values.


@dataclass(frozen=True, eq=False)
class Docket:
    """The rows to be judged.

    Attributes:
        sums: Rows of `judge.CLICKS` up to `judge.MOST`, by row of the table.
        is_old: Whether a row has been judged before.
        starts, firsts: Each period's start, and the time of its first row.
        offset: What turns these times into Unix seconds.
        mix: How far each period's values raise its odds above the usual.
    """

    sums: Floats
    is_old: Flags
    periods: Integers
    starts: Floats
    firsts: Floats
    columns: Mapping[str, Column]
    now: float
    offset: float
    mix: Floats | float = 1.0

    def rows_of(self, holds: Sequence[Hold]) -> Flags:
        """Mark the rows that some holds cover."""
        covered = np.zeros(self.periods.size, dtype=np.bool_)
        for field in {hold.scope and hold.scope.field for hold in holds}:
            own = [hold for hold in holds if (hold.scope and hold.scope.field) == field]
            within = np.zeros((len(own) + 1, self.starts.size), dtype=np.bool_)
            column = None if field is None else self.columns[field]
            index = np.zeros(len(column.table) + 1 if column else 1, dtype=np.int64)
            for number, hold in enumerate(own, 1):
                slot = column.table.slot_of[hold.scope.value] if column and hold.scope else 0
                index[slot] = index[slot] or number
                within[index[slot]] |= (hold.start <= self.starts) & (self.starts < hold.end)
            covered |= within[index[column.codes] if column else 1, self.periods]
        return covered


def rule(docket: Docket, rulings: Rulings, *, by_value: bool) -> Rulings:
    """Judge anew. Unless `by_value`, the values' holds stay as they are."""
    ruled = replace(rulings, holds=_Court(docket, rulings).holds(by_value=by_value))
    present = ruled.present(docket.now)
    if lasting := [hold for hold in present if hold.has_lasted(docket.now + docket.offset)]:
        if any(hold.outweighs for hold in lasting):
            # It was the first data that were broken. Let the most be taken for the usual.
            docket = replace(docket, is_old=np.zeros_like(docket.is_old))
        else:
            rulings = rulings.accepting(lasting, docket.now)
        ruled = replace(rulings, holds=_Court(docket, rulings).holds(by_value=by_value))
    return ruled


@dataclass
class _Court:
    docket: Docket
    rulings: Rulings

    @cached_property
    def _is_known(self) -> Flags:
        return np.asarray(self.docket.is_old & ~self.docket.rows_of(self.rulings.holds))

    def holds(self, *, by_value: bool) -> list[Hold]:
        docket, holds = self.docket, []
        if not by_value:
            holds = [hold for hold in self.rulings.holds if hold.scope]
        # The field with the strongest case goes first, so that one incident is held once.
        fields = list(docket.columns) if by_value else []
        while fields and len(docket.columns) - len(fields) < _MOST_FIELDS:
            cases = {field: self._judge_field(field, holds) for field in fields}
            field = max(cases, key=lambda own: cases[own][0])
            if not cases[field][1]:
                break
            holds += cases[field][1]
            fields.remove(field)
        sums, usual = self._whole(holds)
        return holds + self._judge([None], sums, usual, usual[0])[1]

    def _whole(self, holds: Sequence[Hold]) -> tuple[Floats, Floats]:
        is_excused, docket = self._excused(None, holds), self.docket
        if (segments := docket.columns.get(SEGMENT)) and docket.is_old.any():
            # A new segment may be far from the rest, and is judged by itself.
            is_new = np.bincount(segments.codes + 1, docket.is_old, len(segments.table) + 1) == 0
            is_new[1 : 1 + len(segments.retired)] &= segments.retired[:, DUE] == 0
            is_excused = is_excused | (is_new[segments.codes + 1] & (segments.codes >= 0))
        sums, usual = self._sum([None], np.where(is_excused, -1, 0), np.zeros((1, 3)))
        sums[0, 1:, judge.OTHERS] = docket.mix
        return sums, usual

    def _excused(self, field: str | None, holds: Sequence[Hold]) -> Flags:
        """Another field's values that are held, or were accepted, are its own affair."""
        accepted = [own._replace(end=OPEN) if own.share else own for own in self.rulings.accepted]
        spans = [own for own in (*holds, *accepted) if own.scope and own.scope.field != field]
        return self.docket.rows_of(spans)

    def _judge_field(self, field: str, holds: Sequence[Hold]) -> tuple[float, list[Hold]]:
        table, codes, retired = self.docket.columns[field]
        clicks = sum_by(codes + 1, [self.docket.sums[CLICKS]], len(table) + 1)[0, 1:]
        clicks[: len(retired)] += retired[:, CLICKS]
        slots = np.flatnonzero(clicks >= _FEWEST_CLICKS)
        slots = slots[np.argsort(-clicks[slots], kind="stable")[:_MOST_VALUES]]
        if not slots.size:
            return 0.0, []
        # One more scope has the rest of the rows.
        index, remembered = np.full(len(table) + 1, slots.size), np.zeros((slots.size + 1, 3))
        index[slots] = np.arange(slots.size)
        remembered[:-1][slots < len(retired)] = retired[slots[slots < len(retired)]]
        scopes: list[Scope | None] = [Scope(field, table.names[slot]) for slot in slots.tolist()]
        owners = np.where(self._excused(field, holds), -1, index[codes])
        sums, usual = self._sum([*scopes, Scope(field, "")], owners, remembered)
        whole = self._usual_of_whole
        if self.docket.is_old.any():  # A value that is new to the model cannot vouch for itself.
            usual[sums[:, :, KNOWN].sum(axis=1) + sums[:, 0, DUE] == 0, 0] = 0
        ratios = np.where(
            usual[:, 0, judge.WEIGHT] > 0, usual[:, 0, judge.RATIO], whole[0, judge.RATIO]
        )
        # What moves all values at once is no one value's trouble. One that is alone is the whole.
        own = np.array([sums[:, :, CLICKS], sums[:, :, CLAIMED] * ratios[:, None], sums[:, :, DUE]])
        seen, expected, due = np.maximum(own.sum(axis=1, keepdims=True) - own, 0)
        misses = (np.maximum(due - expected, 0) + 0.1) / (np.maximum(due - seen, 0) + 0.1)
        sums[:, :, judge.OTHERS] = (seen + 0.1) / (expected + 0.1) * misses
        is_alone = sums[:, :, DUE].sum(axis=1) > 0.95 * sums[:, :, DUE].sum()
        sums[is_alone, :, judge.ACCEPTED] = 1
        return self._judge(scopes, sums[:-1], usual[:-1], whole)

    @cached_property
    def _usual_of_whole(self) -> Floats:
        return np.asarray(self._whole([])[1][0])

    def _sum(
        self, scopes: Sequence[Scope | None], owners: Integers, retired: Floats
    ) -> tuple[Floats, Floats]:
        """Return the sums by scope and period, after one for retired rows, and what is usual."""
        docket, count = self.docket, self.docket.starts.size
        sums = np.zeros((len(scopes), 1 + count, SUMS + 2))
        _sum_by_period(owners, docket.periods, docket.sums, self._is_known, sums)
        sums[:, 0, [CLICKS, DUE, CLAIMED]] = retired
        sums[:, 0, judge.ACCEPTED] = 1
        changes = np.full(len(scopes), 1 + count)
        for span in self.rulings.accepted:
            if span.scope in scopes:
                own = scopes.index(span.scope)
                first, last = 1 + np.searchsorted(docket.starts, [span.start, span.end])
                sums[own, first:last, judge.ACCEPTED] = 1
                changes[own] = first if span.share else changes[own]
        usual = np.zeros((len(scopes), 2, 4))
        judge.find_usual(sums, changes, usual)
        return sums, usual

    def _judge(
        self, scopes: Sequence[Scope | None], sums: Floats, usual: Floats, whole: Floats
    ) -> tuple[float, list[Hold]]:
        fates, strength = np.zeros(sums.shape[:2], dtype=np.int64), np.zeros(len(sums))
        judge.judge(sums, usual, whole, fates, strength)
        holds = [
            hold
            for own in np.flatnonzero(strength).tolist()
            for hold in self._runs(
                scopes[own],
                sums[own, 1:],
                fates[own, 1:],
                usual[own] if usual[own].any() else whole,
            )
        ]
        return float(strength.max()), holds

    def _runs(
        self, scope: Scope | None, sums: Floats, fates: Integers, usual: Floats
    ) -> Iterator[Hold]:
        docket, edges = self.docket, np.append(self.docket.starts, OPEN)
        era = usual[1] if usual[1, judge.WEIGHT] else usual[0]
        breaks = np.flatnonzero(np.diff(fates, prepend=0, append=0)).tolist()
        for first, last in pairwise(breaks):
            if fates[first]:
                # Its rate is that of its later half, since its start is only touched.
                run = sums[first:last, [CLICKS, DUE]]
                total = float(run[:, 1].sum())
                clicks, due = run[np.cumsum(run[:, 1]) >= total / 2].sum(axis=0).tolist()
                start, end = float(edges[first]), float(edges[last])
                end = OPEN if end > docket.now else end
                since = float(docket.firsts[first]) + docket.offset
                earlier = [
                    own
                    for own in self.rulings.holds
                    if own.scope == scope and own.start < end and start < own.end
                ]
                # An earlier ruling knows better when its rows came, or saw finer periods.
                sinces = (own.since for own in earlier if docket.offset or own.start == start)
                since = min([since, *sinces])
                raised = min([docket.now + docket.offset, *(own.raised for own in earlier)])
                rates = clicks / max(due, 1e-100), float(era[judge.RATE])
                share = total / float(usual[:, judge.WEIGHT].sum())
                yield Hold(
                    scope,
                    start,
                    end,
                    since,
                    *rates,
                    share,
                    bool(fates[first] == judge.HELD),
                    raised,
                )


@kernel
def _sum_by_period(
    owners: Integers, periods: Integers, rows: Floats, is_known: Flags, sums: Floats
) -> None:
    for row in range(owners.size):
        if owners[row] >= 0:
            own = sums[owners[row], 1 + periods[row]]
            for column in range(KNOWN):
                own[column] += rows[column, row]
            own[KNOWN] += rows[DUE, row] * is_known[row]
