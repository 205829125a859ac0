"""The cells and scorecards of a segment's traffic, or of all a model's."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.inputs.categories import Categories
from isocal.calibration.quality.totals import Scorecard, Scored, prediction_grids
from isocal.calibration.record import Integers, Record, nest, part, read_floats
from isocal.calibration.sums.cells import Cells
from isocal.calibration.sums.grid import LOG_ODDS_BITS, Grid, Resolution
from isocal.calibration.sums.summary import model_grid

_OVERALL_PREDICTIONS, _SEGMENT_PREDICTIONS = Resolution(256), Resolution(32)
# A segment's cell spans an eighth of a unit of log-odds or more. Real cells crowd near 0.
_SEGMENT_LOG_ODDS, _SEGMENT_REAL = Resolution(128, min_shift=LOG_ODDS_BITS - 3), Resolution(256)


@dataclass
class Traffic:
    """What is summed of some traffic.

    Attributes:
        elapsed: The clock's reading to which the cells are decayed.
        lifetime: The model's count of observations before the first of these, and after the last.
    """

    is_overall: bool
    cells: Cells
    raw: Scorecard
    calibrated: Scorecard
    elapsed: float = 0.0
    lifetime: tuple[float, float] = (0.0, 0.0)

    def add(self, new: Cells, elapsed: float) -> None:
        """Add cells that are decayed to `elapsed`. A segment's are coarser, and never exact."""
        grid = self.cells.grid
        resolution = _SEGMENT_LOG_ODDS if grid.by_log_odds else _SEGMENT_REAL
        if new.grid.exact != grid.exact:
            new = Cells(grid, grid.keys(new.mean_scores()), new.sums)
        old, self.elapsed = self.cells.decayed(elapsed - self.elapsed), elapsed
        self.cells = old.merged(new, grid.resolution if self.is_overall else resolution)

    def score(self, raw: Scored, calibrated: Scored | None, span: tuple[float, float]) -> None:
        resolution = _OVERALL_PREDICTIONS if self.is_overall else _SEGMENT_PREDICTIONS
        self.lifetime = (self.lifetime[0] if len(self.raw.cells) else span[0], span[1])
        self.raw = self.raw.added(raw, resolution)
        if calibrated:
            self.calibrated = self.calibrated.added(calibrated, resolution)

    def to_record(self) -> Record:
        return {
            **nest("cells", self.cells.to_record()),
            **nest("raw", self.raw.to_record()),
            **nest("calibrated", self.calibrated.to_record()),
            "times": np.array([*self.lifetime, self.elapsed]),
        }

    @classmethod
    def from_record(cls, config: ModelConfig, record: Record | None, *, overall: bool) -> Self:
        grid = model_grid(config) if overall else Grid(config.score_type)
        raw_grid, calibrated_grid = prediction_grids(config)
        if record is None:
            cards = Scorecard.empty(raw_grid), Scorecard.empty(calibrated_grid)
            return cls(overall, Cells.empty(grid), *cards)
        first, last, elapsed = read_floats(record, "times", 3).tolist()
        return cls(
            overall,
            Cells.from_record(grid, part("cells", record)),
            Scorecard.from_record(raw_grid, part("raw", record)),
            Scorecard.from_record(calibrated_grid, part("calibrated", record)),
            elapsed,
            (first, last),
        )


def rows_by_name(column: Categories) -> tuple[Integers, list[tuple[str, slice]]]:
    """Sort the rows that have a name, keeping their order. Also give each name's part of that."""
    named = np.flatnonzero(column.codes >= 0)
    order = named[np.argsort(column.codes[named], kind="stable")]
    edges = np.searchsorted(column.codes[order], range(len(column.names) + 1)).tolist()
    return order, list(zip(column.names, map(slice, edges, edges[1:]), strict=True))
