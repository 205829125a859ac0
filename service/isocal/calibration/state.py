"""All that a model remembers between refits, and its stored parts."""

from collections.abc import Mapping

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.fields.effects import Effects
from isocal.calibration.guard.guard import Guard
from isocal.calibration.quality.recent import Recent
from isocal.calibration.quality.totals import History
from isocal.calibration.record import (
    OVERALL,
    Changes,
    Kind,
    Record,
    nest,
    part,
    read_floats,
)
from isocal.calibration.sums.traffic import Traffic
from isocal.calibration.timing.clock import Clock
from isocal.calibration.timing.feed import Feed
from isocal.calibration.timing.ledger import Ledger


class Overall:
    """The main part, without what only learning needs. Reports can do with this.

    Attributes:
        learned: The cells' count, weight, labels and squared labels, with no decay.
        partitions: The solvers' last partitions.
        curve: The last overall curve's record, by which new observations are scored; may be empty.
    """

    def __init__(self, config: ModelConfig, record: Record | None) -> None:
        self.traffic = Traffic.from_record(config, record, overall=True)
        self.clock = Clock.from_record(part("clock", record)) if record else Clock()
        self.ledger = Ledger.from_record(part("ledger", record)) if record else Ledger()
        self.history = History.from_record(part("history", record)) if record else History.empty()
        self.recent = Recent.from_record(part("recent", record)) if record else Recent()
        self.learned = read_floats(record, "learned", 4) if record else np.zeros(4)
        self.feed = Feed.from_record(feed) if (feed := part("feed", record or {})) else None
        self.partitions = part("partition", record or {})
        self.curve = part("curve", record or {})

    def to_record(self) -> Record:
        return {
            **Kind.STATE.tag,
            **self.traffic.to_record(),
            **nest("clock", self.clock.to_record()),
            **nest("ledger", self.ledger.to_record()),
            **nest("history", self.history.to_record()),
            **nest("recent", self.recent.to_record()),
            **nest("feed", self.feed.to_record() if self.feed else {}),
            "learned": self.learned.copy(),
            **nest("partition", self.partitions),
            **nest("curve", self.curve),
        }


class State(Overall):
    """Also the guard, the effects and the segments' sums."""

    def __init__(self, config: ModelConfig, parts: Mapping[str, Record]) -> None:
        record = parts.get(OVERALL)
        super().__init__(config, record)
        self._config = config
        self.guard = Guard(config, part("guard", record or {}), parts)
        self.effects = Effects.load(own, parts) if (own := part("effects", record or {})) else None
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

    def forget(self, segments: list[str]) -> None:
        self._segments |= dict.fromkeys(segments)
        self._touched.update(segments)
        self.guard.forget(segments)
        if self.effects:
            self.effects.forget(segments)

    def changes(self) -> tuple[Changes, Changes]:
        """Return the parts of the state, and the effects' of the curves, that changed."""
        touched, self._touched = {n: self._segments[n] for n in sorted(self._touched)}, set()
        states: Changes = {name: own.to_record() if own else None for name, own in touched.items()}
        tables, curves = self.effects.changes() if self.effects else ({}, {})
        states[OVERALL] = {
            **self.to_record(),
            **nest("guard", self.guard.to_record()),
            **nest("effects", self.effects.to_record() if self.effects else {}),
        }
        return states | tables | self.guard.changes(), curves
