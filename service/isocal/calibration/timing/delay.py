"""How long late clicks take: a distribution with no fixed shape, on a log scale of ages.

Observed: for each late click, an interval that holds its delay, and how long its impression has
been watched. Among the clicks that have come by some age, from impressions watched that long, the
share that came in the last bin needs no click rate (Lynden-Bell's estimator; an actuary's chain
ladder). Turnbull's EM shares out the intervals. The prior is a log-normal that is fitted to the
same clicks, and it alone speaks for the ages that no impression has reached.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from isocal.calibration.methods.posterior import posterior_shares
from isocal.calibration.record import Floats
from isocal.calibration.scales import sigmoid
from isocal.calibration.sums.cells import sum_by
from isocal_solvers._jit import kernel

PER_OCTAVE = 3
AGES = 28 * PER_OCTAVE  # Bins. The first is of ages under a second, and the last ends at 7 years.
_EDGES = np.arange(AGES + 1.0)
_PRIOR_CLICKS = 3.0  # What the log-normal is worth in each bin.
_MEMORY_CLICKS = (
    1500.0  # A bin heeds the newest impressions that have passed it, for so many clicks.
)
_TRUSTED_CLICKS = 150.0  # No real delay is log-normal, so more than this sharpen it no further.
_ROUNDS = 12  # Of EM, which resumes from where it was.
_TINY = 1e-12

SPREADS = (0.25, 0.6, 1.0, 1.5, 2.2, 3.2)  # Of the log-normals, in logs.
_EARLY = 0.5  # The share of clicks whose ages the log-normal need not fit: it is for the tail.
_BEYOND = PER_OCTAVE  # Bins.
_INSTANT_CHANCE = 0.1  # That clicks come within a second, as they seem to if timestamps are coarse.


def _log_normals(medians: Floats, spreads: Floats) -> Floats:
    """Return a row for each. A cubic logistic stands in for the normal, with a faint wider tail."""
    scores = (_EDGES - medians[:, None]) / (spreads[:, None] * PER_OCTAVE / math.log(2))
    come = 0.999 * sigmoid(1.6 * scores + 0.07 * scores**3) + 0.001 * sigmoid(1.6 * scores / 3)
    come[:, 0], come[:, -1] = 0, 1
    return come


_MEDIANS, _SPREADS = (own.ravel() for own in np.meshgrid(np.arange(0.0, AGES - 6), SPREADS))
_FAMILY = _log_normals(np.append(-9, _MEDIANS), np.append(SPREADS[0], _SPREADS))
_LOG_CHANCES = np.log(np.append(_INSTANT_CHANCE, np.full(_MEDIANS.size, 1 / _MEDIANS.size)))
_LOG_SHARES = np.log(np.maximum(np.diff(_FAMILY), _TINY * _FAMILY[:, 1:]))
_LOG_COME = np.log(_FAMILY[:, 1:])


class Expected(NamedTuple):
    """The late clicks that impressions should bring in the end, and the spread of the log of that.

    They are by the bin of the age to which the impressions have been watched.
    """

    clicks: Floats
    spread: float


def place_of(ages: Floats) -> Floats:
    """Put ages on the scale of the bins: bin j runs from j to j + 1."""
    return np.asarray(
        np.minimum(1 + PER_OCTAVE * np.log2(np.maximum(ages, 1)), AGES - 1) * (ages >= 1)
    )


def age_at(place: float) -> float:
    return float(2 ** ((place - 1) / PER_OCTAVE)) if place > 1 else 0.0


@dataclass(frozen=True, eq=False)
class Delay:
    """The share of late clicks that has come by each edge of the bins."""

    come: Floats

    @classmethod
    def unknown(cls) -> Self:
        return cls(_EDGES / AGES)

    @classmethod
    def log_normal(cls, median: float, spread: float) -> Self:
        return cls(_log_normals(np.array([median]), np.array([spread]))[0])

    @cached_property
    def shares(self) -> Floats:
        return np.diff(self.come)

    def come_by(self, ages: Floats, stretches: Floats, window: float | None) -> Floats:
        """Return the share that has come at each age, if delays are so many bins longer."""
        come = self.at(np.maximum(place_of(ages), 1) - stretches) * (ages >= 0)
        if window is not None:
            come /= np.maximum(self.at(place_of(np.array(window)) - stretches), 1e-200)
        return np.asarray(np.minimum(come, 1))

    def at(self, places: Floats) -> Floats:
        return np.asarray(np.interp(places, _EDGES, self.come))

    def mixed(self, stretches: Floats, shares: Floats, window: float | None) -> "Delay":
        """Return the delay of traffic that has these shares of these stretches."""
        ages = np.array([age_at(edge) for edge in _EDGES.tolist()])
        come = shares @ self.come_by(ages, stretches[:, None], window) / shares.sum()
        return Delay(np.append(0, come[1:]))

    def quantile(self, share: float) -> float:
        return age_at(float(np.interp(share, self.come, _EDGES))) if share > 0 else 0.0

    def refitted(
        self, clicks: Floats, places: Floats, expected: Expected | None, window: float | None
    ) -> "Delay":
        """Fit the delay anew.

        Args:
            clicks: The weight of each late click.
            places: Three rows: the least and the most of its delay, and the age it was watched to.
        """
        delay = self
        if np.array_equal(self.come, Delay.unknown().come):
            # Where intervals say little, EM stays where it starts, so start from the counts alone.
            by_watched = np.diag(sum_by(places[2].astype(np.int64), [clicks], AGES)[0])
            delay = Delay(_prior(by_watched, expected, window, is_timed=False))
        for _ in range(_ROUNDS):
            counts = np.zeros((AGES, AGES))
            _share_out(clicks, places, delay.shares + _TINY * delay.come[1:] + 1e-200, counts)
            prior = _prior(counts, expected, window)
            come = np.ones(AGES + 1)
            _chain_ladder(counts, 1 - prior[:-1] / prior[1:], come)
            delay, last = Delay(come), delay
            if np.abs(come - last.come).max() < 0.01:
                break
        return delay


def _prior(
    counts: Floats, expected: Expected | None, window: float | None, *, is_timed: bool = True
) -> Floats:
    """Average the log-normals. `counts` has clicks by the age watched to, and by their delay."""
    total = counts.sum()
    early = int(np.searchsorted(np.cumsum(counts.sum(axis=0)), _EARLY * total).clip(0, AGES - 1))
    by_delay, by_watched = counts[early:].sum(axis=0), counts[early:].sum(axis=1)
    timing = _LOG_SHARES[:, early + 1 :] @ by_delay[early + 1 :] - _LOG_COME[:, early:] @ by_watched
    timing += _LOG_COME[:, early] * by_delay[: early + 1].sum()
    within = _FAMILY[:, -1 if window is None else int(place_of(np.array(window))) + 1]
    # Most clicks come within the window or, with none, within a few times the age of the model.
    oldest = np.flatnonzero(np.append(1, counts.sum(axis=1)))[-1] + _BEYOND
    likely = _FAMILY[:, min(oldest, AGES)] ** 4 if window is None else within
    log_weights = (
        _LOG_CHANCES
        + np.log(likely)
        + is_timed * timing * min(1, _TRUSTED_CLICKS / (total + _TINY))
    )
    if expected is not None:
        # A long delay and a low rate look alike at first, so the rate's prior has its say.
        surprise = np.log((total + 0.5) / (_FAMILY[:, 1:] @ expected.clicks / within + 0.5))
        log_weights -= surprise**2 / (2 * (expected.spread**2 + 1 / (total + 0.5)))
        # And young impressions have fewer clicks than old ones, as far as the rate holds still.
        watched = counts.sum(axis=1) * (expected.clicks > 0)
        profile = _LOG_COME @ watched - watched.sum() * np.log(
            _FAMILY[:, 1:] @ expected.clicks + 1e-200
        )
        log_weights += profile * min(1, _TRUSTED_CLICKS / (total + _TINY))
    if not is_timed:
        return np.asarray(_FAMILY[log_weights.argmax()])
    return np.append(0, np.exp(posterior_shares(log_weights)[0] @ _LOG_COME))


@kernel
def _share_out(clicks: Floats, places: Floats, shares: Floats, counts: Floats) -> None:
    """Add each click to the bins that its interval overlaps, in proportion to their shares."""
    for row in range(clicks.size):
        low = min(max(places[0, row], 0.0), AGES - 1.0)
        high = min(max(places[1, row], low + 1e-6), AGES - 1e-9)
        watched = min(max(int(places[2, row]), int(high)), AGES - 1)
        total = 0.0
        for age in range(int(low), int(high) + 1):
            total += shares[age] * (min(high, age + 1) - max(low, age))
        for age in range(int(low), int(high) + 1):
            own = shares[age] * (min(high, age + 1) - max(low, age))
            counts[watched, age] += clicks[row] * own / total


@kernel
def _chain_ladder(counts: Floats, prior: Floats, come: Floats) -> None:
    """Fill `come` from the oldest age back. `prior` is each bin's share of all until its end."""
    by_then = np.zeros((AGES, AGES))
    for watched in range(AGES):
        total = 0.0
        for age in range(AGES):
            total += counts[watched, age]
            by_then[watched, age] = total
    for age in range(AGES - 1, -1, -1):
        last, earlier = _PRIOR_CLICKS * prior[age], _PRIOR_CLICKS
        for watched in range(age + 1, AGES):
            kept = math.exp(-(earlier - _PRIOR_CLICKS) / _MEMORY_CLICKS)
            kept = min(kept, _MEMORY_CLICKS / (by_then[watched, age] + _TINY))
            last += kept * counts[watched, age]
            earlier += kept * by_then[watched, age]
        come[age] = come[age + 1] * (1 - last / earlier)
