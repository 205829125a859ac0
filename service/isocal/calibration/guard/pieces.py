"""Turning a delta's cells into the pieces that the judge weighs."""

import numpy as np

from isocal.calibration.guard import judge as scope
from isocal.calibration.guard.judge import ADMIT, CLAIMED, CLICKS, WEIGHT
from isocal.calibration.record import Flags, Floats, Integers
from isocal.calibration.sums.cells import sum_by
from isocal.calibration.sums.delta import Delta
from isocal.calibration.sums.grid import distinct
from isocal.calibration.timing import pending
from isocal.calibration.timing.pending import Arrivals

_DOMINANT = 0.25  # A young segment with this share of a batch may simply have another rate.


class Pieces:
    """A delta's cells as pieces for the judge: one for each scope and slot of time."""

    def __init__(
        self, delta: Delta, sums: Floats, arrivals: Arrivals | None, is_settled: bool
    ) -> None:
        self._delta, self._arrivals, self._is_settled = delta, arrivals, is_settled
        self.sums = np.vstack([sums, np.zeros(len(delta))])

    def run(self, rows: Floats, codes: Integers) -> tuple[Integers, Integers, Flags]:
        """Return each cell's fate, that of each scope's waiting data, and which were accepted."""
        delta, count = self._delta, len(rows) + 1
        slots = 0 if self._arrivals else delta.slots
        keys, piece_of = distinct(slots * count + codes + 1)
        pieces = np.empty((5, keys.size))
        pieces[:4] = sum_by(piece_of, self.sums, keys.size)
        pieces[4, piece_of] = self._arrivals.now if self._arrivals else delta.times
        owners = keys % count - 1
        scoped = np.flatnonzero(owners >= 0)
        pieces = np.ascontiguousarray(pieces[:, scoped])
        if self._arrivals:
            self._mature(self._arrivals, rows, codes, pieces)
        if not self._is_settled:
            rows[:, scope.LEARNED + CLICKS] = np.minimum(rows[:, scope.LEARNED + CLICKS], 1)

        fates, own = np.full(keys.size, ADMIT), np.empty(scoped.size, dtype=np.int64)
        earlier, accepted = np.zeros((2, len(rows)), dtype=np.int64)
        scope.judge(rows, owners[scoped], pieces, own, earlier, accepted)
        fates[scoped] = own
        return fates[piece_of], earlier, accepted > 0

    def allow_for(self, segments: Floats, codes: Integers) -> None:
        """Let the whole expect of each segment its own rate, and pass over a large young one."""
        if self._arrivals:
            return
        usual = segments[:, scope.USUAL : scope.USUAL + 3]
        rates = (usual[:, CLICKS] + 0.5) / (np.maximum(usual[:, WEIGHT], 0) + 1)
        weights = np.bincount(codes + 1, self.sums[WEIGHT], len(segments) + 1)
        before = segments[:, scope.LEARNED + CLICKS] - np.bincount(codes + 1, self.sums[CLICKS])[1:]
        is_young = before < scope.ESTABLISHED
        self.sums[
            :, np.append(is_young & (weights[1:] > _DOMINANT * weights.sum()), False)[codes]
        ] = 0
        is_known = np.append(~is_young, False)[codes]
        if (known := self.sums[WEIGHT] @ is_known) > 0:
            rate = (self.sums[WEIGHT] * is_known) @ rates[codes] / known
            self.sums[3] = self.sums[WEIGHT] * np.where(is_known, rates[codes], rate)

    def _mature(self, arrivals: Arrivals, rows: Floats, codes: Integers, pieces: Floats) -> None:
        """Replace each scope's impressions by those whose clicks are due now.

        Clicks of one flush may come in several batches, so they count as missing only at the next
        flush. Those of a long gap may come slowly or never, so they are allowed but not demanded.
        """
        delta = self._delta
        shown = np.where(delta.late, 0, np.maximum(self.sums[[WEIGHT, CLAIMED]], 0))
        weight, claimed = sum_by(codes + 1, shown, len(rows) + 1)[:, 1:]
        rows[:, scope.SCORE] = np.where(
            weight > 0, claimed / np.maximum(weight, 1e-100), rows[:, scope.SCORE]
        )
        waiting = np.ascontiguousarray(rows[:, scope.PENDING])
        due = arrivals.release(waiting, codes, delta.times, shown[0])
        rows[:, scope.PENDING] = waiting

        overdue = np.where(arrivals.feed_time > rows[:, scope.READING], rows[:, scope.OWED], 0)
        rows[:, scope.READING] = arrivals.feed_time
        gap_over = arrivals.after_gap and delta.late.any()
        credit = np.maximum(rows[:, scope.CREDIT] - due / 2, 0) + gap_over * due
        owed = rows[:, scope.OWED] + (not gap_over) * due
        allowed = owed + credit + arrivals.clock_stopped * waiting[:, pending.OWED]

        prompt = pieces[WEIGHT] - (1 - arrivals.prompt_share) * weight
        rates = (rows[:, scope.USUAL + CLICKS] + 0.5) / (
            np.maximum(rows[:, scope.USUAL + WEIGHT], 0) + 1
        )
        used = np.clip(pieces[CLICKS] / rates - prompt, overdue, allowed)
        rows[:, scope.OWED] = np.maximum(owed - used, 0)
        rows[:, scope.CREDIT] = np.maximum(credit - np.maximum(used - owed, 0), 0)
        pieces[WEIGHT] = np.maximum(prompt + used, 0)
        pieces[CLAIMED], pieces[3] = pieces[WEIGHT] * rows[:, scope.SCORE], 0
