"""Judging the ledger's periods, where clicks come late.

Trouble that follows the time of impressions reaches the flushes only bit by bit, too gently to be
held. It shows at once in the newest periods. So the judge also weighs the periods, afresh for each
fit, and one that it would hold is taken to have had the usual rate.
"""

from dataclasses import replace

import numpy as np

from isocal.calibration.guard import judge as scope
from isocal.calibration.guard.judge import ADMIT, Hold
from isocal.calibration.timing import ledger as columns
from isocal.calibration.timing.feed import Feed
from isocal.calibration.timing.maturity import Maturity

_UNTELLING = 100.0  # A doubt that leaves a period no say in the drift.
_LEAST_KEPT = 0.75  # So that the period in which trouble began does not become the usual.


def screened(maturity: Maturity, feed: Feed) -> tuple[Maturity, Hold | None]:
    """Return the maturity that makes implausible periods usual, and a hold if they go on."""
    ledger = maturity.ledger
    periods = np.flatnonzero(ledger[columns.END] > feed.accepted)
    if not (ledger.dated and periods.size and feed.is_settled(dated=True)):
        return maturity, None
    weights = maturity.shares * ledger[columns.WEIGHT]
    pieces = np.zeros((scope.MOST_WEIGHT + 1, len(ledger)))
    pieces[scope.CLICKS], pieces[scope.TIME] = ledger[columns.CLICKS], ledger[columns.START]
    slack = maturity.blurs * ledger[columns.WEIGHT]
    pieces[scope.WEIGHT], pieces[scope.MOST_WEIGHT] = weights, weights + slack
    pieces[scope.LEAST_WEIGHT] = np.maximum(weights - slack, 0)
    pieces[scope.CLAIMED] = maturity.shares * ledger[columns.CLAIMED]
    pieces = np.ascontiguousarray(pieces[:, periods])
    pieces[np.arange(len(pieces)) != scope.TIME] /= feed.unit

    row, fates = scope.calm_scope(), np.empty(periods.size, dtype=np.int64)
    earlier, accepted = np.zeros((2, 1), dtype=np.int64)
    scope.judge(row, 0 * periods, pieces, fates, earlier, accepted, _LEAST_KEPT)
    # The periods on either side may be partly spoilt.
    is_odd = np.convolve(fates != ADMIT, np.ones(3))[1:-1] > 0
    odd, usual = periods[is_odd], periods[~is_odd]
    if not odd.size or not (clicks := ledger[columns.CLICKS][usual].sum()) > 0:
        return maturity, None
    shares, doubts = maturity.shares.copy(), maturity.doubts.copy()
    expected = ledger[columns.WEIGHT][odd] * clicks / max(weights[usual].sum(), 1e-100)
    shares[odd] = ledger[columns.CLICKS][odd].clip(0) / np.maximum(expected, 1e-100)
    doubts[odd] = _UNTELLING
    hold = scope.hold_of(None, row[0]) if row[0, scope.STATE] == scope.HOLDING else None
    return replace(maturity, shares=shares, doubts=doubts), hold
