"""Folding deltas into a model's state: file them, sweep when that is due, and score the old curves.

The state that results depends on the order of the deltas, and not on how refits grouped them. Only
the scores of calibrated predictions do, since they are of the curves that were really served.
"""

import numpy as np

from isocal.calibration.cards import Cards
from isocal.calibration.config import ModelConfig
from isocal.calibration.curve_set import CurveSet
from isocal.calibration.learning import intake
from isocal.calibration.learning.commands import obey
from isocal.calibration.learning.sweep import is_due, sweep
from isocal.calibration.learning.tidying import is_untidy
from isocal.calibration.state import State
from isocal.calibration.sums.command import Command
from isocal.calibration.sums.delta import SEGMENT, Delta

_RUN_CELLS = 50_000  # Deltas are scored in runs of about this size, which stay in the cache.


class Fold:
    """One refit's folding. Call `finish` last."""

    def __init__(
        self, config: ModelConfig, state: State, served: CurveSet | None, *, keeps_score: bool
    ) -> None:
        self._config, self._state, self._served = config, state, served
        self._keeps_score = keeps_score
        self._run: list[Delta] = []
        self._run_cells = 0
        self._unmerged: list[Delta] = []
        if not config.guard and state.core.rulings.holds:
            sweep(config, state.core, state.traffic.cells)

    def add(self, delta: Delta) -> None:
        if len(delta):
            self._run.append(delta)
            self._run_cells += len(delta)
            if self._run_cells > _RUN_CELLS:
                self._fold_run()

    def obey(self, command: Command) -> None:
        self.finish()
        obey(self._config, self._state.core, self._state.traffic.cells, command)
        if command.action == "forget":
            self._state.forget(list(command.values))

    def finish(self) -> None:
        self._fold_run()
        self._merge()
        if (names := self._config.ordered_segments) and (
            own := self._state.core.field(SEGMENT)
        ) is not None:
            own.locate(names)

    def _fold_run(self) -> None:
        run, self._run, self._run_cells = self._run, [], 0
        if not run:
            return
        config, core = self._config, self._state.core
        Delta.find_scores(run)
        cards = Cards(config, run, self._served) if self._keeps_score else None
        times, is_held = [], []
        for delta in run:
            delta, rows = intake.take(config, core, delta)
            self._unmerged.append(delta)
            is_calm = intake.step(config, core, rows)
            core.table.append(rows)
            if not is_calm or is_due(core, has_clicks=bool(rows.clicks.any())) or is_untidy(core):
                self._merge()
                sweep(config, core, self._state.traffic.cells)
            times.append(rows.times)
            is_held.append(intake.held(core, rows, sure=True))
        if cards:
            cards.file(self._state, np.concatenate(times), np.concatenate(is_held))

    def _merge(self) -> None:
        """Add the deltas filed so far to the cells, all at once."""
        if self._unmerged:
            self._state.add_cells(Delta.joined(self._unmerged, [SEGMENT]))
            self._unmerged = []
