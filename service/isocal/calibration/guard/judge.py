"""Judging whether clicks are plausible, by Page's cumulative sums of log likelihood ratios.

Each scope, a segment or the whole model, remembers its usual clicks for each impression and for
each click that the scores claim. A broken label feed moves both ratios, and a new scorer only one,
so anything between the two expectations is in order. Evidence gathers for odds that are far outside
them, against odds at the edge of what a real change does.
"""

import math
from typing import NamedTuple

import numpy as np

from isocal.calibration.record import Flags, Floats, Integers
from isocal.calibration.timing import pending
from isocal_solvers._jit import kernel

# Odds this many times off may be real, and so many times off are not. The two are equally likely at
# about 4.5 times.
_REAL, _BROKEN = 2.5, 9.0
# In nats. At the first, data wait unseen, before they can move the curve; chance reaches it about
# once in 1,000 clicks. At the second they are held, which chance practically never causes.
_SUSPECT, _SURE = 2.0, 12.0
ESTABLISHED = 100.0  # A scope is judged once it has had this many clicks, and as many misses.
_YOUNG_SLACK = (
    10.0  # Until then a segment is held only for clicks this much further above the rest.
)
_MEMORY = 500.0  # Clicks.
_STEEPEST = 1.5  # The most that one piece raises the usual rate, lest trouble creep in by steps.
_WINDOW, _WINDOWS = 40.0, 30.0  # The usual swing is measured on so many windows of so many clicks.
_SWINGS = 4.0  # The edge of the real is at least this many usual swings away.
# One broken producer among sound ones makes holds come and go. They are one hold, from the second
# relapse on, if at most this many pieces or _MEMORY clicks lie between them.
_MOST_RESPITE, _RECURRING = 12.0, 2
# A change that lasts is accepted after so many seconds, or so many times all the data before it:
# soon if its odds are within a factor of ten, and in the end whatever they are.
_COULD_BE_REAL = 10.0
PATIENCE = np.array([[2 * 3600.0, 3.0], [24 * 3600.0, 10.0]])

# A scope's row. Three sums each of CLICKS, WEIGHT and CLAIMED: the USUAL, which fade; all that were
# LEARNED; and those of the present hold. Then the evidence for too FEW and too MANY clicks, and the
# STATE. For late clicks: the mean SCORE of new impressions, and as of the feed's last READING,
# the clicks that must still come (FLOOR), the weight whose clicks may (CEILING), and the clicks
# that a gap left owing (CREDIT).
CLICKS, WEIGHT, CLAIMED = range(3)
USUAL, LEARNED, HELD = 0, 3, 6
FEW, MANY, STATE, SINCE, _SEEN, _EXPECTED, _SWING, _SWUNG = range(9, 17)
SCORE, READING, FLOOR, CEILING, CREDIT = range(17, 22)
BORROWED = 22  # The weight behind the usual rate that a new segment took from the whole.
# The clicks learned since the last hold, the same before it, and the holds that came in a row.
_RESPITE, _LAST_RESPITE, _RELAPSES = range(23, 26)
PENDING = slice(26, 26 + pending.WIDTH)
WIDTH = PENDING.stop
FREE, WAITING, HOLDING = range(3)

# A piece has the three sums, and then: a third opinion on its clicks, or 0; its time; and the
# weights against which its clicks are too few, and too many.
OPINION, TIME, LEAST_WEIGHT, MOST_WEIGHT = range(3, 7)
# What a piece of data settles, for itself and for its scope's unsettled pieces before it.
OPEN, ADMIT, HOLD = range(3)


class Hold(NamedTuple):
    """A present hold. `segment` is None for the whole model."""

    segment: str | None
    since: float
    rate: float
    usual_rate: float


def calm_scope() -> Floats:
    """Return one scope, which one odd piece does not persuade that swings are usual."""
    scopes = np.zeros((1, WIDTH))
    scopes[0, _SWUNG] = _WINDOWS
    return scopes


def hold_of(segment: str | None, scope: Floats) -> Hold:
    rates = (scope[at + CLICKS] / max(scope[at + WEIGHT], 1e-100) for at in (HELD, USUAL))
    return Hold(segment, float(scope[SINCE]), *map(float, rates))


def are_holding(scopes: Floats) -> Flags:
    is_pausing = scopes[:, _RESPITE] < 2 * scopes[:, _LAST_RESPITE]
    is_recurring = is_pausing & (scopes[:, _RELAPSES] >= _RECURRING)
    return np.asarray((scopes[:, STATE] == HOLDING) | is_recurring)


def lend(whole: Floats, segments: Floats) -> None:
    """Give new segments one click's worth of the whole model's usual sums."""
    if _is_established(whole):
        is_new = ~segments[:, USUAL:HELD].any(axis=1)
        usual = whole[USUAL : USUAL + 3]
        segments[is_new, USUAL : USUAL + 3] = usual / max(usual[CLICKS], 1.0)
        segments[is_new, BORROWED] = whole[LEARNED + WEIGHT]


@kernel
def judge(
    scopes: Floats,
    owners: Integers,
    pieces: Floats,
    fates: Integers,
    earlier: Integers,
    accepted: Integers,
    least_kept: float,
) -> None:
    """Judge pieces, which are columns in order of time.

    Fills in each piece's fate, which stays OPEN if it must wait; that of each scope's `earlier`
    waiting data; and which scopes' holds were `accepted`. However large a piece is, `least_kept` of
    the usual sums outlasts it.
    """
    for piece in range(owners.size):
        scope = scopes[owners[piece]]
        fates[piece] = _weigh(scope, pieces[:, piece], least_kept)
        if scope[STATE] == HOLDING and _has_lasted(scope, pieces[TIME, piece]):
            accept(scope)
            fates[piece], accepted[owners[piece]] = ADMIT, 1
    for owner in range(earlier.size):
        scope = scopes[owner]
        if scope[STATE] == FREE and max(scope[FEW], scope[MANY]) >= _SUSPECT:
            scope[STATE] = WAITING
        earlier[owner] = ADMIT if scope[STATE] == FREE else OPEN
    for piece in range(owners.size - 1, -1, -1):
        if fates[piece] == OPEN:
            fates[piece] = earlier[owners[piece]]
        earlier[owners[piece]] = fates[piece]


@kernel
def accept(scope: Floats) -> None:
    """Take what is held for the new usual or, if it came in turn with that, for a usual swing."""
    if scope[_RELAPSES] >= _RECURRING:
        scope[_SWUNG] = _WINDOWS
        scope[_SWING] = _WINDOWS * (math.log(_held_over_usual(scope) + 1e-4) / 2) ** 2
    scale = min(_MEMORY / max(scope[HELD + CLICKS], 1.0), 1.0)
    for sum_ in range(3):
        scope[USUAL + sum_] = scale * scope[HELD + sum_]
        scope[LEARNED + sum_] += scope[HELD + sum_]
    scope[FEW] = scope[MANY] = scope[_SEEN] = scope[_EXPECTED] = scope[_RELAPSES] = 0
    scope[HELD : HELD + 3] = 0
    scope[STATE] = FREE


@kernel
def _weigh(scope: Floats, piece: Floats, least_kept: float) -> int:
    clicks, least, most = piece[CLICKS], max(piece[LEAST_WEIGHT], 0.0), max(piece[MOST_WEIGHT], 0.0)
    low, high = _expected_odds(scope, piece)
    if _is_established(scope):
        swing = math.sqrt(max(scope[_SWING], 0.0) / max(scope[_SWUNG], 1.0))
        slack = max(math.exp(_SWINGS * swing) / _REAL, 1.0)
        few = _log_ratio(clicks, least, low / slack / _BROKEN, low / slack / _REAL)
        many = _log_ratio(clicks, most, high * slack * _BROKEN, high * slack * _REAL)
        scope[FEW] = min(max(scope[FEW] + few, 0.0), _SURE)
        scope[MANY] = min(max(scope[MANY] + many, 0.0), _SURE)
        scope[BORROWED] = 0
    elif scope[BORROWED]:
        high *= _YOUNG_SLACK
        many = _log_ratio(clicks, most, high * _BROKEN, high * _REAL)
        scope[MANY] = min(max(scope[MANY] + many, 0.0), _SURE)
    evidence = max(scope[FEW], scope[MANY])

    if evidence == 0:
        scope[STATE] = FREE
    elif evidence == _SURE and scope[STATE] != HOLDING:
        _begin_hold(scope, piece[TIME], max(most, piece[WEIGHT]) * high / (1 + high))
    if scope[STATE] == HOLDING:
        for sum_ in range(3):
            scope[HELD + sum_] += piece[sum_]
    else:
        _learn(scope, piece, low, high, least_kept)
    return ADMIT if evidence == 0 else HOLD if evidence == _SURE else OPEN


@kernel
def _begin_hold(scope: Floats, time: float, expected: float) -> None:
    if scope[HELD + WEIGHT] and scope[_RESPITE] < max(_MOST_RESPITE * expected, _MEMORY):
        scope[_RELAPSES] += 1
    else:
        scope[SINCE], scope[_RELAPSES] = time, 0
        scope[HELD : HELD + 3] = 0
    scope[STATE], scope[_LAST_RESPITE], scope[_RESPITE] = HOLDING, scope[_RESPITE], 0


@kernel
def _is_established(scope: Floats) -> bool:
    clicks = scope[LEARNED + CLICKS]
    return bool(min(clicks, scope[LEARNED + WEIGHT] - clicks) >= ESTABLISHED)


@kernel
def _expected_odds(scope: Floats, piece: Floats) -> tuple[float, float]:
    """Return the least and the greatest odds of a click that the scope's past suggests."""
    by_impression = (scope[USUAL + CLICKS] + 0.5) / (max(scope[USUAL + WEIGHT], 0.0) + 1)
    low = high = by_impression
    if piece[WEIGHT] > 0:
        if scope[USUAL + CLAIMED] > 0:
            by_claim = (scope[USUAL + CLICKS] + 0.5) / scope[USUAL + CLAIMED]
            by_claim *= piece[CLAIMED] / piece[WEIGHT]
            low, high = min(low, by_claim), max(high, by_claim)
        if piece[OPINION] > 0:
            low, high = (
                min(low, piece[OPINION] / piece[WEIGHT]),
                max(high, piece[OPINION] / piece[WEIGHT]),
            )
    low, high = min(max(low, 1e-30), 0.999), min(max(high, 1e-30), 0.999)
    return low / (1 - low), high / (1 - high)


@kernel
def _log_ratio(clicks: float, weight: float, odds: float, other: float) -> float:
    return clicks * math.log(odds / other) - weight * (math.log1p(odds) - math.log1p(other))


@kernel
def _learn(scope: Floats, piece: Floats, low: float, high: float, least_kept: float) -> None:
    """Follow the usual sums, and how far windows of clicks swing about them beyond chance."""
    weight = max(piece[WEIGHT], 0.0)
    expected = weight * (low / (1 + low) + high / (1 + high)) / 2
    if scope[LEARNED + CLICKS] >= _WINDOW / 2:
        scope[_SEEN] += max(piece[CLICKS], 0.0)
        scope[_EXPECTED] += expected
    if max(scope[_SEEN], scope[_EXPECTED]) >= _WINDOW:
        seen = scope[_SEEN] + 1
        swing = min(math.log(seen / (scope[_EXPECTED] + 1)) ** 2, 2.0) - 1 / _WINDOW
        scope[_SWING] = scope[_SWING] * (1 - 1 / _WINDOWS) + swing
        scope[_SWUNG] = scope[_SWUNG] * (1 - 1 / _WINDOWS) + 1
        scope[_SEEN] = scope[_EXPECTED] = 0
    scope[_RESPITE] += max(piece[CLICKS], expected)
    most = _STEEPEST * weight * high / (1 + high) + _WINDOW
    surplus = max(piece[CLICKS] - most, 0.0) * _is_established(scope)
    kept = max(math.exp(-max(piece[CLICKS], expected) / _MEMORY), least_kept)
    for sum_ in range(3):
        scope[USUAL + sum_] = kept * scope[USUAL + sum_] + piece[sum_]
        scope[LEARNED + sum_] += piece[sum_]
    scope[USUAL + CLICKS] -= surplus


@kernel
def _held_over_usual(scope: Floats) -> float:
    """Return the ratio of their odds."""
    usual_misses = max(scope[USUAL + WEIGHT] - scope[USUAL + CLICKS], 0) + 1
    held_misses = max(scope[HELD + WEIGHT] - scope[HELD + CLICKS], 0) + 1
    return float(
        max(scope[HELD + CLICKS], 0) / held_misses * usual_misses / (scope[USUAL + CLICKS] + 0.5)
    )


@kernel
def _has_lasted(scope: Floats, time: float) -> bool:
    kind = 0 if 1 / _COULD_BE_REAL <= _held_over_usual(scope) <= _COULD_BE_REAL else 1
    return bool(
        time - scope[SINCE] >= PATIENCE[kind, 0]
        or scope[HELD + WEIGHT] >= PATIENCE[kind, 1] * (scope[LEARNED + WEIGHT] + scope[BORROWED])
    )
