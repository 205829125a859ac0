"""Screening deltas: each segment is judged by itself, and then what is left as a whole."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.guard import judge as scope
from isocal.calibration.guard.judge import ADMIT, CLAIMED, CLICKS, HOLD, OPEN, WEIGHT, Hold
from isocal.calibration.guard.pieces import Pieces
from isocal.calibration.guard.piles import Piles
from isocal.calibration.quality.totals import raw_predictions
from isocal.calibration.record import (
    RESERVED,
    Changes,
    Flags,
    Integers,
    Record,
    parts_under,
    read_floats,
)
from isocal.calibration.sums.delta import SEGMENT, Delta
from isocal.calibration.sums.summary import model_grid
from isocal.calibration.sums.table import Table
from isocal.calibration.timing.pending import Arrivals

_WHOLE = RESERVED  # The name of the scope that is the whole model.
_PREFIX = f"{RESERVED}guard:"
# The piles: of the whole model and of segments, data that wait and that are held; and past holds.
_WAITING, _HELD, _PAST = "waiting:", "held:", "past"
_KINDS = ("whole", "segments")


class Screened(NamedTuple):
    """What to learn from: data that had been held and are now accepted, and then the rest.

    `is_held` marks the screened delta's cells that were held at once.
    """

    accepted: Delta | None
    admitted: Delta | None
    is_held: Flags


class Guard:
    """The scopes' sums, the range of scores seen so far, and the piles."""

    def __init__(self, config: ModelConfig, record: Record, parts: Mapping[str, Record]) -> None:
        self._scopes = Table.load(scope.WIDTH, parts_under(_PREFIX, parts))
        self._piles = Piles(model_grid(config), parts)
        self._familiar = read_floats(record, "familiar").tolist() if record else []

    def screen(
        self, config: ModelConfig, delta: Delta, arrivals: Arrivals | None, *, is_settled: bool
    ) -> Screened:
        """Judge a delta. Until the delay `is_settled`, scopes stay young."""
        low, high = self._familiar or (-math.inf, math.inf)
        ends = [float(delta.scores.min()), float(delta.scores.max()), *self._familiar]
        self._familiar = [min(ends), max(ends)]
        claims = raw_predictions(config, delta.scores) if config.scores_are_predictions else 1.0
        claims = claims if config.increasing or not config.scores_are_predictions else 1 - claims
        sums = np.zeros((scope.OPINION + 1, len(delta)))
        sums[CLICKS], sums[WEIGHT], sums[CLAIMED] = (
            delta.labels,
            delta.weights,
            delta.weights * claims,
        )
        sums /= delta.unit
        if ends[0] < low or ends[1] > high:
            # Nothing is known of the rate at scores beyond all those before, as in a sorted log.
            sums *= (delta.scores >= low) & (delta.scores <= high)
        # Where clicks come late, impressions hold no labels that could be wrong.
        is_late = arrivals is not None and arrivals.prompt_share < 0.5
        pieces = Pieces(delta, sums, arrivals, is_settled)

        accepted: list[Delta | None] = []
        released: list[Delta | None] = []
        free, is_held = np.ones(len(delta), dtype=np.bool_), np.zeros(len(delta), dtype=np.bool_)
        for kind, names, codes in self._scopes_of(delta):
            if kind == "whole" and released:
                pieces.sums[:, ~free] = 0
            slots = self._scopes.locate(names)
            rows = self._scopes.rows[slots]
            if kind == "segments" and arrivals is None:
                whole = self._scopes.locate([_WHOLE])[0]
                scope.lend(self._scopes.rows[whole], rows)
            fates, earlier, is_accepted = pieces.run(rows, codes)
            self._scopes.write(slots, rows)
            if is_late or released:
                fates[~free | (is_late & (delta.labels <= 0))] = ADMIT
            if (
                (fates != ADMIT).any()
                or _WAITING + kind in self._piles
                or _HELD + kind in self._piles
            ):
                released.append(self._sort(kind, names, delta, fates, earlier))
                accepted.append(self._pop(_HELD + kind, names, is_accepted))
                is_over = ~scope.are_holding(rows)
                self._piles.put(_PAST, self._pop(_HELD + kind, names, is_over))
                free &= fates == ADMIT
                is_held |= fates == HOLD
            if kind == "segments":
                pieces.allow_for(rows, codes)
        admitted = _joined([*released, delta.take(free)]) if released else delta
        return Screened(_joined(accepted), admitted, is_held)

    @staticmethod
    def _scopes_of(delta: Delta) -> Iterator[tuple[str, Sequence[str], Integers]]:
        if delta.segment_names:
            yield "segments", delta.segment_names, delta.values[SEGMENT].codes
        yield "whole", [_WHOLE], np.zeros(len(delta), dtype=np.int64)

    def _sort(
        self, kind: str, names: Sequence[str], delta: Delta, fates: Integers, earlier: Integers
    ) -> Delta | None:
        """Put waiting data and new cells where their fates say, and return those set free."""
        released = self._pop(_WAITING + kind, names, earlier == ADMIT)
        self._piles.put(_HELD + kind, self._pop(_WAITING + kind, names, earlier == HOLD))
        self._piles.put(_HELD + kind, delta.take(fates == HOLD))
        self._piles.put(_WAITING + kind, delta.take(fates == OPEN))
        return released

    def _pop(self, pile: str, names: Sequence[str], chosen: Flags) -> Delta | None:
        if pile not in self._piles or not chosen.any():
            return None
        segments = {names[index] for index in np.flatnonzero(chosen).tolist()}
        return self._piles.pop(pile, None if pile.endswith("whole") else segments)

    def accept(self) -> Delta | None:
        """Release the present holds or, if there are none, all that past holds left."""
        slots = np.flatnonzero(scope.are_holding(self._scopes.rows))
        if not slots.size:
            return self._piles.pop(_PAST)
        names = {self._scopes.names[slot] for slot in slots.tolist()}
        rows = self._scopes.rows[slots]
        for row in rows:
            scope.accept(row)
        self._scopes.write(slots, rows)
        piles = [self._piles.pop(pile + "segments", names) for pile in (_HELD, _WAITING)]
        if _WHOLE in names:
            piles += [self._piles.pop(pile + "whole") for pile in (_HELD, _WAITING)]
        return _joined(piles)

    def restart(self, *, accepting: bool) -> Delta | None:
        """Forget what is usual. Return the data that wait, and those held if `accepting`."""
        self._scopes.keep(np.zeros(len(self._scopes), dtype=np.bool_))
        held = _joined([self._piles.pop(_HELD + kind) for kind in _KINDS])
        if not accepting:
            self._piles.put(_PAST, held)
        waiting = [self._piles.pop(_WAITING + kind) for kind in _KINDS]
        return _joined([held if accepting else None, *waiting])

    def forget(self, segments: Sequence[str]) -> None:
        self._scopes.drop(segments)
        for pile in (_HELD + "segments", _WAITING + "segments"):
            self._piles.put(_PAST, self._piles.pop(pile, segments))

    @property
    def lacks_clicks(self) -> bool:
        """Whether there is evidence of too few clicks, and none of too many."""
        few, many = self._scopes.rows[:, [scope.FEW, scope.MANY]].sum(axis=0)
        return bool(few > many and self._scopes.rows[:, scope.STATE].any())

    def holds(self) -> list[Hold]:
        names, rows = self._scopes.names, self._scopes.rows
        return [
            scope.hold_of(None if names[slot] == _WHOLE else names[slot], rows[slot])
            for slot in np.flatnonzero(scope.are_holding(rows)).tolist()
        ]

    def amounts(self) -> tuple[float, float, float]:
        """Count the observations and clicks of all holds, and the observations of past ones."""
        piles = [self._piles.get(name) for name in (_PAST, *(_HELD + kind for kind in _KINDS))]
        counts = [
            float(pile.counts.sum() + pile.labels[pile.late].sum()) if pile else 0.0
            for pile in piles
        ]
        return sum(counts), sum(float(pile.labels.sum()) for pile in piles if pile), counts[0]

    def to_record(self) -> Record:
        return {"familiar": np.array(self._familiar, dtype=np.float64)}

    def changes(self) -> Changes:
        return self._scopes.changes(_PREFIX, self._scopes.revise()) | self._piles.changes()


def _joined(deltas: Sequence[Delta | None]) -> Delta | None:
    present = [delta for delta in deltas if delta]
    return Delta.joined(present) if present else None
