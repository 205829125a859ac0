"""How long clicks take: a distribution with no fixed shape, on a log scale of ages.

Observed: for each late click, an interval that holds its delay; and for each bin of ages, the
clicks expected in all from the impressions that have lived through it. The clicks with a delay in
a bin are Poisson, with that exposure times the bin's share. Turnbull's EM finds the shares of most
likelihood. A few clicks' exposure is added to each bin, so that ages hardly seen get no share.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from isocal.calibration.record import Floats, Integers, Record, read_floats, read_sparse, sparse
from isocal.calibration.timing.clock import TICK
from isocal_solvers._jit import kernel

PER_OCTAVE = 3
# The bins' edges, in seconds. The first bin is for clicks that came at the age of 0.
EDGES = np.concatenate([[-TICK / 2, 0.0], 2.0 ** (np.arange(25 * PER_OCTAVE + 1) / PER_OCTAVE)])
AGES = EDGES.size - 1
_MIDDLES = (EDGES[:-1] + EDGES[1:]) / 2
_WIDTHS = np.diff(EDGES)
_PRIOR_EXPOSURE = 3.0
# A bin counts as having at least this share of the exposure of the one before. Otherwise one click
# at an age that impressions have only just reached would pass for a long tail.
_LEAST_EXPOSED = 0.2
# Old evidence fades once there are both enough new clicks and enough new time.
_MEMORY_CLICKS, _MEMORY_SECONDS = 2000.0, 1200.0
# EM resumes at each flush from where it was, so a fixed number of rounds keeps up with the data.
_ROUNDS = 40
# An octave of ages with this share of the clicks may lie before the peak, so the next is taken to
# have more: up to so many times.
_LARGE_OCTAVE, _STEEPEST = 0.15, 4.0
_LUMP = 0.4  # No smooth delay puts this share of its clicks in one bin.


def lived_through(youngest: Floats, oldest: Floats) -> Floats:
    """For groups whose ages are even from `youngest` to `oldest`: the share of each bin passed."""
    shares = np.empty((youngest.size, AGES))
    _lived_through(youngest, oldest, EDGES, shares)
    return shares


@dataclass(eq=False)
class Delay:
    """The evidence on delays, and the shares fitted to it.

    Attributes:
        clicks: By the first and the last bin that their delay may be in.
        exposure: By bin.
        shares: By bin. They sum to 1, or are all 0 while nothing is known.
    """

    clicks: Floats = field(default_factory=lambda: np.zeros((AGES, AGES)))
    exposure: Floats = field(default_factory=lambda: np.zeros(AGES))
    shares: Floats = field(default_factory=lambda: np.zeros(AGES))

    @cached_property
    def is_known(self) -> bool:
        return bool(self.shares.any())

    def come_by(self, ages: Floats) -> Floats:
        """Return the share of late clicks that has come at each age."""
        if not self.is_known:
            return (ages >= 0).astype(np.float64)
        return np.asarray(np.interp(ages, EDGES, np.append(0, np.cumsum(self.shares))))

    def come_within(self, youngest: Floats, oldest: Floats) -> Floats:
        """Return the mean of `come_by` over each range of ages."""
        lived = lived_through(youngest, oldest)
        return np.minimum(lived @ self.shares, 1) if self.is_known else lived[:, 0]

    def blur(self, lived: Floats) -> Floats:
        """Bound the error in the share come, for groups that have `lived` partway through bins.

        A bin's clicks are taken to be spread over it. The more it has, the likelier that they all
        have one delay, as when a pipeline holds each click for a set time.
        """
        lumps = self.shares * np.minimum(self.shares / _LUMP, 1)
        return np.asarray(2 * np.sqrt((lived * (1 - lived)).clip(0)) @ lumps)

    def quantile(self, share: float) -> float:
        if not self.is_known or share <= 0:
            return 0.0
        return max(float(np.interp(share, np.append(0, np.cumsum(self.shares)), EDGES)), 0.0)

    @property
    def _ages_seen(self) -> int:
        return int(np.flatnonzero(self.exposure > _PRIOR_EXPOSURE).max(initial=-1)) + 1

    @property
    def oldest_age(self) -> float:
        return float(EDGES[self._ages_seen])

    def unseen_tail(self, longest: float) -> float:
        """Bound the clicks that come later than any impression's age so far, over those seen.

        The last octave of ages is carried on, growing or shrinking as it did from the one before.
        """
        if not self.is_known or not (end := self._ages_seen):
            return math.inf
        octaves = math.log2(max(longest, 1) / max(EDGES[end], 1))
        start = max(end - PER_OCTAVE, 0)
        click = 1 / self.exposure[start:end].max()
        last, before = (self.shares[max(at - PER_OCTAVE, 0) : at].sum() for at in (end, start))
        # Chance may have made the last too small, and the one before too large.
        last += 2 * math.sqrt(last * click) + 2 * click
        growth = last / max(before - 2 * math.sqrt(before * click), 1e-9)
        growth = min(max(growth, last / _LARGE_OCTAVE), _STEEPEST if last > _LARGE_OCTAVE else 1)
        steps = np.arange(1, math.ceil(max(octaves, 0)) + 1)
        return float(last * (growth**steps @ np.minimum(octaves + 1 - steps, 1)))

    def learned(
        self, least: Floats, most: Floats, clicks: Floats, exposure: Floats, seconds: float
    ) -> "Delay":
        """Add clicks whose delays are from `least` to `most`, and `seconds` of new exposure."""
        first, last = _bins_between(least, most)
        keep = math.exp(-min(clicks.sum() / _MEMORY_CLICKS, seconds / _MEMORY_SECONDS))
        counts = keep * self.clicks * (self.clicks > 1e-3)
        np.add.at(counts, (first, last), clicks)
        exposure = keep * self.exposure + exposure

        first, last = np.nonzero(counts)
        # EM never revives a share of 0, so every bin starts with a little.
        shares = self.shares + 1e-3 * _WIDTHS / np.maximum(EDGES[1:], 1) + 1e-6
        padded = np.maximum(exposure, _LEAST_EXPOSED * np.append(0, exposure[:-1]))
        _maximize(first.copy(), last.copy(), counts[first, last], padded + _PRIOR_EXPOSURE, shares)
        total = shares.sum()
        if not 0 < total < math.inf:
            return self
        return Delay(counts, exposure * total, shares / total)

    def by_age(
        self, least: Floats, most: Floats, clicks: Floats, groups: Integers, count: int
    ) -> Floats:
        """Share clicks among the ages that they may have, and sum them for `count` groups."""
        first, last = _bins_between(least, most)
        shares = self.shares + 1e-6
        below = np.append(0, np.cumsum(shares))
        owed, steps = clicks / (below[last + 1] - below[first]), np.zeros((count, AGES + 1))
        np.add.at(steps, (groups, first), owed)
        np.subtract.at(steps, (groups, last + 1), owed)
        by_age = np.cumsum(steps, axis=1)[:, :-1] * shares
        return np.asarray(by_age * (by_age > 1e-4 * clicks.max(initial=0)))

    def to_record(self) -> Record:
        return {"exposure": self.exposure, "shares": self.shares, **sparse(self.clicks)}

    @classmethod
    def from_record(cls, record: Record) -> Self:
        exposure, shares = (read_floats(record, name, AGES) for name in ("exposure", "shares"))
        return cls(read_sparse(record, AGES, AGES), exposure, shares)


def _bins_between(least: Floats, most: Floats) -> tuple[Integers, Integers]:
    """Round intervals to the nearest edges. One too short for that is in the bin of its middle."""
    first = np.where(least < 0, 0, np.searchsorted(_MIDDLES, least))
    last = np.searchsorted(_MIDDLES, most) - 1
    middle = np.searchsorted(EDGES, np.maximum(least + most, 0) / 2) - 1
    is_short = first > last
    first, last = np.where(is_short, middle, first), np.where(is_short, middle, last)
    return first.clip(0, AGES - 1), last.clip(0, AGES - 1)


@kernel
def _maximize(
    first: Integers, last: Integers, clicks: Floats, exposure: Floats, shares: Floats
) -> None:
    below, demand = np.zeros(AGES + 1), np.zeros(AGES + 1)
    for _ in range(_ROUNDS):
        for age in range(AGES):
            below[age + 1] = below[age] + shares[age]
            demand[age] = 0
        for group in range(clicks.size):
            # Each bin of the interval is owed clicks in proportion to its share.
            owed = clicks[group] / max(below[last[group] + 1] - below[first[group]], 1e-9)
            demand[first[group]] += owed
            demand[last[group] + 1] -= owed
        running = 0.0
        for age in range(AGES):
            running += demand[age]
            shares[age] *= max(running, 0.0) / exposure[age]
            if shares[age] < 1e-12:
                shares[age] = 0


@kernel
def _lived_through(youngest: Floats, oldest: Floats, edges: Floats, shares: Floats) -> None:
    for group in range(youngest.size):
        young, old = youngest[group], oldest[group]
        for age in range(AGES):
            low, high = edges[age], edges[age + 1]
            if young >= high or old <= low:
                shares[group, age] = young >= high
            elif old <= young:
                shares[group, age] = (young - low) / (high - low)
            else:
                start, end = max(young, low), min(old, high)
                inside = (end - start) * ((start + end) / 2 - low) / (high - low)
                shares[group, age] = (inside + old - end) / (old - young)
