"""Folding deltas into a model's state: score the old curves on them, screen them, and learn.

The state that results depends on the order of the deltas, and not on how refits grouped them. Only
the scores of calibrated predictions do, since they are of the curves that were really served.
"""

import math

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.curve_set import CurveSet
from isocal.calibration.fields.effects import Effects
from isocal.calibration.fitting import anchor_of, maturity_of, problem_of
from isocal.calibration.quality.cards import Cards
from isocal.calibration.record import Flags, Floats
from isocal.calibration.state import State
from isocal.calibration.sums.delta import SEGMENT, Command, Delta
from isocal.calibration.sums.traffic import rows_by_name
from isocal.calibration.timing.clock import Moment
from isocal.calibration.timing.feed import Feed
from isocal.calibration.timing.ledger import END, FRESH
from isocal.calibration.timing.pending import Arrivals

_RUN_CELLS = 50_000  # Deltas are scored in runs of about this size, which stay in the cache.
_MOSTLY_PROMPT = 0.9
_BLIND = 0.8  # If the first flush has this share of all clicks, the rate was unknown before it.
_TELLING_SHARE = 0.05  # Holding the late clicks of this much traffic would look like drift.


class Fold:
    """One refit's folding. Call `finish` last."""

    def __init__(
        self, config: ModelConfig, state: State, served: CurveSet | None, *, keeps_score: bool
    ) -> None:
        self._keeps_score = keeps_score
        self._config, self._state, self._served = config, state, served
        self._run: list[tuple[Delta, Moment]] = []
        self._run_cells = 0
        self._unmerged: list[Delta] = []
        self._moment = state.clock.moment
        if not config.guard:
            self._learn(state.guard.restart(accepting=False), None)

    def add(self, delta: Delta) -> None:
        if len(delta):
            self._run.append(self._state.clock.place(delta, self._config.half_life))
            self._run_cells += len(delta)
            if self._run_cells > _RUN_CELLS:
                self._fold_run()

    def obey(self, command: Command) -> None:
        self.finish()
        if command.action == "accept":
            state = self._state
            # Past holds are accepted only where there is no present one.
            is_of_periods = maturity_of(self._config, state, state.clock.now)[1] is not None
            if state.guard.holds() or not is_of_periods:
                self._learn_held(state.guard.accept())
            if state.feed and is_of_periods:
                state.feed.accepted = state.clock.now
        else:
            self._state.forget(list(command.segments))

    def finish(self) -> None:
        self._fold_run()
        self._merge()

    def _fold_run(self) -> None:
        run, self._run, self._run_cells = self._run, [], 0
        if not run:
            return
        deltas = [delta for delta, _ in run]
        Delta.find_scores(deltas)
        cards = Cards(self._config, deltas, self._served) if self._keeps_score else None
        predicted = cards.predicted if cards else np.zeros((2, sum(map(len, deltas))))
        is_held, start = np.zeros(predicted.shape[1], dtype=np.bool_), 0
        for delta, self._moment in run:
            cells = np.arange(start, start := start + len(delta))
            if self._moment.now < self._moment.before:
                self._state.ledger.pull_back(self._moment.now)
            if (is_history := self._is_history(delta)).any():
                self._learn(delta.take(is_history), None, is_history=True)
                delta, cells = delta.take(~is_history), cells[~is_history]
            if delta:
                is_held[cells] = self._take(delta, predicted[:, cells])
        if cards:
            cards.file(self._state, is_held)

    def _take(self, delta: Delta, predicted: Floats) -> Flags | bool:
        """Learn from a batch of the present, and mark the cells that are held."""
        state, moment = self._state, self._moment
        has_late_clicks = self._config.label_type == "probability" and delta.late.any()
        if state.feed is None and has_late_clicks:
            self._start_feed(delta)
            state.recent.add(delta, predicted, None)
            return False
        arrivals = state.feed.hear(delta, moment) if state.feed else None
        if state.feed and not has_late_clicks and state.feed.has_ended:
            self._end_feed(state.feed)
            arrivals = None
        state.recent.add(delta, predicted, arrivals)
        is_settled = state.feed is None or state.feed.is_settled(dated=delta.dated)
        if not is_settled:
            state.recent.forget_curves()
        if not self._config.guard:
            self._learn(delta, arrivals)
            return False
        accepted, admitted, is_held = state.guard.screen(
            self._config, delta, arrivals, is_settled=is_settled
        )
        self._learn_held(accepted)
        if admitted is not delta and admitted and state.feed:
            arrivals = state.feed.arrivals(admitted, moment)
        self._learn(admitted, arrivals)
        return is_held

    def _is_history(self, delta: Delta) -> Flags:
        """Mark a backfill's cells, whose late clicks say nothing of the delay."""
        is_old = delta.times < self._moment.stale_before
        if not is_old.any() or not delta.late.any():
            return is_old
        shown = delta.times[is_old & ~delta.late]
        is_history = (
            is_old & (delta.times <= shown.max() + 1) if shown.size else ~delta.late & is_old
        )
        if self._state.feed is not None:
            ledger = self._state.ledger
            periods = np.searchsorted(ledger[END], delta.times).clip(0, len(ledger) - 1)
            is_history |= is_old & ~self._state.feed.awaiting(ledger)[periods]
        return np.asarray(is_history)

    def _start_feed(self, delta: Delta) -> None:
        """The first late clicks explain why there were none before, and change what is usual."""
        state = self._state
        if state.guard.lacks_clicks:
            self._learn(state.guard.restart(accepting=True), None)
        state.feed = feed = Feed(self._moment.now, math.nan)
        self._learn(delta, None)
        if feed.prompt_share < _MOSTLY_PROMPT:
            self._learn(state.guard.restart(accepting=False), None)

    def _end_feed(self, feed: Feed) -> None:
        self._state.feed = None
        if feed.prompt_share < _MOSTLY_PROMPT:
            self._learn(self._state.guard.restart(accepting=True), None)

    def _learn_held(self, delta: Delta | None) -> None:
        """Learn from what was held. Its late clicks fill the hole that they left."""
        if delta and (feed := self._state.feed):
            feed.holes, feed.accepted = feed.holes[:0], self._moment.now
            feed.time = max(feed.time, self._moment.now) if delta.late.any() else feed.time
        self._learn(delta, None, was_held=True)

    def _learn(
        self,
        delta: Delta | None,
        arrivals: Arrivals | None,
        *,
        is_history: bool = False,
        was_held: bool = False,
    ) -> None:
        if not delta:
            return
        config, state = self._config, self._state
        self._unmerged.append(delta)
        squares = delta.labels if delta.squares is None else delta.squares
        state.learned += [
            delta.counts.sum(),
            delta.weights.sum(),
            delta.labels.sum(),
            squares.sum(),
        ]
        teaches = ~delta.late if was_held and state.feed else self._unheld(delta, arrivals)
        lifts = self._learn_effects(delta, teaches, arrivals, is_history)
        if state.feed is None or is_history or not delta.late.any():
            state.ledger.add(config, delta, np.zeros(len(delta), dtype=np.bool_), lifts)
            return

        shown, clicks = delta.take(~delta.late), delta.take(delta.late)
        if shown:
            state.ledger.add(
                config, shown, shown.late, None if lifts is None else lifts[~delta.late]
            )
        if not was_held:
            state.feed.flush(state.ledger, clicks, self._moment)
        if clicks.dated or not len(state.ledger):
            state.ledger.add(
                config, clicks, clicks.late, None if lifts is None else lifts[delta.late]
            )
        else:
            state.ledger.spread(clicks)
        state.ledger[FRESH][:] = 0
        state.feed.review(state.ledger, clicks.unit)

    def _unheld(self, delta: Delta, arrivals: Arrivals | None) -> Flags:
        """Mark the cells of segments whose late clicks are not being held."""
        feed, everything = self._state.feed, np.ones(len(delta), dtype=np.bool_)
        if feed is None or arrivals is None or not delta.segment_names:
            return everything
        held = {hold.segment for hold in self._state.guard.holds()}
        column = delta.values[SEGMENT]
        is_held = np.array([*(name in held for name in column.names), False])[column.codes]
        if delta.counts @ is_held > _TELLING_SHARE * delta.counts.sum():
            feed.doubt(feed.previous, self._moment.now + self._moment.stride)
        if is_held.any() and self._state.effects:
            self._state.effects.write_off(delta.take(is_held), arrivals)
        return np.asarray(~is_held)

    def _learn_effects(
        self, delta: Delta, teaches: Flags, arrivals: Arrivals | None, is_history: bool
    ) -> Floats | None:
        """Return how much each cell's effects raise its rate."""
        state, moment = self._state, self._moment
        has_values = any(values.names for values in delta.values.values())
        if not teaches.any() or not (has_values or state.effects):
            return None
        is_due = state.effects is None or state.effects.is_review_due(delta, moment.elapsed)
        is_first_flush = state.feed is not None and math.isnan(state.feed.previous)
        is_due |= is_first_flush
        if is_due:
            self._merge()
            if (problem := problem_of(self._config, state, moment, for_anchor=True)) is None:
                return None
            if state.effects is None:
                state.effects = Effects.about(anchor_of(problem), problem)
            else:
                state.effects.move_anchor(anchor_of(problem), problem)
        if state.effects is None:
            return None
        was_blind = is_first_flush and delta.labels.sum() > _BLIND * state.learned[2]
        is_in_step = state.feed is None or state.feed.is_settled(dated=delta.dated)
        is_in_step &= not is_first_flush
        lifts = np.ones(len(delta))
        lifts[teaches] = state.effects.learn(
            self._config,
            delta.take(teaches),
            moment,
            arrivals,
            is_history=is_history,
            is_in_step=is_in_step,
        )
        if is_due:
            state.effects.review(moment.elapsed, is_in_step=is_in_step, was_blind=was_blind)
        return lifts

    def _merge(self) -> None:
        """Add the deltas learned so far to the cells, all at once."""
        if not self._unmerged:
            return
        delta, self._unmerged = Delta.joined(self._unmerged, [SEGMENT]), []
        # With nothing new, cells do not decay, so a hold keeps the last good curve.
        elapsed = max(self._moment.elapsed, delta.born)
        cells = delta.aged_cells(elapsed)
        self._state.traffic.add(cells, elapsed)
        order, segments = rows_by_name(delta.column(SEGMENT))
        cells = cells.take(order)
        for name, rows in segments:
            self._state.segment(name).add(cells.take(rows), elapsed)
