"""The table as it stands: each row's period and bin, what is due, and whether it counts."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.guard import judge
from isocal.calibration.guard.holds import Rulings
from isocal.calibration.guard.mask import Column, Docket, rule
from isocal.calibration.inputs.categories import NONE
from isocal.calibration.learning.core import Core
from isocal.calibration.record import Flags, Floats, Integers
from isocal.calibration.scales import logit, position, sigmoid
from isocal.calibration.sums.cells import Cells, sum_by
from isocal.calibration.sums.grid import Grid, Resolution, distinct
from isocal.calibration.sums.periods import SHORTEST, period_starts
from isocal.calibration.table.rows import NOWHERE, RETIRED, SHOWN, STRAY
from isocal.calibration.terms.field import SINCE, STRETCH
from isocal.calibration.timing.delay import Delay
from isocal.calibration.timing.maturity import Maturity, Periods
from isocal_solvers._jit import kernel

_BINS, _REAL_BINS = Resolution(64), Resolution(256)  # Real scores' cells crowd near 0.
_HOLE_POWER = 12  # A period counts for a quarter if a tenth of its clicks may be lost.
_SUREST, _STEEPEST = 30.0, 0.5  # Log-odds: the anchor's most, and its most rise within a bin.
_SORTED = 0.9  # Of the variance of the rows' bins, the share that lies between periods.
_SLOWER, _QUICKER = 2, 1  # The guard allows for delays that are off by these stretches.
_FIRST_FLUSHES = 5  # Until after so many, the delay is too unsure to judge by.
_LEAST_DUE = 0.02  # However young its impressions, so much of a period's clicks is no surprise.
# A field is one-sided in a period if clicks have this many times the odds of lacking it.
_ONE_SIDED, _FEW_SHARE, _RUN_CLICKS = 8.0, 0.005, 25.0


class Survey:
    """Call `mature` after a change of the delays, and `guard` to mask rows.

    Attributes:
        starts: Each period's start. None is empty.
        is_placed: Whether a row lies in the past and, if of late clicks, has impressions there.
        claims: What each row's score says of its chance of a click; 1 if it says nothing.
        due: The share of each row's clicks that has had time to come.
        is_held: The guard's mask.
    """

    def __init__(self, config: ModelConfig, core: Core, cells: Cells, *, by_value: bool) -> None:
        """Unless `by_value`, it reads the summary, and leaves the values' holds as they are."""
        self.config, self.core, self.now, self._by_value = config, core, core.clock.time, by_value
        self.rows, self._swept = (
            (core.table.rows, int(core.tally.swept_length)) if by_value else core.digest
        )
        rows, self.cells = self.rows, cells
        self.starts, self.periods = self._find_periods()
        self.is_retired = rows.kinds >= RETIRED
        kinds = rows.kinds - RETIRED * self.is_retired
        self.is_shown = kinds == SHOWN
        self.is_placed = (rows.times > NOWHERE) & (rows.times <= self.now)
        if (strays := np.flatnonzero(kinds == STRAY)).size:
            self.is_placed[strays] &= core.feed.covers(rows.times[strays])
        self.shown = rows.weights * (self.is_shown & self.is_placed)
        self.claims = _claims(config, rows.scores)
        self.sums = self._sum_periods()
        self.rulings, self.is_held = core.rulings, np.zeros(len(rows), dtype=np.bool_)
        self._blanks: dict[str, Flags] = {}
        self._codes: dict[str, Integers] = {}
        self.mature()

    def _find_periods(self) -> tuple[Floats, Integers]:
        core, times = self.core, np.minimum(self.rows.times, self.now + SHORTEST)
        starts = period_starts(times, self.now)
        after = np.nextafter([core.feed.until, core.clock.before, self.now], np.inf)
        edges = [starts[np.diff(starts, prepend=-np.inf) != 0], core.edges, after]
        starts = np.unique(np.concatenate(edges))
        used, periods = distinct(np.searchsorted(starts, times, "right") - 1)
        return starts[used], periods

    def by_period(self, *columns: Floats) -> Floats:
        return sum_by(self.periods, columns, self.starts.size)

    def _sum_periods(self) -> Periods:
        rows, unit = self.rows, self.core.tally.unit
        ages, clicks = rows.times - self.starts[self.periods], rows.clicks * self.is_placed / unit
        sizes = np.abs(self.shown) + 1e-30 * unit
        totals, first, second, claimed, prompt, all_clicks = self.by_period(
            sizes,
            sizes * ages,
            sizes * ages**2,
            self.shown * self.claims / unit,
            clicks * self.is_shown,
            clicks,
        )
        means = first / totals
        spans = np.sqrt(np.maximum(12 * (second / totals - means**2), 0))
        late = all_clicks - prompt
        return Periods(
            self.starts + means, spans, claimed, prompt, np.where(late > 1e-9 * prompt, late, 0)
        )

    def mature(self) -> None:
        core, window = self.core, self.core.window(self.config.label_window)
        self.maturity = Maturity.of(
            self.sums, core.feed, core.delay or Delay.unknown(), window, self.now
        )
        self.maturity = replace(self.maturity, change=(core.tally.changed_at, core.tally.change))
        self.stretches, self.classes = np.zeros(1), np.zeros(len(self.rows), dtype=np.int64)
        if core.carrier is not None:
            own = core.fields[core.carrier]
            self.stretches, classes = np.unique(
                np.append(own.table.rows[:, STRETCH], 0), return_inverse=True
            )
            self.classes = classes[self.rows.values(own.number)]
        self.due = self._due_if(0)

    def _due_if(self, longer: float) -> Floats:
        if self.maturity.is_prompt:
            return np.ones(len(self.rows))
        maturity = self.maturity
        if longer > 0 and maturity.window and not self.config.label_window:
            maturity = replace(maturity, window=2 * maturity.window)  # It too was only learned.
        return np.asarray(maturity.due(self.stretches + longer)[self.classes, self.periods])

    @property
    def trials(self) -> Floats:
        """Each row's weight that has had its chance of a click."""
        return np.asarray(self.rows.weights * np.where(self.is_shown, self.due, 1))

    @property
    def says(self) -> Floats:
        """A young cohort counts for its share once more, since real delays wander.

        Where clicks come in clumps, so do their delays, and it counts for less again.
        """
        young = np.minimum(self.due, 1) ** (1 + math.log2(self.core.tally.clump) / 2)
        return np.asarray(young * (self.maturity.intact**_HOLE_POWER)[self.periods])

    @property
    def counts(self) -> Flags:
        return np.asarray(self.is_placed & ~self.is_held)

    def codes(self, name: str) -> Integers:
        """Return each row's value. A late click has none unless its impression can have had it."""
        if name not in self._codes:
            codes = self.rows.values(self.core.fields[name].number)
            self._blanks[name] = np.zeros(self.starts.size, dtype=np.bool_)
            if (late := np.flatnonzero(~self.is_shown)).size:
                codes = codes.copy()
                codes[late] = self.codes_of_clicks(name, codes[late], self.rows.times[late])
                self._blanks[name] = is_blank = self._is_one_sided(codes, late)
                if is_blank.any():
                    codes[is_blank[self.periods]] = NONE
            self._codes[name] = codes
        return self._codes[name]

    def codes_of_clicks(self, name: str, codes: Integers, times: Floats) -> Integers:
        """Do likewise for other late clicks, once `codes` has been called."""
        since = np.append(self.core.fields[name].table.rows[:, SINCE], -np.inf)[codes]
        is_blank = self._blanks[name][self.periods_at(times)]
        return np.where((times < since - SHORTEST) | is_blank, NONE, codes)

    def periods_at(self, times: Floats) -> Integers:
        return np.maximum(np.searchsorted(self.starts, times, "right") - 1, 0)

    @property
    def one_sided(self) -> list[str]:
        """The fields that impressions have lately had and their late clicks have not."""
        return sorted(name for name, own in self._blanks.items() if own[self.is_recent].any())

    def _is_one_sided(self, codes: Integers, late: Integers) -> Flags:
        """Mark the periods whose impressions had a field that their late clicks lack."""
        lacking = late[(codes[late] < 0) & ~self.is_bare[late] & self.is_placed[late]]
        clicks = np.bincount(self.periods[lacking], self.rows.clicks[lacking], self.starts.size)
        if not clicks.any():
            return np.zeros(self.starts.size, dtype=np.bool_)
        (claimed,) = self.by_period(self.shown * self.claims * (codes < 0) * ~self.is_bare)
        sums = (
            clicks / self.core.tally.unit,
            claimed / self.core.tally.unit,
            self.sums.claimed,
            self.sums.late,
        )
        # Periods are judged in runs that have some clicks, from the newest back.
        newer = np.cumsum(self.sums.late[::-1])[::-1] - self.sums.late
        is_lacked = sums[1] > self.sums.claimed / 2
        runs = np.unique(2 * (newer // _RUN_CLICKS) + is_lacked, return_inverse=True)[1]
        clicks, claimed, all_claimed, late_clicks = sum_by(runs, sums, 0)
        share = claimed / (all_claimed + 1e-100)
        likely = np.maximum(share * _ONE_SIDED / (1 - share + share * _ONE_SIDED), _FEW_SHARE)
        return np.asarray(clicks > likely * late_clicks + 3 * np.sqrt(likely * late_clicks) + 1)[
            runs
        ]

    @cached_property
    def is_bare(self) -> Flags:
        """Mark the rows that no field has a part in: retired ones, and late clicks for those."""
        if not self.is_retired.any():
            return self.is_retired
        (kept,) = self.by_period(self.shown * ~self.is_retired)
        return np.asarray(self.is_retired | (kept <= 0)[self.periods])

    @cached_property
    def is_recent(self) -> Flags:
        """Mark the periods of which a warning still speaks: the newest that have 1,000 clicks."""
        clicks = self.sums.prompt + self.sums.late
        return np.asarray(np.cumsum(clicks[::-1])[::-1] - clicks < 1000)

    @cached_property
    def docket(self) -> Docket:
        """With no sums, which `guard` adds."""
        columns = {
            name: Column(
                own.table, self.rows.values(own.number), own.retired / self.core.tally.unit
            )
            for name, own in self.core.fields.items()
        }
        is_old = np.arange(len(self.rows)) < self._swept
        firsts = np.maximum(self.sums.times - self.sums.spans / 2, self.starts)
        times = self.periods, self.starts, firsts
        return Docket(np.empty(0), is_old, *times, columns, self.now, self.core.clock.offset)

    def guard(self) -> None:
        if not self.config.guard:
            self.rulings = Rulings()
            return
        rows, docket = self.rows, self.docket
        # Nothing is known of the rate at scores beyond all those before, as in a sorted log.
        old = rows.scores[: self._swept]
        is_familiar = (rows.scores >= old.min(initial=np.inf)) & (
            rows.scores <= old.max(initial=-np.inf)
        )
        share = (
            (self.is_placed & (is_familiar | (not old.size)))
            / self.core.tally.unit
            / self.dispersions[self.periods]
            / (1 + self.core.clumping)
        )
        if self.core.feed.youngest and self.core.feed.moves < _FIRST_FLUSHES:
            share *= (self.maturity.prompt_shares >= 0.5)[self.periods]
        sums = np.empty((judge.KNOWN, len(rows)))
        sums[judge.CLICKS], sums[judge.DUE :] = share * rows.clicks, share * self.trials
        sums[judge.CLAIMED] *= self.claims
        if not self.maturity.is_prompt:
            shown = share * self.shown
            sums[judge.LEAST] += shown * (self._due_if(_SLOWER) - self.due)
            sums[judge.MOST] += shown * (np.maximum(self._due_if(-_QUICKER), _LEAST_DUE) - self.due)
        if self._by_value:
            columns = {
                name: own._replace(codes=self.codes(name)) for name, own in docket.columns.items()
            }
            docket = replace(docket, columns=columns)
        self.rulings = rule(
            replace(docket, sums=sums, mix=self._mix), self.core.rulings, by_value=self._by_value
        )
        self.is_held = self.docket.rows_of(self.rulings.holds)

    @property
    def _mix(self) -> Floats:
        """By period: how far the values of its traffic raise its odds above the usual."""
        claimed, lifted = self.by_period(
            self.shown * self.claims, self.shown * self.claims * self.rows.lifts
        )
        lifts = lifted / (claimed + 1e-100)
        return np.asarray(np.exp(lifts - np.median(lifts[claimed > 0]) if claimed.any() else lifts))

    @cached_property
    def dispersions(self) -> Floats:
        """By period: the variance of clicks less those expected, over that with no sampling."""
        if not self.rows.noises.any():
            return np.ones(self.starts.size)
        sizes = np.abs(self.shown) * self.claims * np.exp(self.rows.lifts)
        clicks = np.abs(self.rows.clicks) * ~self.is_shown
        noises, total, of_clicks, all_clicks = self.by_period(
            sizes * self.rows.noises, sizes, clicks * self.rows.noises, clicks
        )
        return np.asarray(1 + noises / (total + 1e-100) + of_clicks / (all_clicks + 1e-100))

    @cached_property
    def bin_edges(self) -> Floats:
        """The least score of each bin but the first. As more scores come, bins only join."""
        grid = Grid(self.config.score_type)
        resolution = _BINS if grid.by_log_odds else _REAL_BINS
        keys, _, shift = resolution.group(grid.keys(self.cells.mean_scores()))
        return np.asarray(grid.bounds(keys, shift).min(axis=0)[1:])

    @cached_property
    def bins(self) -> Integers:
        return bins_of(self.bin_edges, self.rows.scores)

    @property
    def is_sorted(self) -> bool:
        """Whether a row's time all but gives its score, so that drift and shape look alike."""
        weights = np.abs(self.shown) + 1e-100
        centred = self.bins - np.average(self.bins, weights=weights)
        totals, moments = self.by_period(weights, weights * centred)
        return bool((moments**2 / totals).sum() > _SORTED * (weights @ (centred**2 + 1)))

    @cached_property
    def base(self) -> Floats:
        """The anchor's log-odds for each row, or 0 while there is none.

        Within a bin they are a line, so that rows expect the same whether or not they were merged.
        """
        anchor, link, score_type = self.core.anchor, self.core.frame.link, self.config.score_type
        if anchor is None or not len(self.cells):
            return np.zeros(len(self.rows))
        scores, weights = self.cells.mean_scores(), np.abs(self.cells.sums[0]) + 1e-200
        rates = sigmoid(link.log_odds_of(anchor, scores).clip(-_SUREST, _SUREST))
        bins, places = bins_of(self.bin_edges, scores), position(scores, score_type)
        totals, centres, means = sum_by(
            bins, [weights, weights * places, weights * rates], self.bin_edges.size + 1
        )
        used = np.flatnonzero(totals)
        centres, means = (
            centres[used] / totals[used],
            logit((means[used] / totals[used]).clip(1e-14, 1 - 1e-14)),
        )
        gaps = np.maximum(np.gradient(centres), 1e-300) if used.size > 1 else np.ones(1)
        rises = np.gradient(means).clip(-_STEEPEST, _STEEPEST) if used.size > 1 else np.zeros(1)
        own = np.searchsorted(used, np.arange(totals.size)).clip(0, used.size - 1)[self.bins]
        steps = ((position(self.rows.scores, score_type) - centres[own]) / gaps[own]).clip(-1, 1)
        return np.asarray(means[own] + rises[own] * steps)

    @property
    def last_counted(self) -> float:
        """The time from which a half-life is reckoned, so that a hold keeps the last good curve."""
        return float(self.rows.times.max(initial=NOWHERE, where=self.counts & self.is_shown))

    def fading(self, times: Floats, until: float | None = None) -> Floats:
        if self.config.half_life is None:
            return np.ones(times.size)
        until = self.last_counted if until is None else until
        return np.exp2(np.minimum(times - until, 0) / self.config.half_life)


def bins_of(edges: Floats, scores: Floats) -> Integers:
    bins = np.empty(scores.size, dtype=np.int64)
    _find_bins(edges, np.array(scores), bins)
    return bins


@kernel
def _find_bins(edges: Floats, scores: Floats, bins: Integers) -> None:
    """With no branch to mispredict, this is several times as quick as `np.searchsorted`."""
    for row in range(scores.size):
        left, span = 0, edges.size + 1
        while span > 1:
            half = span >> 1
            left += half * (edges[left + half - 1] <= scores[row])
            span -= half
        bins[row] = left


def _claims(config: ModelConfig, scores: Floats) -> Floats:
    if not config.scores_are_predictions:
        return np.ones(scores.size)
    claims = sigmoid(scores) if config.score_type == "logit" else scores
    return claims if config.increasing else 1 - claims
