"""Solving for one term, a value at a time, with the other terms held still.

A value's effect on a row is

    (lasting[slot] + swing[slot] + luck[slot]) × basis[0] + Σ coefficient[k] × basis[k]

where a slot is a run of periods. The lasting part is a random walk that may also jump, and the
swing is the slot's mean of an Ornstein-Uhlenbeck process. Luck is the slot's own, from clumps.
 Each slot's likelihood is replaced by a parabola,
which is moved until it fits. De Jong's augmented Kalman filter then takes the coefficients for
regressors, and the disturbance smoother gives the path and the evidence for a jump at every slot
(Durbin and Koopman, Time Series Analysis by State Space Methods, chapters 4 to 6).

Heavy tails enter through the normal priors themselves. A coefficient gets the variance that shrinks
it as far as a mixture of spreads would. A jump that is sure gets its variance, and one that is not
gives each step the mean that it has on average.
"""

import math

import numpy as np

from isocal.calibration.record import Floats, Integers
from isocal_solvers._jit import kernel

# Those of the mixtures, in log-odds.
SPREADS = np.array([0.001, 0.02, 0.04, 0.08, 0.14, 0.24, 0.4, 0.7, 1.2, 2.2])
# The variances of a usual jump and of a large one, such as a new scorer's, and the chance of that.
_USUAL_JUMP, _LARGE_JUMP, _LARGE_CHANCE = 0.55**2, 1.6**2, 0.2
_SURE, _NEGLIGIBLE = 20.0, 0.01  # Odds that there is another jump.
_MOST_JUMPS = 6
_FAINT = 0.3  # A value that expects fewer clicks, and has one at most, cannot choose its spread.
_TILT_REACH = 2.0  # Most rows lie within so many spreads of the centre.
_NEAR, _LONGEST_STEP, _MOST_TURNS = 0.15, 1.5, 8  # A parabola holds this near where it was made.

# How a term changes: the variance that its lasting part gains in a second, the variance of its
# swings and the seconds that they last, the jumps that a value makes in all of history, and the
# variance that clumps add for each click.
PACE, SWING, LIFE, JUMPS, CLUMPING = range(5)
# A slot has the mean and span of its rows' times, and its share of all history. The likelihood has
# a SLOPE and a CURVATURE along the first basis, and the rows a mean RATE, or -1 if they are normal.
# The path was at PATH when these were summed. Solving gives the new one, how far the slot MOVED,
# the variance and mean of its STEP, and the LUCK that is part of the path, which the clicks that
# it expects, its SIZE, limit. Last comes the mean of each basis over the first.
(
    TIME,
    SPAN,
    SHARE,
    SLOPE,
    CURVATURE,
    RATE,
    PATH,
    MOVED,
    STEP_VARIANCE,
    STEP_MEAN,
    SIZE,
    LUCK,
    BASES,
) = range(13)
# The rows of the filter's workspace. Then come the innovations and the scores of each regressor.
_SEEN, _WEIGHT, _KEPT, _FRESH, _WANDER, _TO_LASTING, _TO_SWING, _GAIN, _INFORMATION, _ODDS = range(
    10
)
_FOUND, _CLUMPS, _LUCK, _WORK = range(10, 14)
# What a value's fit returns for each coefficient: itself, its prior variance, and the slope at 0
# and the curvature of the likelihood with all else integrated out.
MEAN, VARIANCE, PULL, PRECISION = range(4)
# And once: the variance of its forecast, its log evidence, the mean rate of its rows, and the level
# at which its parabolas were made.
FORECAST_VARIANCE, EVIDENCE, _MEAN_RATE, _MADE_AT, _LAST_VARIANCE, _BETWEEN, RESULTS = range(7)


@kernel
def solve(
    firsts: Integers,
    chosen: Integers,
    slots: Floats,
    within: Floats,
    change: Floats,
    priors: Floats,
    moves: bool,
    coefficients: Floats,
    results: Floats,
) -> None:
    """Fit the `chosen` values.

    Args:
        firsts: Each value's first slot. Its last has no rows, and is the span to forecast.
        within: For each value, the curvature of its coefficients that no path can take up; and in a
            last column, the slope of that at 0.
        priors: For each basis, a scale for `SPREADS`, each one's chance, and the logs of those.
        moves: If not, only `results` are filled.
        coefficients: By value, row (MEAN and so on) and basis. The means are the start.
        results: By value, FORECAST_VARIANCE and so on.
    """
    size, longest = coefficients.shape[2], 1
    for value in chosen:
        longest = max(longest, firsts[value + 1] - firsts[value])
    work, system = np.empty((longest, _WORK + 2 * (size + 1))), np.empty((3, size + 1, size + 1))
    fit, spare = np.empty((4, size)), np.empty((2, size + 1))
    for value in chosen:
        own, result = slots[firsts[value] : firsts[value + 1]], results[value]
        start = coefficients[value, MEAN]
        _prepare(own, change, work)
        way = 0.0
        for slot in range(len(own)):
            own[slot, MOVED] = 0.0
        for _ in range(_MOST_TURNS):
            height = _make_parabolas(own, start, work, result)
            _fit(own, within[value], change, priors, work, system, spare, fit, result)
            result[EVIDENCE] += height
            way = _move(own, start, fit[MEAN], work)
            if way < (_NEAR if moves else 2 * _NEAR):
                break
        if moves:
            share = _taken_share(own, start, fit[MEAN], work, way)
            for slot in range(len(own)):
                own[slot, LUCK] += share * (work[slot, _LUCK] - own[slot, LUCK])
                own[slot, PATH] += share * (work[slot, _FOUND] - own[slot, PATH])
            for basis in range(size):
                fit[MEAN, basis] = start[basis] + share * (fit[MEAN, basis] - start[basis])
                for row in range(4):
                    coefficients[value, row, basis] = fit[row, basis]


@kernel
def _prepare(slots: Floats, change: Floats, work: Floats) -> None:
    """Find what the passing of time does between each slot and the one before."""
    reach_before = variance_before = 1.0
    for slot in range(len(slots)):
        before = max(slot - 1, 0)
        apart = max(slots[slot, TIME] - slots[before, TIME], 0.0)
        work[slot, _WANDER] = change[PACE] * apart
        work[slot, _KEPT] = work[slot, _FRESH] = 0.0
        size = slots[slot, SIZE]
        work[slot, _CLUMPS] = math.log1p(change[CLUMPING] / size) if size > 0 else 0.0
        if change[SWING] > 0:
            lives = slots[slot, SPAN] / change[LIFE]
            reach = -math.expm1(-lives) / lives if lives > 1e-4 else 1.0
            variance = 2 * (1 - reach) / lives if lives > 1e-4 else 1.0
            gap = max(apart - (slots[slot, SPAN] + slots[before, SPAN]) / 2, 0.0)
            shared = reach * reach_before * math.exp(-gap / change[LIFE]) if slot else 0.0
            work[slot, _KEPT] = kept = min(shared / variance_before, 1.0)
            work[slot, _FRESH] = change[SWING] * max(variance - kept * shared, 0.0)
            reach_before, variance_before = reach, variance


@kernel
def _moved_likelihood(
    slope: float, curvature: float, rate: float, step: float
) -> tuple[float, float, float]:
    """Return a binomial's gain, slope and curvature after a step, given the last two before it."""
    if rate < 0 or step == 0:
        return step * (slope - curvature * step / 2), slope - curvature * step, curvature
    growth = math.expm1(min(step, 30.0))
    total, trials = 1 + rate * growth, curvature / (rate * (1 - rate))
    gain = (slope + trials * rate) * step - trials * math.log1p(rate * growth)
    return gain, slope - curvature * growth / total, curvature * (1 + growth) / total**2


@kernel
def _make_parabolas(slots: Floats, start: Floats, work: Floats, result: Floats) -> float:
    """Give each slot the normal observation that its likelihood is like, where it has moved to.

    Returns the sum of their peaks, which makes the evidence Laplace's.
    """
    total = rates = moved = height = 0.0
    for slot in range(len(slots)):
        own = slots[slot]
        gain, slope, curvature = _moved_likelihood(
            own[SLOPE], own[CURVATURE], own[RATE], own[MOVED]
        )
        # A click whose impression was sampled away has a slope and no curvature.
        curvature = max(curvature, 1e-3 * abs(slope))
        seen = own[PATH] + own[MOVED] + (slope / curvature if curvature > 0 else 0.0)
        height += gain + (slope**2 / curvature / 2 if curvature > 0 else 0.0)
        for basis in range(start.size):
            seen += start[basis] * own[BASES + basis]
        work[slot, _SEEN], work[slot, _WEIGHT] = seen, curvature
        if own[RATE] >= 0:
            total, rates = total + curvature, rates + curvature * own[RATE]
            moved += curvature * own[MOVED]
    result[_MEAN_RATE] = rates / total if total > 0 else -1.0
    result[_MADE_AT] = start[0] + (moved / total if total > 0 else 0.0)
    return height


@kernel
def _step_of(slot: Floats, start: Floats, means: Floats, found: float) -> float:
    step = found - slot[PATH]
    for basis in range(start.size):
        step += (means[basis] - start[basis]) * slot[BASES + basis]
    return float(step)


@kernel
def _move(slots: Floats, start: Floats, means: Floats, work: Floats) -> float:
    """Move the slots toward the fit. Return the longest way that one whose parabola moves had."""
    longest = 0.0
    for slot in range(len(slots)):
        way = _step_of(slots[slot], start, means, work[slot, _FOUND]) - slots[slot, MOVED]
        if slots[slot, RATE] >= 0 and slots[slot, CURVATURE] > 0:
            longest = max(longest, abs(way))
            way = min(max(way, -_LONGEST_STEP), _LONGEST_STEP)
        slots[slot, MOVED] += way
    return longest


@kernel
def _taken_share(slots: Floats, start: Floats, means: Floats, work: Floats, way: float) -> float:
    """Return how much to take of a fit that lay `way` off its parabolas, and move the slots."""
    # Only moves of whole slots were checked against the likelihood. Others must be short.
    for basis in range(1, start.size):
        way += abs(means[basis] - start[basis]) * (_TILT_REACH if basis == 1 else 1.0)
    for slot in range(len(slots) - 1):
        if slots[slot, RATE] < 0:
            way = max(way, abs(slots[slot, MOVED]) * _TILT_REACH / 2)
    share = 1 / max(way, 1.0)
    for slot in range(len(slots)):
        slots[slot, MOVED] = share * _step_of(slots[slot], start, means, work[slot, _FOUND])
    return share


@kernel
def _fit(
    slots: Floats,
    within: Floats,
    change: Floats,
    priors: Floats,
    work: Floats,
    system: Floats,
    spare: Floats,
    fit: Floats,
    result: Floats,
) -> None:
    """Fit a value to its parabolas, adding jumps while another is sure."""
    count, size = len(slots), fit.shape[1]
    for slot in range(count):
        slots[slot, STEP_VARIANCE] = work[slot, _WANDER]
    penalty, odds, evidence, doubt = -change[JUMPS], 0.0, 0.0, 0.0
    for jump in range(_MOST_JUMPS + 1):
        for slot in range(count):
            slots[slot, STEP_MEAN] = 0.0
        evidence = _filter(slots, within, work, system[0], spare, result)
        _choose_variances(system, priors, result, fit)
        evidence += _regress(system, fit)
        _smooth(slots, work, fit[MEAN], spare)
        odds, likeliest = _weigh_jumps(slots, change, work, system[1], fit[MEAN])
        if odds < _SURE or jump == _MOST_JUMPS:
            break
        is_large = abs(slots[likeliest, STEP_MEAN]) > 2 * math.sqrt(_USUAL_JUMP)
        slots[likeliest, STEP_VARIANCE] += _LARGE_JUMP if is_large else _USUAL_JUMP
        penalty += math.log(_LARGE_CHANCE) * is_large
        penalty += math.log(change[JUMPS] * slots[likeliest, SHARE] * odds / work[likeliest, _ODDS])
    if odds > _NEGLIGIBLE:
        total = squares = 0.0
        for slot in range(count):
            height, chance = slots[slot, STEP_MEAN], work[slot, _ODDS] / (1 + odds)
            total, squares = total + chance * height, squares + chance * height**2
            slots[slot, STEP_MEAN] *= chance
        doubt = squares - total**2
        _filter(slots, within, work, system[0], spare, result)
        _regress(system, fit)
        _smooth(slots, work, fit[MEAN], spare)
    else:
        for slot in range(count):
            slots[slot, STEP_MEAN] = 0.0
    result[EVIDENCE] = evidence + penalty + math.log1p(odds)
    result[FORECAST_VARIANCE] = result[_LAST_VARIANCE] + result[_BETWEEN] + doubt
    for row in range(size):
        for column in range(size):
            both = work[count - 1, _WORK + row] * work[count - 1, _WORK + column]
            result[FORECAST_VARIANCE] += both * system[1, row, column]


@kernel
def _filter(
    slots: Floats, within: Floats, work: Floats, gram: Floats, state: Floats, result: Floats
) -> float:
    """Whiten the regressors and what was seen, and sum their products. Return a log determinant."""
    size = len(within)
    for row in range(size + 1):
        state[0, row] = state[1, row] = 0.0
        for column in range(size + 1):
            gram[row, column] = within[row, column] if row < size else 0.0
    lasting = shared = swing = steps = 0.0
    determinant = 0.0
    for slot in range(len(slots)):
        own, kept = work[slot], work[slot, _KEPT]
        lasting += slots[slot, STEP_VARIANCE]
        shared, swing = kept * shared, kept**2 * swing + own[_FRESH]
        steps += slots[slot, STEP_MEAN]
        own[_TO_LASTING], own[_TO_SWING] = lasting + shared, shared + swing
        result[_LAST_VARIANCE] = variance = max(lasting + 2 * shared + swing, 0.0)
        variance += own[_CLUMPS]
        own[_GAIN] = gain = own[_WEIGHT] / (1 + own[_WEIGHT] * variance)
        if variance > 0:
            determinant += math.log1p(own[_WEIGHT] * variance)
        for row in range(size + 1):
            seen = slots[slot, BASES + row] if row < size else own[_SEEN] - steps
            state[1, row] *= kept
            own[_WORK + row] = surprise = seen - state[0, row] - state[1, row]
            state[0, row] += gain * own[_TO_LASTING] * surprise
            state[1, row] += gain * own[_TO_SWING] * surprise
            for column in range(row + 1):
                gram[column, row] += gain * surprise * own[_WORK + column]
        lasting -= gain * own[_TO_LASTING] ** 2
        shared -= gain * own[_TO_LASTING] * own[_TO_SWING]
        swing -= gain * own[_TO_SWING] ** 2
    return -determinant / 2


@kernel
def _regress(system: Floats, fit: Floats) -> float:
    """Find the coefficients, and their covariance in `system[1]`. Return the log evidence."""
    gram, inverse, size = system[0], system[1], fit.shape[1]
    for row in range(size):
        for column in range(row + 1):
            inverse[row, column] = inverse[column, row] = gram[column, row]
        inverse[row, row] = max(gram[row, row], 0.0) * (1 + 1e-12) + 1 / fit[VARIANCE, row]
    evidence = -gram[size, size] / 2
    for pivot in range(size):  # Gauss and Jordan's elimination, in place.
        scale = 1 / max(inverse[pivot, pivot], 1 / fit[VARIANCE, pivot])
        evidence += math.log(scale / fit[VARIANCE, pivot]) / 2
        inverse[pivot, pivot] = 1.0
        for column in range(size):
            inverse[pivot, column] *= scale
        for row in range(size):
            if row != pivot:
                factor, inverse[row, pivot] = inverse[row, pivot], 0.0
                for column in range(size):
                    inverse[row, column] -= factor * inverse[pivot, column]
    for row in range(size):
        mean = 0.0
        for column in range(size):
            mean += inverse[row, column] * gram[column, size]
        fit[MEAN, row] = mean
        evidence += mean * gram[row, size] / 2
    return float(evidence)


@kernel
def _choose_variances(system: Floats, priors: Floats, result: Floats, fit: Floats) -> None:
    """Give each coefficient the prior variance that shrinks it as far as its mixture does."""
    size, found = fit.shape[1], system[2, 0]
    result[_BETWEEN] = 0.0  # The variance between the levels that the spreads would give.
    for basis in range(size):
        variance = 0.0
        for index in range(SPREADS.size):
            variance += priors[basis, 1 + index] * SPREADS[index] ** 2
        fit[VARIANCE, basis] = variance * priors[basis, 0] ** 2
    if system[0, 0, 0] < _FAINT and abs(system[0, 0, size]) < 1 + _FAINT:
        for basis in range(size):
            fit[PULL, basis], fit[PRECISION, basis] = (
                system[0, basis, size],
                max(system[0, basis, basis], 0.0),
            )
        return
    for basis in range(size):
        if basis < 2:  # The level goes first, lest the others take up an outlier's.
            _regress(system, fit)
        posterior = system[1, basis, basis]
        precision = max(1 / posterior - 1 / fit[VARIANCE, basis], 0.0)
        fit[PULL, basis], fit[PRECISION, basis] = fit[MEAN, basis] / posterior, precision
        best, total, shrink, square = -math.inf, 0.0, 0.0, 0.0
        for index in range(SPREADS.size):
            variance = (SPREADS[index] * priors[basis, 0]) ** 2
            evidence = _evidence_of(fit, basis, result, variance)
            evidence += priors[basis, 1 + SPREADS.size + index]
            if evidence > best:
                kept, best = math.exp(best - evidence), evidence
                total, shrink, square = kept * total, kept * shrink, kept * square
            chance, own = math.exp(evidence - best), variance / (1 + precision * variance)
            total, shrink, square = total + chance, shrink + chance * own, square + chance * own**2
        found[basis] = shrink / total / max(1 - precision * shrink / total, 1e-12)
        if basis == 0:
            fit[VARIANCE, 0] = found[0]
            result[_BETWEEN] = fit[PULL, 0] ** 2 * max(square / total - (shrink / total) ** 2, 0.0)
    for basis in range(size):
        fit[VARIANCE, basis] = found[basis]


@kernel
def weigh_spreads(coefficients: Floats, results: Floats, scales: Floats, evidence: Floats) -> None:
    """Fill in the log evidence of solved values, by basis, value and spread."""
    for basis, value, index in np.ndindex(evidence.shape):
        variance = (SPREADS[index] * scales[basis]) ** 2
        evidence[basis, value, index] = _evidence_of(
            coefficients[value], basis, results[value], variance
        )


@kernel
def _evidence_of(fit: Floats, basis: int, result: Floats, variance: float) -> float:
    """A level may rest on a click or two, so its likelihood is a binomial, not a parabola."""
    pull, precision, rate, at = (
        fit[PULL, basis],
        fit[PRECISION, basis],
        result[_MEAN_RATE],
        result[_MADE_AT],
    )
    mode = pull * variance / (1 + precision * variance)
    if basis or rate < 0 or (abs(mode - at) < _NEAR and variance < _NEAR):
        return _evidence(pull, precision, variance)
    slope = min(max(pull - precision * at, -precision / (1 - rate)), precision / rate)
    step = min(max(mode - at, -_LONGEST_STEP), _LONGEST_STEP) if precision * variance < 1 else 0.0
    gain = left = curvature = 0.0
    for _ in range(_MOST_TURNS):
        gain, left, curvature = _moved_likelihood(slope, precision, rate, step)
        left -= (at + step) / variance
        more = left / (curvature + 1 / variance)
        if abs(more) < _NEAR:
            gain += left * more / 2
            break
        step += min(max(more, -_LONGEST_STEP), _LONGEST_STEP)
    # Measured like `_evidence`, from the parabola's height at 0.
    gain += at * (pull - precision * at / 2) - (at + step) ** 2 / variance / 2
    return float(gain - math.log1p(curvature * variance) / 2)


@kernel
def _evidence(pull: float, precision: float, variance: float) -> float:
    return (pull**2 * variance / (1 + precision * variance) - math.log1p(precision * variance)) / 2


@kernel
def _smooth(slots: Floats, work: Floats, means: Floats, state: Floats) -> None:
    """Go back in time. Find the path, and each regressor's score and the information for a step."""
    size, steps = means.size, 0.0
    scores = _WORK + size + 1
    for row in range(size + 1):
        state[0, row] = state[1, row] = 0.0
    for slot in range(len(slots)):
        steps += slots[slot, STEP_MEAN]
    lasting = shared = swing = 0.0
    for slot in range(len(slots) - 1, -1, -1):
        own, gain = work[slot], work[slot, _GAIN]
        to_lasting, to_swing = gain * own[_TO_LASTING], gain * own[_TO_SWING]
        found, luck = steps, 0.0
        for row in range(size + 1):
            left = gain * own[_WORK + row] - to_lasting * state[0, row] - to_swing * state[1, row]
            own[scores + row] = state[0, row] = state[0, row] + left
            state[1, row] += left
            seen = slots[slot, BASES + row] if row < size else own[_SEEN] - steps
            smoothed = (
                seen
                - own[_WORK + row]
                + own[_TO_LASTING] * state[0, row]
                + own[_TO_SWING] * state[1, row]
            )
            found += smoothed * (-means[row] if row < size else 1.0)
            luck += own[_CLUMPS] * left * (-means[row] if row < size else 1.0)
            state[1, row] *= own[_KEPT]
        own[_FOUND], own[_LUCK] = found + luck, luck
        by_lasting = lasting * to_lasting + shared * to_swing
        by_swing = shared * to_lasting + swing * to_swing
        both = gain + to_lasting * by_lasting + to_swing * by_swing
        own[_INFORMATION] = lasting = lasting - 2 * by_lasting + both
        shared = own[_KEPT] * (shared - by_lasting - by_swing + both)
        swing = own[_KEPT] ** 2 * (swing - 2 * by_swing + both)
        steps -= slots[slot, STEP_MEAN]


@kernel
def _weigh_jumps(
    slots: Floats, change: Floats, work: Floats, covariance: Floats, means: Floats
) -> tuple[float, int]:
    """Find the odds and the height of one more jump at each slot. Return their sum and the best."""
    size, odds, likeliest = means.size, 0.0, 0
    scores = _WORK + size + 1
    work[0, _ODDS] = work[len(slots) - 1, _ODDS] = 0.0
    for slot in range(1, len(slots) - 1):
        score, information = work[slot, scores + size], work[slot, _INFORMATION]
        for row in range(size):
            score -= work[slot, scores + row] * means[row]
            for column in range(size):
                information -= (
                    work[slot, scores + row] * covariance[row, column] * work[slot, scores + column]
                )
        information = max(information, 0.0)
        usual, large = (
            _evidence(score, information, _USUAL_JUMP),
            _evidence(score, information, _LARGE_JUMP),
        )
        of_large = 1 / (1 + (1 / _LARGE_CHANCE - 1) * math.exp(min(usual - large, 50.0)))
        evidence = large + math.log(_LARGE_CHANCE / of_large)
        # Squeezed beyond any doubt, so that the odds keep their order and stay finite.
        evidence = min(evidence, 100 + math.log1p(max(evidence - 100, 0.0)))
        work[slot, _ODDS] = change[JUMPS] * slots[slot, SHARE] * math.exp(evidence)
        shrinks = (
            (1 - of_large) / (information + 1 / _USUAL_JUMP),
            of_large / (information + 1 / _LARGE_JUMP),
        )
        slots[slot, STEP_MEAN] = score * (shrinks[0] + shrinks[1])
        odds += work[slot, _ODDS]
        if work[slot, _ODDS] > work[likeliest, _ODDS]:
            likeliest = slot
    return odds, likeliest
