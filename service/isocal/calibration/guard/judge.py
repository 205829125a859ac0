"""Judging a scope's periods, by Page's cumulative sums of log likelihood ratios.

A scope is the whole model or one value. Its usual clicks for each impression, and for each click
that the scores claim, are medians over its sound periods. A broken label feed departs from both,
and a new scorer from only one, so anything between the two is in order. Evidence gathers for
odds that are far outside them, against odds at the edge of what a real change does.
"""

import math

import numpy as np

from isocal.calibration.record import Floats, Integers
from isocal_solvers._jit import kernel

# Odds this many times off may be real, and so many times off are not. The two are equally likely at
# about 4.5 times.
_REAL, _BROKEN = 2.5, 9.0
_SWINGS = 4.0  # The edge of the real is also at least this many of the scope's own swings away.
_TOUCHED = 2.0  # A hold takes in the periods beside it whose odds look so many times off.
# In nats. At the first, the newest data wait unseen; chance reaches it about once in 1,000 clicks.
# At the second they are held, which chance practically never causes.
_SUSPECT, _SURE = 2.0, 12.0
ESTABLISHED = 100.0  # A scope is judged once it has had this many clicks, and as many misses.
_YOUNG_SLACK = 10.0  # Until then a value is held only for clicks this much further above the rest.
_RIPE = 0.8  # A period is heeded once this share of its due would stand, were delays longer.
_GROUP_CLICKS = 20.0  # Medians and swings are of groups of periods that have so many.

# A period's sums: its CLICKS; its weight that is DUE, and the clicks that CLAIMED; what would be
# due at the LEAST and at the MOST, were delays longer or shorter; and what of DUE is KNOWN to be
# sound. Then the odds of OTHERS over their usual, or 0, and whether it was ACCEPTED.
CLICKS, DUE, CLAIMED, LEAST, MOST, KNOWN, OTHERS, ACCEPTED = range(8)
SUMS = OTHERS
FREE, WAITING, HELD = range(3)
# What is usual, before a change was last accepted and since.
RATE, RATIO, SWING, WEIGHT = range(4)


@kernel
def find_usual(sums: Floats, changes: Integers, usual: Floats) -> None:
    """Fill in `usual` by scope, era and figure. A scope's second era starts at its change."""
    groups = np.empty((sums.shape[1], 4))
    for scope in range(len(sums)):
        own, change = sums[scope], changes[scope]
        _find_usual(own[:change], ESTABLISHED, groups, usual[scope, 0])
        _find_usual(own[change:], 0.0, groups, usual[scope, 1])


@kernel
def _find_usual(sums: Floats, least: float, groups: Floats, usual: Floats) -> None:
    """Heed the periods known to be sound or, if too few, all: a log vouches for itself."""
    clicks = weight = 0.0
    heeds_all = False
    for heeds_all in (False, True):
        clicks = weight = 0.0
        for own in sums:
            if _is_heeded(own, heeds_all):
                clicks, weight = clicks + own[CLICKS], weight + own[DUE]
        if min(clicks, weight - clicks) >= least > 0:
            break
    usual[:] = 0
    if weight <= 0 or min(clicks, weight - clicks) < least > 0:
        return
    count, group = 0, groups[0]
    group[:] = 0
    for own in sums:
        if _is_heeded(own, heeds_all):
            if (
                min(group[CLICKS], group[DUE] - group[CLICKS]) >= _GROUP_CLICKS
                or group[DUE] * min(clicks, weight - clicks) >= 3 * _GROUP_CLICKS * weight
            ):
                count += 1
                group = groups[count]
                group[:] = 0
            for column in (CLICKS, DUE, CLAIMED):
                group[column] += own[column]
    groups = groups[: count + 1]
    usual[RATE], usual[RATIO] = _median(groups, DUE), _median(groups, CLAIMED)
    usual[WEIGHT], total = weight, 0.0
    for group in groups:
        seen = max(group[CLICKS], 0.0) + 0.5
        off = min(
            abs(math.log(seen / (usual[RATE] * group[DUE] + 0.5))),
            abs(math.log(seen / (usual[RATIO] * group[CLAIMED] + 0.5))),
        )
        # Until a period is known to be sound, it cannot vouch for a swing as wild as itself.
        total += 0.0 if heeds_all and off > math.log(_REAL) else min(off, 2.0) ** 2 - 1 / seen
    usual[SWING] = math.sqrt(max(total, 0.0) / (len(groups) + 5))


@kernel
def _is_heeded(period: Floats, heeds_all: bool) -> bool:
    if period[ACCEPTED] > 0:
        return bool(period[DUE] > 0)
    is_ripe = period[LEAST] > _RIPE * period[DUE] > 0
    return bool(is_ripe and (heeds_all or 2 * period[KNOWN] > period[DUE]))


@kernel
def _median(groups: Floats, column: int) -> float:
    """Return the median of clicks over a column, weighted by what is due."""
    half, median = groups[:, DUE].sum() / 2, math.inf
    for group in groups:
        ratio, below = (max(group[CLICKS], 0.0) + 0.1) / (group[column] + 1e-100), 0.0
        for other in groups:
            below += other[DUE] * (
                max(other[CLICKS], 0.0) + 0.1 <= ratio * (other[column] + 1e-100) * (1 + 1e-9)
            )
        median = min(median, ratio) if below >= half else median
    return median


@kernel
def judge(sums: Floats, usual: Floats, whole: Floats, fates: Integers, strength: Floats) -> None:
    """Fill in each period's fate, and each scope's evidence. `whole` is the model's usual."""
    evidence = np.empty((2, sums.shape[1]))
    for scope in range(len(sums)):
        is_young = not usual[scope, 0, WEIGHT] and not usual[scope, 1, WEIGHT]
        eras = whole if is_young else usual[scope]
        if not eras[0, WEIGHT] and not eras[1, WEIGHT]:
            continue
        edge = max(_REAL, math.exp(_SWINGS * max(eras[0, SWING], eras[1, SWING])))
        edge = _REAL if is_young else edge
        for side in (1, -1):
            if is_young and side < 0:
                break
            slack = _YOUNG_SLACK if is_young else 1.0
            for period in range(sums.shape[1]):
                own = sums[scope, period]
                odds = _expected_odds(own, eras, side) * slack
                far, trials = odds * edge**side, own[MOST if side > 0 else LEAST]
                evidence[0, period] = _log_ratio(own, trials, far * (_BROKEN / _REAL) ** side, far)
                evidence[1, period] = _log_ratio(
                    own, own[DUE], odds * (_TOUCHED * edge / _REAL) ** side, odds
                )
            strength[scope] = max(strength[scope], _mark(evidence, fates[scope]))


@kernel
def _expected_odds(period: Floats, eras: Floats, side: int) -> float:
    """Return the highest odds that anything usual suggests or, for side -1, the lowest."""
    odds = -side * math.inf
    for era in eras:
        if era[WEIGHT]:
            claimed = era[RATIO] * period[CLAIMED] / period[DUE] if period[DUE] > 0 else era[RATE]
            for rate in (era[RATE], claimed):
                own = max(rate, 1e-100) / max(1 - rate, 1e-6)
                odds = side * max(side * odds, side * own, side * own * (period[OTHERS] or 1.0))
    return odds


@kernel
def _log_ratio(period: Floats, trials: float, odds: float, against: float) -> float:
    if period[ACCEPTED]:
        return -math.inf
    clicks = min(max(period[CLICKS], 0.0), max(trials, 0.0))
    return clicks * math.log(odds / against) - max(trials, 0.0) * (
        math.log1p(odds) - math.log1p(against)
    )


@kernel
def _mark(evidence: Floats, fates: Integers) -> float:
    """Hold each run whose evidence is sure, and let a last one that is suspect wait."""
    count, strongest = fates.size, 0.0
    total, peak, first, last = 0.0, 0.0, 0, 0
    for period in range(count):
        total += evidence[0, period]
        if total > peak:
            peak, last = total, period
        is_over = total <= max(0.0, peak - _SURE)
        if is_over or period == count - 1:
            if peak >= _SURE or (not is_over and total >= _SUSPECT):
                start, end = _reach(evidence[1], first, -1), _reach(evidence[1], last, 1)
                for own in range(start, end + 1 if peak >= _SURE else count):
                    fates[own] = max(fates[own], HELD if peak >= _SURE else WAITING)
                strongest = max(strongest, peak)
            total, peak, first = 0.0, 0.0, period + 1
    return strongest


@kernel
def _reach(evidence: Floats, period: int, way: int) -> int:
    """Go on from a period as far as the trouble does, and to the newest unless it is over."""
    total, best, reached = 0.0, 0.0, period
    while 0 <= period + way < evidence.size:
        period += way
        total += evidence[period]
        if total > best:
            best, reached = total, period
        # The newest period may be a sliver, so it needs more to end a hold by itself.
        is_sliver = reached + 1 == period == evidence.size - 1
        if total < best - (_SUSPECT * (1 + is_sliver) if way > 0 else _SUSPECT / 2):
            return reached
    return period if way > 0 else reached
