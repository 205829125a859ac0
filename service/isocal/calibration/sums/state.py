"""What a model and its segments remember between refits."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.quality.totals import History, Scorecard, prediction_grids
from isocal.calibration.record import Record, nest, part, read_floats, read_integers
from isocal.calibration.sums.cells import Cells
from isocal.calibration.sums.clock import Clock
from isocal.calibration.sums.delta import model_grid
from isocal.calibration.sums.drift import Timeline
from isocal.calibration.sums.grid import Grid


@dataclass
class Traffic:
    """The sums of a segment's traffic, which are its whole state, or of all a model's.

    Attributes:
        elapsed: The clock's reading to which the cells are decayed.
        lifetime: The model's count of observations before the first of these, and after the last.
    """

    cells: Cells
    raw: Scorecard
    calibrated: Scorecard
    elapsed: float = 0.0
    lifetime: tuple[float, float] = (0.0, 0.0)

    def catch_up(self, clock: Clock) -> None:
        self.cells = self.cells.decayed(clock.elapsed - self.elapsed)
        self.elapsed = clock.elapsed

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
            return cls(
                Cells.empty(grid), Scorecard.empty(raw_grid), Scorecard.empty(calibrated_grid)
            )
        first, last, elapsed = read_floats(record, "times", 3).tolist()
        return cls(
            Cells.from_record(grid, part("cells", record)),
            Scorecard.from_record(raw_grid, part("raw", record)),
            Scorecard.from_record(calibrated_grid, part("calibrated", record)),
            elapsed,
            (first, last),
        )


@dataclass
class State:
    """A model's overall state.

    Attributes:
        segmented: Whether any segment has been seen.
        partitions: The solvers' last partitions.
        curve: The last overall curve, by which the next observations are scored; may be empty.
    """

    traffic: Traffic
    clock: Clock = field(default_factory=Clock)
    history: History = field(default_factory=History.empty)
    segmented: bool = False
    timeline: Timeline | None = None
    partitions: Record = field(default_factory=dict)
    curve: Record = field(default_factory=dict)

    @property
    def count(self) -> float:
        """The rows or impressions behind the cells, with neither weights nor decay."""
        return self.traffic.lifetime[1]

    def to_record(self) -> Record:
        return {
            **self.traffic.to_record(),
            **nest("clock", self.clock.to_record()),
            **nest("history", self.history.to_record()),
            "segmented": np.array([self.segmented], dtype=np.int64),
            **nest("timeline", self.timeline.to_record() if self.timeline else {}),
            **nest("partition", self.partitions),
            **nest("curve", self.curve),
        }

    @classmethod
    def from_record(cls, config: ModelConfig, record: Record | None) -> Self:
        traffic = Traffic.from_record(config, record, overall=True)
        if record is None:
            return cls(traffic)
        timeline = part("timeline", record)
        return cls(
            traffic,
            Clock.from_record(part("clock", record)),
            History.from_record(part("history", record)),
            bool(read_integers(record, "segmented", 1)[0]),
            Timeline.from_record(timeline) if timeline else None,
            part("partition", record),
            part("curve", record),
        )
