"""The objective's rows, weighted as docs/auto.md says, and its minimum by blocks."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from isocal.calibration.learning.survey import Survey
from isocal.calibration.methods.posterior import MAX_OBSERVATIONS
from isocal.calibration.record import Floats, Integers
from isocal.calibration.scales import sigmoid
from isocal.calibration.sums.cells import sum_by
from isocal.calibration.sums.grid import distinct
from isocal.calibration.sums.periods import SHORTEST, day_parts
from isocal.calibration.sums.summary import group_rows
from isocal.calibration.terms import basis, path
from isocal.calibration.terms.block import MEMORY_TIME, Block, Evidence, Timeline
from isocal.calibration.terms.drift import Drift
from isocal.calibration.terms.field import CYCLE, LEVEL, PARABOLAS, USUAL, Field

# Passes end once one gains so few nats, over and above this share of the number of values.
_CLOSE_ENOUGH, _FOR_EACH_VALUE, _MOST_PASSES = 1.0, 4e-3, 8
_MOST_SHIFT = 2.0
_NOTHING = 1e-100  # Sums any smaller would lose their digits.
_START_CLICKS = 5.0
_CLUMP_ROWS = 10_000
_SLOT_CLICKS = 2.0  # Periods with fewer could show no jump, and are joined unless there are swings.


class Term(NamedTuple):
    """A field's block. It has the values at `slots`."""

    field: Field
    slots: Integers
    block: Block


@dataclass(frozen=True, eq=False)
class Objective:
    """The rows, and the terms that are fitted to them.

    Attributes:
        base: The anchor's log-odds for each row.
        shapes: The tilt and the waves of each bin of scores.
    """

    survey: Survey
    rows: Evidence
    base: Floats
    shapes: Floats
    drift: Drift
    terms: dict[str, Term]

    @classmethod
    def of(cls, survey: Survey, *, with_fields: bool) -> Self:
        """Unless `with_fields`, their effects are held at the rows' lifts."""
        table, frame, base = survey.rows, survey.core.frame, survey.base
        fading = survey.fading(survey.sums.times)
        # Clicks in a period with no impressions would say that its rate has no bound.
        fading *= np.bincount(survey.periods, survey.is_shown) > 0
        weights = survey.counts * survey.says * (fading / survey.dispersions)[survey.periods]
        weights /= max(frame.unit, float(weights @ survey.shown) / MAX_OBSERVATIONS)
        rates = sigmoid(base)
        if not survey.maturity.is_prompt:  # Where nearly all click, what is missing is mostly late.
            weights *= (1 - rates + 1e-9) / (1 - rates * np.minimum(survey.due, 1) + 1e-9)
        trials = weights * survey.trials
        clicks = weights * (table.clicks - frame.link.low * table.weights) / frame.link.span
        trials[np.abs(trials) < _NOTHING] = clicks[np.abs(clicks) < _NOTHING] = 0
        sizes = np.maximum(trials, 0) * rates * (1 - rates)

        bin_count = survey.bin_edges.size + 1
        totals, moments = sum_by(
            survey.bins, [survey.shown + 1e-30, (survey.shown + 1e-30) * base], bin_count
        )
        shapes = basis.shape_bases(frame.places(moments / np.maximum(totals, 1e-300)))
        when, moments_of = distinct(survey.periods * 16 + day_parts(table.phases).astype(np.int64))
        totals, phases = sum_by(
            moments_of, [sizes + 1e-30, (sizes + 1e-30) * table.phases], when.size
        )
        keys, places = distinct(moments_of * bin_count + survey.bins)
        moment, bins = np.divmod(keys, bin_count)
        line, widths = _timeline(survey, survey.by_period(np.maximum(trials, 0))[0])
        cycles = basis.cycle_bases(phases / totals)[moment] * line.has_cycle
        bases = np.column_stack([np.ones(keys.size), shapes[bins, :1], cycles, shapes[bins, 1:]])

        # A cohort of many rows is spread over its period. One row is of one moment.
        unit = survey.core.tally.unit
        spans = widths[survey.periods] * (1 - unit / np.maximum(np.abs(table.weights), unit))
        log_odds = base + (table.lifts * survey.is_bare if with_fields else table.lifts)
        rows = Evidence(
            trials, clicks, log_odds, sizes, table.times, spans, survey.periods, places, bases, line
        )
        periods, blank = when[moment] // 16, np.zeros((3, keys.size))
        by_place = (sum_by(places, [sizes], 0)[0], line.times[periods], widths[periods], periods)
        drift = Drift(
            rows,
            Evidence(blank[0], blank[1], blank[2], *by_place, np.arange(keys.size), bases, line),
            survey.core.drift_changes,
        )
        fields = (
            sorted(survey.core.fields.items(), key=lambda own: (len(own[1]), own[0]))
            if with_fields
            else []
        )
        terms = {name: term for name, own in fields if (term := _term(survey, rows, name, own))}
        return cls(survey, rows, base, shapes, drift, terms)

    def minimise(
        self, *, learns_drift: bool = False, learns_priors: bool = False, tolerance: float = 1.0
    ) -> None:
        """Step each term in turn, the coarsest first, until a pass gains next to nothing."""
        values = sum(term.slots.size for term in self.terms.values())
        enough = tolerance * (_CLOSE_ENOUGH + _FOR_EACH_VALUE * values)
        for turn in range(int(_MOST_PASSES / min(tolerance, 1) ** 0.25)):
            gain = self.drift.step(
                learns_change=learns_drift and turn == (1 if self.terms and learns_priors else 0),
                tolerance=tolerance,
            )
            if not self.terms:
                return
            for _, _, block in self.terms.values():
                gain += block.step(learns_change=learns_priors and turn == 1)
                if learns_priors and turn < 3:
                    block.learn_spreads()
                self._centre(block)
                if turn < 2 and block.shed_shared_path():
                    gain += self.drift.step(learns_change=learns_priors)
            if gain < enough and turn >= 2 * learns_priors:
                break
        self.drift.step(learns_change=False, tolerance=tolerance)

    def _centre(self, block: Block) -> None:
        """Hand the drift what a field's values share. No row notices, so steps would take long."""
        if (block.values < 0).any(where=self.rows.trials > 0):
            return
        common, size = self.drift.level, block.means.shape[1]
        variances, precisions = (
            block.coefficients[:, row] for row in (path.VARIANCE, path.PRECISION)
        )
        # A value follows the shift only as far as its own rows hold it.
        held = precisions * variances / (1 + precisions * variances)
        of_common = 1 / common.coefficients[0, path.VARIANCE, :size]
        pull = (block.means / variances).sum(axis=0) - of_common * common.means[0, :size]
        shift = (pull / ((held / variances).sum(axis=0) + of_common)).clip(
            -_MOST_SHIFT, _MOST_SHIFT
        )
        block.means[:] -= held * shift
        common.means[0, :size] += shift
        block.add_to(self.rows.log_odds, np.zeros(len(block.slots)), (1 - held) * shift)

    @property
    def is_finite(self) -> bool:
        """Sums that differ by hundreds of orders of magnitude can overflow the solver."""
        blocks = [self.drift.level, self.drift.tilt, *(term.block for term in self.terms.values())]
        return all(np.isfinite(own.next_levels + own.usual_levels).all() for own in blocks)

    @cached_property
    def passing(self) -> Floats:
        """What of the drift comes and goes, by place, once minimised."""
        return self.drift.passing()

    @cached_property
    def lifts(self) -> Floats:
        return np.asarray(self.rows.log_odds - self.base - self.drift.effects()[self.rows.places])

    @property
    def cycle(self) -> Floats:
        """The cycle's bases over the span that is forecast."""
        line = self.rows.timeline
        is_dated = not self.survey.core.clock.offset
        return basis.cycle_between(line.now, line.now + line.horizon) * is_dated * line.has_cycle


def _timeline(survey: Survey, weights: Floats) -> tuple[Timeline, Floats]:
    sums, now = survey.sums, survey.now
    # While all is held, the forecast is the one that was made for the start of the hold.
    now = min(
        [now, *(own.start for own in survey.rulings.holds if own.is_present and not own.scope)]
    )
    by_weight = (np.cumsum(weights) - weights / 2) / (weights.sum() + 1e-100)
    # A few rows with wild times must not stretch history.
    oldest = int(np.argmax(np.cumsum(weights) > 0.01 * weights.sum()))
    history = max(now - sums.times[oldest] + sums.spans[oldest] / 2, SHORTEST)
    # A jump is as likely in a quiet night as in a busy hour.
    by_time = (1 - (now - sums.times) / history).clip(0, 1)
    line = Timeline(sums.times, (by_weight + by_time) / 2, history, now, survey.core.clock.horizon)
    return line, np.maximum(sums.spans, survey.core.clock.stride * bool(survey.core.clock.offset))


def _term(survey: Survey, rows: Evidence, name: str, own: Field) -> Term | None:
    codes = survey.codes(name)
    has_value = (codes >= 0) & ~survey.is_bare
    if not has_value.any():
        return None
    slots, values = distinct(codes[has_value])
    owners = np.full(codes.size, -1)
    owners[has_value] = values
    served, start = own.table.rows[slots], np.zeros((slots.size, own.size))
    start[:, 0], start[:, own.shape] = served[:, USUAL], served[:, LEVEL + 1 :]
    start[:, basis.CYCLE] = served[:, CYCLE]
    # A new value has the first say on its own rows. The drift could not give them back.
    if (is_new := (served[:, USUAL] == 0) & (survey.core.tally.swept_rows > 0)).any():
        rates = sigmoid(rows.log_odds + survey.core.tally.level)
        sums = sum_by(owners + 1, [rows.clicks, rows.trials * rates, rows.trials], slots.size + 1)[
            :, 1:
        ]
        clicks, expected, trials = np.maximum(sums, 0)
        misses = (np.maximum(trials - expected, 0) + _START_CLICKS) / (
            np.maximum(trials - clicks, 0) + _START_CLICKS
        )
        start[is_new, 0] = np.log((clicks + _START_CLICKS) / (expected + _START_CLICKS) * misses)[
            is_new
        ]
    index = np.full(len(own), -1)
    index[slots] = np.arange(slots.size)
    memory = own.memory(slots)[:, PARABOLAS:]
    memory[:, :MEMORY_TIME] *= survey.fading(memory[:, MEMORY_TIME])[:, None]
    priors = replace(own.priors, change=own.priors.change.copy())
    priors.change[path.CLUMPING] = _clumping(survey, owners)
    least = 0.0 if priors.change[[path.SWING, path.CLUMPING]].any() else _SLOT_CLICKS
    return Term(
        own, slots, Block(rows, owners, start, priors, least, memory, own.knots_among(index))
    )


def _clumping(survey: Survey, owners: Integers) -> float:
    """A field has the drift's clumping, as far as clicks of one moment share their value."""
    if not (clumping := survey.core.clumping):
        return 0.0
    rows = np.flatnonzero((survey.rows.clicks > 0) & (owners >= 0))[-_CLUMP_ROWS:]
    moments = np.unique(survey.rows.times[rows], return_inverse=True)[1]
    pairs = [
        np.bincount(group_rows(traits, moments, rows.size)[0]) for traits in ([], [owners[rows]])
    ]
    return float(clumping * (pairs[1] @ (pairs[1] - 1)) / (pairs[0] @ (pairs[0] - 1) + 1))
