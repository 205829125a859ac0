"""Drift: the term that all rows share. Its level and its tilt each have a path.

It sees the rows only by place: a period, a part of the day and a bin of scores. The rows of a place
are summed into one binomial with the same slope and curvature, so a fit takes about a millisecond.
"""

import math
from dataclasses import replace

import numpy as np

from isocal.calibration.record import Floats, Integers
from isocal.calibration.scales import logit
from isocal.calibration.sums.cells import sum_by
from isocal.calibration.terms import basis, path
from isocal.calibration.terms.block import Block, Evidence
from isocal.calibration.terms.priors import Priors
from isocal_solvers._jit import kernel

_NEAR_ENOUGH, _CLOSE_ENOUGH, _MOST_STEPS = 3.0, 0.05, 12  # Nats, nats and steps.
_SURE, _LEAST_ERROR = (
    4.0,
    0.05,
)  # A move of so many standard errors, of at least this, is half sure.
_LEVEL_CLICKS, _TILT_CLICKS = 3.0, 20.0  # In a slot.


def _priors() -> Priors:
    """The level and the shape make up for whatever the anchor and the fields leave, so are free."""
    priors = Priors.initial()
    priors.chances[[0, 1, 3]] = np.eye(path.SPREADS.size)[[-1, -2, -4]]
    return priors


_PRIORS = _priors()


class Drift:
    """`places` has a row for each place of `rows`, whose log-odds are kept up to date."""

    def __init__(self, rows: Evidence, places: Evidence, changes: Floats) -> None:
        self._rows, self._places = rows, places
        one = np.zeros(places.times.size, dtype=np.int64)
        self.level = Block(
            places,
            one,
            np.zeros((1, basis.SHAPED)),
            replace(_PRIORS, change=changes[0]),
            _LEVEL_CLICKS,
        )
        # Each period tilts about its own scores, so that its tilt cannot pass for its level.
        sizes, tilts = places.sizes + 1e-100, places.bases[:, basis.TILT]
        totals, moments = sum_by(places.periods, [sizes, sizes * tilts], places.timeline.times.size)
        recent = np.exp((totals - np.cumsum(totals[::-1])[::-1]) / _TILT_CLICKS)
        self._pivot = float(recent @ moments / (recent @ totals))
        tilts = (tilts - moments[places.periods] / totals[places.periods]) * basis.SCALES[
            basis.TILT
        ]
        self.tilt = Block(
            replace(places, bases=tilts[:, None]),
            one,
            np.zeros((1, 1)),
            replace(_PRIORS, change=changes[1]),
            _TILT_CLICKS,
        )

    def step(self, *, learns_change: bool, tolerance: float = 1.0) -> float:
        """Move to the optimum, given the other terms. Return the nats that this gained, roughly."""
        rows, places = self._rows, self._places
        sums = np.zeros((4, places.times.size))
        _sum_by_place(rows.places, rows.trials, rows.clicks, rows.log_odds, sums)
        rates = (sums[2] / sums[3]).clip(1e-300, 1 - 1e-15)
        places.clicks[:], places.trials[:], before = sums[0], sums[1] / rates, logit(rates)
        places.log_odds[:] = before
        total, enough = 0.0, _CLOSE_ENOUGH * tolerance
        for block in (self.level, self.tilt):
            total += _settle(block, _NEAR_ENOUGH if learns_change else enough)
            if learns_change:
                total += block.step(learns_change=True) + _settle(block, enough)
        if np.abs(self.tilt.slots[:, path.PATH]).max() > 0.1:
            total += _settle(self.level, enough)
        rows.log_odds[:] += (places.log_odds - before)[rows.places]
        return total

    @property
    def changes(self) -> Floats:
        return np.array([self.level.priors.change, self.tilt.priors.change])

    def effects(self) -> Floats:
        """Return the drift at each place."""
        return self.level.effects() + self.tilt.effects()

    def passing(self) -> Floats:
        """Return what of the drift at each place comes and goes: the paths and the cycle."""
        level, tilt, passing = self.level, self.tilt, np.zeros(self._places.times.size)
        cycle = np.zeros_like(level.means)
        cycle[:, basis.CYCLE] = level.means[:, basis.CYCLE]
        level.add_to(passing, level.departures, cycle)
        tilt.add_to(passing, tilt.departures, 0 * tilt.means)
        return passing

    def forecast(self, cycle: Floats) -> Floats:
        """Return the level and tilt that `passing` will have: a row that is sure, and the rest."""
        level, tilt = self.level, self.tilt
        moved = np.array([own.next_levels[0] - own.usual_levels[0] for own in (level, tilt)])
        moved[0] += level.means[0, basis.CYCLE] @ cycle
        variances = [
            own.results[0, path.FORECAST_VARIANCE] + _LEAST_ERROR**2 for own in (level, tilt)
        ]
        sure = moved**2 / (moved**2 + _SURE**2 * np.array(variances))
        parts = np.array([sure * moved, (1 - sure) * moved])
        parts[:, 1] *= basis.SCALES[basis.TILT]
        parts[:, 0] -= parts[:, 1] * self._pivot
        return parts

    def variances(self, tilts: Floats) -> Floats:
        """Return that of the forecast at some tilts, beyond a curve's with no drift."""
        level, tilt = (
            max(own.results[0, path.FORECAST_VARIANCE] - 1 / (own.information[0] + 1), 0)
            for own in (self.level, self.tilt)
        )
        return np.asarray(level + tilt * ((tilts - self._pivot) * basis.SCALES[basis.TILT]) ** 2)


def _settle(block: Block, enough: float) -> float:
    total = 0.0
    for _ in range(_MOST_STEPS):
        total += (gain := block.step())
        if gain < enough:
            break
    return total


@kernel
def _sum_by_place(
    places: Integers, trials: Floats, clicks: Floats, log_odds: Floats, sums: Floats
) -> None:
    """Sum the clicks, the clicks expected, and two sums whose ratio is the rate that suits both."""
    for row in range(places.size):
        place, rate = places[row], 1 / (1 + math.exp(-max(log_odds[row], -200.0)))
        size = (abs(trials[row]) + 1e-30) * rate
        sums[0, place] += clicks[row]
        sums[1, place] += trials[row] * rate
        sums[2, place] += size * rate
        sums[3, place] += size
