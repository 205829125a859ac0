"""All that the learning core remembers, and its stored parts."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass, replace

import numpy as np

from isocal.calibration.curve import Curve
from isocal.calibration.fields.frame import Frame, Link
from isocal.calibration.guard.holds import Rulings
from isocal.calibration.inputs.categories import MAX_FIELDS
from isocal.calibration.record import (
    RESERVED,
    Changes,
    Flags,
    Floats,
    Record,
    json_array,
    nest,
    part,
    read_floats,
    read_json,
)
from isocal.calibration.sums.delta import SEGMENT
from isocal.calibration.table.log import Log
from isocal.calibration.table.rows import Arrivals, Cohorts, Rows
from isocal.calibration.terms.field import SINCE, Field
from isocal.calibration.terms.path import CLUMPING
from isocal.calibration.terms.priors import Priors
from isocal.calibration.terms.track import Track
from isocal.calibration.timing.clock import NEVER, Clock
from isocal.calibration.timing.delay import AGES, Delay
from isocal.calibration.timing.feed import Feed

_LIFTS = f"{RESERVED}lifts"
_SUMMARY = f"{RESERVED}summary"
_NEARLY_ALL = 0.999
_STEPS = 1024  # Lifts are rounded to these, and stored as whole numbers.


@dataclass
class Tally:
    """Running figures.

    Attributes:
        rows, weight, labels, squares: The sums of all that has come.
        clicks: Its clicks in units, retractions too. A real label counts as one.
        unit: The weight of a usual row.
        clump: How many late clicks a click shares its impression's time with, itself included.
        swept_length, tidied_length: The table's length when it was last swept, and last tidied.
        swept_rows, swept_weight, swept_clicks, swept_time: The sums and the clock at that sweep.
        reviewed_rows, reviewed_clicks, sweeps: The sums at the last review, and the sweeps since.
        changed_at, change: When all delays changed, and by what stretch, if they have lately.
        level, prompt_share: The drift, and the share of clicks that is prompt, at the last sweep.
        mix_level, mix_tilt: What the effects then served added to the curve of all traffic.
        frontier: Where periods must not join, because no row before it has values.
        undated_clicks_at, undated_rows_at, heavy_at, ahead_at, held_at: The count of rows when late
            clicks last lacked timestamps, and other rows did; when a weight was absurd, a time was
            far ahead, and more data were held.
    """

    rows: float = 0.0
    weight: float = 0.0
    labels: float = 0.0
    squares: float = 0.0
    clicks: float = 0.0
    unit: float = 1.0
    clump: float = 1.0
    swept_length: float = 0.0
    tidied_length: float = 0.0
    swept_rows: float = 0.0
    swept_weight: float = 0.0
    swept_clicks: float = 0.0
    swept_time: float = NEVER
    reviewed_rows: float = 0.0
    reviewed_clicks: float = 0.0
    sweeps: float = 0.0
    changed_at: float = 0.0
    change: float = 0.0
    level: float = 0.0
    prompt_share: float = 1.0
    mix_level: float = 0.0
    mix_tilt: float = 0.0
    frontier: float = NEVER
    undated_clicks_at: float = NEVER
    undated_rows_at: float = NEVER
    heavy_at: float = NEVER
    ahead_at: float = NEVER
    held_at: float = NEVER


class Core:
    """The table, the watermarks, and the solution as of the last sweep.

    Attributes:
        anchor, frame: The curve that the terms are measured from, and their scale; None at first.
        drift_changes: How the drift's level and its tilt change, as `terms.path` has it.
        summary: The swept rows, summed over their values so that a refit need not read them.
        pooled, delay: That of all late clicks; and the shape that the values stretch.
        carrier: The field whose values have delays of their own, or None.
        ignored: Fields for which there was no room.
        warnings: What the last sweep found wrong with the fields.
    """

    def __init__(self, record: Record, parts: Mapping[str, Record]) -> None:
        self.table, self.arrivals = Log(Cohorts, "cohorts", parts), Log(Arrivals, "arrivals", parts)
        self.tally, self.clock, self.feed, self.rulings = Tally(), Clock(), Feed(), Rulings()
        self.track = Track()
        self.drift_changes = np.tile(Priors.initial().change, (2, 1))
        self.summary: Cohorts | None = None
        self.pooled: Delay | None = None
        self.delay: Delay | None = None
        self.anchor: Curve | None = None
        self.frame = Frame(Link(), 0.0, 1.0, 1.0)
        self.fields: dict[str, Field] = {}
        self.carrier: str | None = None
        self.ignored: list[str] = []
        self.warnings: list[str] = []
        self._dropped: list[Field] = []
        self._unstored: Changes = {}
        if record:
            self._load(record, parts)

    def _load(self, record: Record, parts: Mapping[str, Record]) -> None:
        self.tally = Tally(*read_floats(record, "tally", len(astuple(self.tally))).tolist())
        self.clock = Clock.from_record(part("clock", record))
        self.feed = Feed.from_record(part("feed", record))
        self.rulings = Rulings.from_record(record)
        self.track = Track.load(part("track", record), parts)
        self.frame = Frame.from_record(record)
        self.drift_changes = read_floats(record, "drift_changes").reshape(self.drift_changes.shape)
        self.summary = Cohorts.from_record(parts[_SUMMARY]) if _SUMMARY in parts else None
        if "delays" in record:
            self.pooled, self.delay = map(Delay, read_floats(record, "delays").reshape(2, AGES + 1))
        self.anchor = Curve.from_record(own) if (own := part("anchor", record)) else None
        numbers, self.carrier, self.ignored, self.warnings = read_json(record, "names")
        for name, number in numbers.items():
            own = part(f"field.{number}", record)
            self.fields[name] = Field.load(number, own, parts, shaped=name == SEGMENT)
        sizes = {own.number: len(own) for own in self.fields.values()}
        tables: list[Rows] = [self.table.rows, self.arrivals.rows]
        for rows, size in zip(tables, record["lengths"], strict=True):
            codes = rows.codes.items()
            if len(rows) != size or any(
                c.min() < -1 or c.max() >= sizes.get(n, 0) for n, c in codes
            ):
                raise ValueError("the stored table is inconsistent")
        if _LIFTS in parts:
            lifts = read_floats(parts[_LIFTS], "lifts") / _STEPS
            self.table.rows.lifts[: lifts.size] = lifts

    @property
    def value_count(self) -> int:
        return sum(len(own) for name, own in self.fields.items() if name != SEGMENT)

    @property
    def clumping(self) -> float:
        """The variance that clumps add for each click."""
        return float(self.drift_changes[0, CLUMPING])

    @property
    def edges(self) -> Floats:
        """The times at which periods must not join, since the rows on either side are unlike."""
        begun = [own.table.rows[:, SINCE].min() for own in self.fields.values() if len(own)]
        frontier = np.nextafter(self.tally.frontier, np.inf)
        return np.array([frontier, *self.rulings.edges, *begun * self.feed.has_begun])

    def window(self, label_window: float | None) -> float | None:
        """With no window, no value is taken to be slower than nearly all the clicks seen."""
        return label_window or (self.pooled.quantile(_NEARLY_ALL) + 1 if self.pooled else None)

    def field(self, name: str) -> Field | None:
        """Return a field, which is made if it is new and there is room."""
        if name not in self.fields:
            if name != SEGMENT and len(self.fields.keys() - {SEGMENT}) >= MAX_FIELDS:
                self.ignored = [*(own for own in self.ignored if own != name), name][-MAX_FIELDS:]
                return None
            number = max((own.number for own in self.fields.values()), default=0) + 1
            self.fields[name] = Field.empty(number, shaped=name == SEGMENT)
        return self.fields[name]

    def keep_values(self, name: str, kept: Flags) -> None:
        """Forget a field's other values. Their rows stay, with no value."""
        own = self.fields[name]
        lost = [own.table.names[slot] for slot in np.flatnonzero(~kept).tolist()]
        slots = own.keep(kept)
        self.rulings = self.rulings.without(name, set(lost))
        self.track.trials, self.track.ends = {}, {}  # They know values by their old slots.
        if not kept.any():
            self.track.sums.pop(own.number, None)
            self._dropped.append(self.fields.pop(name))
            self.carrier = None if self.carrier == name else self.carrier
        self.rewrite(self.table.rows.recoded(own.number, slots if kept.any() else None))
        self.arrivals.rewrite(self.arrivals.rows.recoded(own.number, slots if kept.any() else None))

    def relift(self, lifts: Floats) -> None:
        """Replace all rows' lifts, which are stored apart so that the rows need not be."""
        self.table.revise(replace(self.table.rows, lifts=lifts))
        self._unstored[_LIFTS] = {"lifts": lifts * _STEPS}

    def rewrite(self, rows: Cohorts) -> None:
        self.table.rewrite(rows)
        self._unstored[_LIFTS] = None
        self.summarize(None)

    def summarize(self, summary: Cohorts | None) -> None:
        self.summary, self._unstored[_SUMMARY] = summary, summary.to_record() if summary else None

    @property
    def digest(self) -> tuple[Cohorts, int]:
        """The summary and the rows since, or else the table; and how many of them were swept."""
        swept = int(self.tally.swept_length)
        if self.summary is None:
            return self.table.rows, swept
        return Cohorts.joined([self.summary, self.table.since(swept)]), len(self.summary)

    def changes(self) -> tuple[Changes, Changes]:
        """Return the parts of the state, and of the curves, that changed since the last call."""
        states = (
            self._unstored | self.table.changes() | self.arrivals.changes() | self.track.changes()
        )
        curves: Changes = {}
        for own in (*self._dropped, *self.fields.values()):
            own_states, own_curves = own.changes()
            states, curves = states | own_states, curves | own_curves
        self._dropped, self._unstored = [], {}
        return states, curves

    def to_record(self) -> Record:
        numbers = {name: own.number for name, own in self.fields.items()}
        record = {
            "tally": np.array(astuple(self.tally), dtype=np.float64),
            "drift_changes": self.drift_changes.flatten(),
            "lengths": np.array([len(self.table), len(self.arrivals)]),
            "names": json_array([numbers, self.carrier, self.ignored, self.warnings]),
            **nest("clock", self.clock.to_record()),
            **nest("feed", self.feed.to_record()),
            **nest("anchor", self.anchor.to_record() if self.anchor else {}),
            **nest("track", self.track.to_record()),
            **self.rulings.to_record(),
            **self.frame.to_record(),
        }
        for own in self.fields.values():
            record |= nest(f"field.{own.number}", own.to_record())
        if self.pooled and self.delay:
            record["delays"] = np.append(self.pooled.come, self.delay.come)
        return record
