"""One term as a block of the objective: its rows' sums by slot, and a step toward its optimum."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from isocal.calibration.record import Floats, Integers
from isocal.calibration.sums.periods import DAY
from isocal.calibration.terms import path
from isocal.calibration.terms.path import (
    BASES,
    CURVATURE,
    MEAN,
    PATH,
    RATE,
    SIZE,
    SLOPE,
    SPAN,
    TIME,
)
from isocal.calibration.terms.priors import Priors
from isocal_solvers._jit import kernel

_SAMPLE = 2000  # The values with most information stand for all in learning the spreads,
_SAMPLE_SLOTS = 1000  # and those of them that have this many slots in learning how they change.
_MANY_CLICKS = 10.0
_KNOT_STEPS, _LONG_AGO = 32, 1e13  # A path's sketch is only a start, so it may be rough.
_PANEL, _SHARED = 9, 0.1  # Values, and log-odds.
# What left the table: for each basis the curvature of a parabola, then its slope at 0; and a time.
MEMORY_TIME = -1


@dataclass(frozen=True, eq=False)
class Timeline:
    """The periods.

    Attributes:
        times: Each one's mean time.
        progress: The share of all history that lies before it.
        history: The seconds that the data span.
        now, horizon: The forecast is for so many seconds from now.
    """

    times: Floats
    progress: Floats
    history: float
    now: float
    horizon: float

    @property
    def has_cycle(self) -> bool:
        """A cycle is not known to be one until it has come round, nor of use if served seldom."""
        return self.history > 1.25 * DAY and 0 < self.horizon <= DAY / 4


@dataclass(frozen=True, eq=False)
class Evidence:
    """Rows of the objective, with the log-odds that all the terms now give them.

    Attributes:
        trials, clicks: Weighted as the objective says.
        sizes: A row's say in the time of its slot.
        spans: The seconds over which a row is spread.
        places: Each row's row of `bases`.
    """

    trials: Floats
    clicks: Floats
    log_odds: Floats
    sizes: Floats
    times: Floats
    spans: Floats
    periods: Integers
    places: Integers
    bases: Floats
    timeline: Timeline

    @cached_property
    def order(self) -> Integers:
        return np.argsort(self.periods.astype(np.int16), kind="stable")


class Block:
    """The coefficients and the path of each of a term's values.

    Attributes:
        coefficients, results, slots, firsts: As in `path.solve`.
        slot_of: Each row's slot, or -1 if the term leaves it alone.
    """

    def __init__(
        self,
        rows: Evidence,
        values: Integers,
        start: Floats,
        priors: Priors,
        least: float,
        memory: Floats | None = None,
        knots: Floats | None = None,
    ) -> None:
        """Begin at each value's `start` and on the `knots`, and add that to the rows' log-odds.

        A value's periods are joined into slots that expect at `least` so many clicks.
        """
        memory = np.zeros((len(start), 1)) if memory is None else memory
        self.rows, self.values, self.priors, self._memory = rows, values, priors, memory
        count, size = start.shape
        self.coefficients, self.results = (
            np.zeros((count, 4, size)),
            np.zeros((count, path.RESULTS)),
        )
        self.coefficients[:, MEAN] = start
        self.coefficients[:, path.VARIANCE] = 1
        self._bases = np.ascontiguousarray(rows.bases[:, :size])
        self._within = np.zeros((count, size, size + 1))
        self._lay_out(least)
        if knots is not None and knots.size:
            knots = np.ascontiguousarray(knots - np.array([[0], [rows.timeline.now], [0]]))
            _follow_knots(self.firsts, knots, self.slots)
        self.add_to(rows.log_odds, self.slots[:, PATH], start)

    def _lay_out(self, least: float) -> None:
        rows, line, count = self.rows, self.rows.timeline, len(self.results)
        remembered = np.searchsorted(line.times, self._memory[:, MEMORY_TIME])
        self._memory_slots = np.where(self._memory[:, 0] > 0, remembered, -1)
        self.slot_of, self.firsts = np.full(self.values.size, -1), np.zeros(count + 1, np.int64)
        placed = (self._memory_slots, self.slot_of, self.firsts)
        _find_slots(rows.order, self.values, rows.periods, rows.sizes, least, *placed)
        self.slots = slots = np.zeros((self.firsts[-1], BASES + self._bases.shape[1]))
        _time_slots(self.slot_of, rows.sizes, rows.times - line.now, rows.spans, slots)
        kept = self._memory_slots >= 0
        slots[self._memory_slots[kept], TIME] = self._memory[kept, MEMORY_TIME] - line.now
        slots[self._memory_slots[kept], SPAN] = line.history
        slots[self.lasts, TIME], slots[self.lasts, SPAN] = line.horizon / 2, line.horizon
        progress = np.interp(slots[:, TIME], line.times - line.now, line.progress)
        slots[1:, path.SHARE] = np.maximum(np.diff(progress), 1e-9)

    @property
    def lasts(self) -> Integers:
        return self.firsts[1:] - 1

    @property
    def means(self) -> Floats:
        return self.coefficients[:, MEAN]

    @property
    def information(self) -> Floats:
        return np.add.reduceat(self.slots[:, CURVATURE], self.firsts[:-1])

    @cached_property
    def busiest(self) -> Integers:
        """The values by the clicks that their scores expect. Their own clicks must have no say."""
        sizes = np.bincount(self.values + 1, self.rows.sizes, len(self.results) + 1)[1:]
        return np.argsort(
            -sizes - self._memory[:, 0] * (self._memory[:, 0] > _MANY_CLICKS), kind="stable"
        )

    @property
    def usual_levels(self) -> Floats:
        """Each value's level over all of its history."""
        paths = self.slots[:, PATH] - self.slots[:, path.LUCK]
        paths = np.add.reduceat(self.slots[:, CURVATURE] * paths, self.firsts[:-1])
        return np.asarray(self.means[:, 0] + paths / (self.information + 1e-100))

    @property
    def next_levels(self) -> Floats:
        return np.asarray(self.means[:, 0] + self.slots[self.lasts, PATH])

    @cached_property
    def owners(self) -> Integers:
        """Each slot's value."""
        return np.repeat(np.arange(len(self.results)), np.diff(self.firsts))

    @property
    def departures(self) -> Floats:
        """How far each slot's level is from its value's usual one, but for its luck."""
        return np.asarray(
            self.slots[:, PATH]
            - self.slots[:, path.LUCK]
            + (self.means[:, 0] - self.usual_levels)[self.owners]
        )

    def knots(self) -> Floats:
        """Sketch the paths about their usual levels, as rows of value, time and height."""
        owners = self.owners
        heights = np.rint(self.departures * _KNOT_STEPS) / _KNOT_STEPS
        is_kept = np.diff(heights, prepend=0) != 0
        is_kept[self.firsts[:-1]] = heights[self.firsts[:-1]] != 0
        is_kept[self.lasts] = False
        times = self.slots[:, TIME]
        times = np.where(
            np.diff(owners, prepend=-1) == 0, (times + np.roll(times, 1)) / 2, -_LONG_AGO
        )
        return np.array([owners, np.rint(times + self.rows.timeline.now), heights])[:, is_kept]

    def shed_shared_path(self) -> bool:
        """Take off the paths what most of the busiest values share, if there is any.

        It belongs to the drift, but steps alone would hand it over slowly or, past jumps, never.
        """
        busiest, line = self.busiest[:_PANEL], self.rows.timeline
        if busiest.size < 2 or np.abs(self.slots[:, PATH]).max() < _SHARED:
            return False
        own = [
            self.slots[first:last]
            for first, last in zip(self.firsts[busiest], self.lasts[busiest], strict=True)
        ]
        times = line.times - line.now
        steps = np.diff(
            [np.interp(times, slots[:, TIME], slots[:, PATH]) for slots in own], prepend=0
        )
        shared = np.cumsum(np.median(steps, axis=0))
        if np.abs(shared).max() < _SHARED:
            return False
        moved = -np.interp(self.slots[:, TIME], times, shared)
        self.slots[:, PATH] += moved
        self.add_to(self.rows.log_odds, moved, 0 * self.means)
        return True

    def add_to(self, log_odds: Floats, paths: Floats, means: Floats) -> None:
        own = np.ascontiguousarray(paths), np.ascontiguousarray(means)
        _add(self.values, self.slot_of, self.rows.places, self._bases, *own, log_odds)

    def effects(self) -> Floats:
        effects = np.zeros(self.values.size)
        self.add_to(effects, self.slots[:, PATH], self.means)
        return effects

    def step(self, *, learns_change: bool = False) -> float:
        """Move to the optimum, given the other terms. Return the nats that this gained, roughly."""
        self.gather()
        if learns_change:
            self._learn_change()
        paths, means = self.slots[:, PATH].copy(), self.means.copy()
        self._solve(np.arange(len(means)), self.priors.change, moves=True)
        moved = self.means - means
        self.add_to(self.rows.log_odds, self.slots[:, PATH] - paths, moved)
        gain = self.slots[:, CURVATURE] @ self.slots[:, path.MOVED] ** 2
        return float(gain + np.einsum("vk,vkl,vl->", moved, self._within[:, :, :-1], moved)) / 2

    def gather(self) -> None:
        """Sum the likelihood's slopes and curvatures, where the rows now are."""
        rows, size, memory = self.rows, self._bases.shape[1], self._memory
        seen = (rows.trials, rows.clicks, rows.log_odds)
        _gather(
            self.values, self.slot_of, rows.places, self._bases, *seen, self.slots, self._within
        )
        _split(self.firsts, self.coefficients, self.slots, self._within)
        if (kept := np.flatnonzero(self._memory_slots >= 0)).size:
            own, others = self._memory_slots[kept], np.arange(1, size)
            level = self.means[kept, 0] + self.slots[own, PATH]
            self.slots[own, CURVATURE] = memory[kept, 0]
            self.slots[own, SLOPE] = memory[kept, size] - memory[kept, 0] * level
            self.slots[own, RATE] = -1
            self._within[:, others, others] += memory[:, others]
            self._within[:, others, -1] += memory[:, size + others]

    def _solve(self, chosen: Integers, change: Floats, *, moves: bool) -> None:
        found = self.coefficients, self.results
        path.solve(
            self.firsts, chosen, self.slots, self._within, change, self._mixtures, moves, *found
        )

    @cached_property
    def _mixtures(self) -> Floats:
        return self.priors.by_basis(self._bases.shape[1])

    def _learn_change(self) -> None:
        busiest = self.busiest
        busiest = busiest[
            : max(1, np.searchsorted(np.diff(self.firsts)[busiest].cumsum(), _SAMPLE_SLOTS))
        ]

        def evidence_of(change: Floats) -> float:
            self._solve(busiest, change, moves=False)
            return float(self.results[busiest, path.EVIDENCE].sum())

        self.priors = self.priors.with_change(
            evidence_of, self.rows.timeline.history, of_clumps=len(self.results) == 1
        )

    def learn_spreads(self) -> None:
        information, sample = self.information, self.busiest[:_SAMPLE]
        evidence = np.empty((self._bases.shape[1], sample.size, path.SPREADS.size))
        scales = self._mixtures[:, 0].copy()
        path.weigh_spreads(self.coefficients[sample], self.results[sample], scales, evidence)
        # A value that makes up the field is bound to be like its mean, which is no evidence.
        evidence *= 1 - information[sample, None] / (information.sum() + 1e-100)
        self.priors = self.priors.with_spreads(evidence)
        del self._mixtures

    def remembered(self) -> Floats:
        """Return the parabolas that stand for the memory and the rows, where the rows now are."""
        self.gather()
        size, slots, means = self._bases.shape[1], self.slots, self.means
        owners = self.owners
        memory, others = np.zeros((len(means), 2 * size + 1)), np.arange(1, size)
        for basis in others:
            across = slots[:, BASES + basis]
            curvature = self._within[:, basis, basis] + np.bincount(
                owners, slots[:, CURVATURE] * across**2
            )
            slope = self._within[:, basis, -1] - (self._within[:, basis, :-1] * means).sum(axis=1)
            slope += np.bincount(owners, slots[:, SLOPE] * across)
            memory[:, basis], memory[:, size + basis] = (
                curvature,
                slope + curvature * means[:, basis],
            )
        _remember_levels(self.firsts, slots, means[:, 0].copy(), self.priors.change, memory)
        memory[:, MEMORY_TIME] += self.rows.timeline.now
        return memory


def warm_up() -> None:
    """Run the kernels that only a long history needs."""
    firsts, slots = np.array([0, 1]), np.zeros((1, BASES + 1))
    _follow_knots(firsts, np.zeros((3, 2)), slots)
    _remember_levels(firsts, slots, np.zeros(1), Priors.initial().change, np.zeros((1, 3)))


@kernel
def _find_slots(
    order: Integers,
    values: Integers,
    periods: Integers,
    sizes: Floats,
    least: float,
    memory_slots: Integers,
    slot_of: Integers,
    firsts: Integers,
) -> None:
    """Give each value a slot for each run of periods, one for its memory, and one to forecast.

    `memory_slots` comes with the period before which each memory belongs, or -1.
    """
    count = memory_slots.size
    used, last = np.zeros(count, dtype=np.int64), np.full(count, -1)
    filled, waiting = np.full(count, math.inf), memory_slots.copy()
    for row in order:
        value = values[row]
        if value < 0:
            continue
        if periods[row] != last[value]:
            last[value] = periods[row]
            if 0 <= waiting[value] <= periods[row]:
                memory_slots[value], waiting[value], filled[value] = used[value], -1, math.inf
                used[value] += 1
            if filled[value] >= least:
                used[value], filled[value] = used[value] + 1, 0.0
        filled[value] += sizes[row]
        slot_of[row] = used[value] - 1
    for value in range(count):
        if waiting[value] >= 0:
            memory_slots[value] = used[value]
            used[value] += 1
        firsts[value + 1] = firsts[value] + used[value] + 1
        if memory_slots[value] >= 0:
            memory_slots[value] += firsts[value]
    for row in range(values.size):
        if values[row] >= 0:
            slot_of[row] += firsts[values[row]]


@kernel
def _follow_knots(firsts: Integers, knots: Floats, slots: Floats) -> None:
    knot = 0
    for value in range(firsts.size - 1):
        height = 0.0
        for slot in range(firsts[value], firsts[value + 1]):
            while knot < knots.shape[1] and (
                knots[0, knot] < value
                or (knots[0, knot] == value and knots[1, knot] <= slots[slot, TIME])
            ):
                height = knots[2, knot] if knots[0, knot] == value else 0.0
                knot += 1
            slots[slot, PATH] = height


@kernel
def _time_slots(
    slot_of: Integers, sizes: Floats, times: Floats, spans: Floats, slots: Floats
) -> None:
    totals = np.full(len(slots), 1e-300)
    for row in range(slot_of.size):
        slot = slot_of[row]
        if slot >= 0:
            size = sizes[row] + 1e-12
            totals[slot] += size
            slots[slot, SIZE] += sizes[row]
            slots[slot, TIME] += size * times[row]
            slots[slot, SPAN] += size * (12 * times[row] ** 2 + spans[row] ** 2)
    for slot in range(len(slots)):
        slots[slot, TIME] = time = slots[slot, TIME] / totals[slot]
        slots[slot, SPAN] = math.sqrt(max(slots[slot, SPAN] / totals[slot] - 12 * time**2, 0.0))


@kernel
def _gather(
    values: Integers,
    slot_of: Integers,
    places: Integers,
    bases: Floats,
    trials: Floats,
    clicks: Floats,
    log_odds: Floats,
    slots: Floats,
    within: Floats,
) -> None:
    """The likelihood is here: a binomial's slope and curvature in the log-odds, for each row."""
    size = bases.shape[1]
    within[:] = 0
    slots[:, SLOPE:PATH] = 0
    slots[:, BASES:] = 0
    for row in range(values.size):
        value, slot, place = values[row], slot_of[row], places[row]
        if value < 0:
            continue
        rate = 1 / (1 + math.exp(-log_odds[row]))
        slope, expected = clicks[row] - trials[row] * rate, max(trials[row], 0.0) * rate
        curvature = expected * (1 - rate)
        lead = bases[place, 0]
        slots[slot, SLOPE] += slope * lead
        slots[slot, RATE] += expected if lead == 1 else -math.inf
        slots[slot, BASES] += curvature * lead**2
        for basis in range(1, size):
            own = bases[place, basis]
            if own != 0:  # As the cycle's are, unless there can be one.
                slots[slot, BASES + basis] += curvature * own * lead
                within[value, basis, size] += slope * own
                for other in range(1, basis + 1):
                    within[value, other, basis] += curvature * own * bases[place, other]


@kernel
def _split(firsts: Integers, coefficients: Floats, slots: Floats, within: Floats) -> None:
    """Take from each value's sums what its slots account for, and turn theirs into means."""
    size = within.shape[1]
    for value in range(len(within)):
        own = within[value]
        own[0, size] = 0.0
        for slot in range(firsts[value], firsts[value + 1]):
            sums = slots[slot]
            sums[CURVATURE] = curvature = sums[BASES]
            if sums[RATE] < 0:
                sums[RATE] = -1.0
            else:
                sums[RATE] = (
                    min(max(1 - curvature / (sums[RATE] + 1e-300), 1e-9), 1 - 1e-9)
                    if curvature
                    else 1e-9
                )
            for basis in range(size):
                sums[BASES + basis] = (
                    sums[BASES + basis] / curvature if curvature > 0 else 1.0 * (basis == 0)
                )
            for basis in range(1, size):
                own[basis, size] -= sums[SLOPE] * sums[BASES + basis]
                for other in range(1, basis + 1):
                    own[other, basis] -= curvature * sums[BASES + basis] * sums[BASES + other]
        for basis in range(1, size):
            for other in range(1, basis):
                own[basis, other] = own[other, basis]
        for basis in range(1, size):
            for other in range(1, size):
                own[basis, size] += own[basis, other] * coefficients[value, MEAN, other]


@kernel
def _add(
    values: Integers,
    slot_of: Integers,
    places: Integers,
    bases: Floats,
    paths: Floats,
    means: Floats,
    log_odds: Floats,
) -> None:
    for row in range(values.size):
        value, place = values[row], places[row]
        if value >= 0:
            effect = paths[slot_of[row]] * bases[place, 0]
            for basis in range(bases.shape[1]):
                effect += means[value, basis] * bases[place, basis]
            log_odds[row] += effect


@kernel
def _remember_levels(
    firsts: Integers, slots: Floats, levels: Floats, change: Floats, memory: Floats
) -> None:
    """Filter each value's lasting level through its slots, with no prior. Swings count as noise."""
    size = memory.shape[1] // 2
    for value in range(levels.size):
        precision = pull = variance = 0.0
        for slot in range(firsts[value], firsts[value + 1] - 1):
            own = slots[slot]
            variance += own[path.STEP_VARIANCE]
            if own[CURVATURE] > 0 or own[SLOPE]:
                kept = 1 / (1 + precision * variance)
                swing = change[path.SWING] / (1 + own[SPAN] / change[path.LIFE] / 2)
                swing += math.log1p(change[path.CLUMPING] / (own[SIZE] + 1e-12))
                heard = 1 / (1 + own[CURVATURE] * swing) if own[RATE] >= 0 else 1.0
                precision = kept * precision + heard * own[CURVATURE]
                pull = kept * pull + heard * (
                    own[SLOPE] + own[CURVATURE] * (levels[value] + own[PATH])
                )
                memory[value, MEMORY_TIME], variance = own[TIME], 0.0
        memory[value, 0], memory[value, size] = max(precision, 1e-3 * abs(pull)), pull
