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

_LEAST, _MOST = 0.3, 3.0  # The shares of the clicks due that a flush must bring, and that it may.
_DOMINANT = 0.25  # A young segment with this share of a batch may simply have another rate.


class Pieces:
    """A delta's cells as pieces for the judge: one for each scope and slot of time."""

    def __init__(
        self, delta: Delta, sums: Floats, arrivals: Arrivals | None, is_settled: bool
    ) -> None:
        self._delta, self._arrivals, self._is_settled = delta, arrivals, is_settled
        self.sums = sums

    def run(self, rows: Floats, codes: Integers) -> tuple[Integers, Integers, Flags]:
        """Return each cell's fate, that of each scope's waiting data, and which were accepted."""
        delta, count = self._delta, len(rows) + 1
        slots = 0 if self._arrivals else delta.slots
        keys, piece_of = distinct(slots * count + codes + 1)
        pieces = np.empty((scope.MOST_WEIGHT + 1, keys.size))
        pieces[: scope.TIME] = sum_by(piece_of, self.sums, keys.size)
        pieces[scope.LEAST_WEIGHT :] = pieces[WEIGHT]
        pieces[scope.TIME, piece_of] = self._arrivals.now if self._arrivals else delta.times
        owners = keys % count - 1
        scoped = np.flatnonzero(owners >= 0)
        pieces = np.ascontiguousarray(pieces[:, scoped])
        if not self._is_settled:
            rows[:, : scope.SCORE] = rows[:, scope.BORROWED] = 0
        if self._arrivals:
            self._mature(self._arrivals, rows, codes, pieces)

        fates, own = np.full(keys.size, ADMIT), np.empty(scoped.size, dtype=np.int64)
        earlier, accepted = np.zeros((2, len(rows)), dtype=np.int64)
        scope.judge(rows, owners[scoped], pieces, own, earlier, accepted, 0.0)
        fates[scoped] = own
        return fates[piece_of], earlier, accepted > 0

    def allow_for(self, segments: Floats, codes: Integers) -> None:
        """Let the whole expect of each segment its own rate, and pass over a large young one."""
        if self._arrivals:
            return
        rates = _usual_rates(segments)
        weights = np.bincount(codes + 1, self.sums[WEIGHT], len(segments) + 1)
        before = segments[:, scope.LEARNED + CLICKS] - np.bincount(codes + 1, self.sums[CLICKS])[1:]
        is_young = before < scope.ESTABLISHED
        self.sums[
            :, np.append(is_young & (weights[1:] > _DOMINANT * weights.sum()), False)[codes]
        ] = 0
        is_known = np.append(~is_young, False)[codes]
        if (known := self.sums[WEIGHT] @ is_known) > 0:
            rate = (self.sums[WEIGHT] * is_known) @ rates[codes] / known
            self.sums[scope.OPINION] = self.sums[WEIGHT] * np.where(is_known, rates[codes], rate)

    def _mature(self, arrivals: Arrivals, rows: Floats, codes: Integers, pieces: Floats) -> None:
        """Replace each scope's impressions by those whose clicks are due now.

        Clicks of one flush may come in several batches, so each batch draws on the whole flush's
        allowance, and clicks count as missing only at the next flush. Those of a long gap may come
        slowly or never, so they are allowed but not demanded.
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

        rates = _usual_rates(rows)
        is_young = rows[:, scope.LEARNED + CLICKS] < scope.ESTABLISHED
        reading, floor, ceiling, credit = rows[:, scope.READING : scope.CREDIT + 1].T
        is_new = (arrivals.feed_time > reading) & (arrivals.began > reading)
        missing = np.where(is_new, floor, 0)
        credit = np.where(is_young, 0, np.maximum(credit - rates * due, 0))
        if arrivals.after_gap:
            credit, due = credit + _MOST * rates * due * ~is_young, due * is_young
        due += pieces[WEIGHT] - (1 - arrivals.prompt_share) * weight
        floor = floor - missing + _LEAST * rates * due * ~is_young
        ceiling = np.where(is_new, ceiling / 2, ceiling) + _MOST * due

        clicks = pieces[CLICKS]
        covered = np.clip(clicks, 0, rates * np.maximum(ceiling, 0))
        in_flight = (
            arrivals.clock_stopped * _MOST * rates * np.maximum(waiting[:, pending.TO_COME], 0)
        )
        credited = np.clip(clicks - covered, 0, credit + in_flight)
        rows[:, scope.READING] = np.where(is_new, arrivals.feed_time, reading)
        rows[:, scope.FLOOR] = np.maximum(floor - clicks, 0)
        rows[:, scope.CEILING] = ceiling - covered / rates * ~is_young
        rows[:, scope.CREDIT] = np.maximum(credit - credited, 0)

        pieces[WEIGHT] = due + credited / rates
        pieces[CLAIMED], pieces[scope.OPINION] = pieces[WEIGHT] * rows[:, scope.SCORE], 0
        pieces[scope.LEAST_WEIGHT] = np.maximum(
            np.minimum(due, clicks / rates), missing / _LEAST / rates
        )
        pieces[scope.MOST_WEIGHT] = np.maximum(due, covered / _MOST / rates) + credited / rates


def _usual_rates(scopes: Floats) -> Floats:
    clicks, weights = scopes[:, scope.USUAL + CLICKS], scopes[:, scope.USUAL + WEIGHT]
    return np.asarray((clicks + 0.5) / (np.maximum(weights, 0) + 1))
