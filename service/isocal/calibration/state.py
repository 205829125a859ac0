"""All that a model remembers between refits, and its stored parts."""

from collections.abc import Mapping

from isocal.calibration.config import ModelConfig
from isocal.calibration.learning.core import Core
from isocal.calibration.quality.recent import Recent
from isocal.calibration.quality.ripeness import Ripeness
from isocal.calibration.quality.totals import History
from isocal.calibration.quality.traffic import Traffic, rows_by_name
from isocal.calibration.record import OVERALL, Changes, Kind, Record, nest, part
from isocal.calibration.sums.delta import SEGMENT, Delta


class Overall:
    """The main part, without what only learning needs. Reports of quality can do with this.

    Attributes:
        partitions: The solvers' last partitions.
        curve: The last overall curve's record, by which new observations are scored; may be empty.
    """

    def __init__(self, config: ModelConfig, record: Record | None) -> None:
        self.traffic = Traffic.from_record(config, record, overall=True)
        self.history = History.from_record(part("history", record)) if record else History.empty()
        self.recent = Recent.from_record(part("recent", record)) if record else Recent()
        self.ripeness = Ripeness.from_record(record) if record else Ripeness()
        self.partitions = part("partition", record or {})
        self.curve = part("curve", record or {})

    def to_record(self) -> Record:
        return {
            **Kind.STATE.tag,
            **self.traffic.to_record(),
            **nest("history", self.history.to_record()),
            **nest("recent", self.recent.to_record()),
            **self.ripeness.to_record(),
            **nest("partition", self.partitions),
            **nest("curve", self.curve),
        }


class State(Overall):
    """Also the learning core, and the segments' sums."""

    def __init__(self, config: ModelConfig, parts: Mapping[str, Record]) -> None:
        record = parts.get(OVERALL)
        super().__init__(config, record)
        self._config = config
        self.core = Core(part("core", record or {}), parts)
        self._parts = parts
        self._segments: dict[str, Traffic | None] = {}
        self._touched: set[str] = set()

    def segment(self, name: str) -> Traffic:
        """Return a segment's sums, to be changed."""
        self._touched.add(name)
        if (traffic := self._segments.get(name)) is None:
            record = None if name in self._segments else self._parts.get(name)
            traffic = Traffic.from_record(self._config, record, overall=False)
            self._segments[name] = traffic
        return traffic

    def add_cells(self, delta: Delta) -> None:
        elapsed = self.core.clock.elapsed
        cells = delta.aged_cells(elapsed)
        self.traffic.add(cells, elapsed)
        order, segments = rows_by_name(delta.column(SEGMENT))
        cells = cells.take(order)
        for name, rows in segments:
            self.segment(name).add(cells.take(rows), elapsed)

    def forget(self, segments: list[str]) -> None:
        self._segments |= dict.fromkeys(segments)
        self._touched.update(segments)

    def changes(self) -> tuple[Changes, Changes]:
        """Return the parts of the state, and the effects' of the curves, that changed."""
        touched, self._touched = {n: self._segments[n] for n in sorted(self._touched)}, set()
        states: Changes = {name: own.to_record() if own else None for name, own in touched.items()}
        tables, curves = self.core.changes()
        states[OVERALL] = self.to_record() | nest("core", self.core.to_record())
        return states | tables, curves
