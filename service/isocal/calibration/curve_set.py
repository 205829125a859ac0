"""One published version of a model: its overall curve, and the effects that move it."""

from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.curve import Curve, Scale
from isocal.calibration.fields.backbone import KNOWN, VARIANCE, Backbone, add_effects
from isocal.calibration.fields.frame import NODES
from isocal.calibration.fields.lookup import Column, Lookup
from isocal.calibration.inputs.categories import (
    FIELD_VALUES,
    SEGMENT_NAMES,
    Categories,
    check_field_names,
    field_columns,
    segment_column,
)
from isocal.calibration.record import (
    OVERALL,
    RESERVED,
    Floats,
    Integers,
    Kind,
    Record,
    part,
    parts_under,
    read_floats,
    read_json,
)
from isocal.calibration.released.segments import ReleasedSegments
from isocal.calibration.sums.delta import SEGMENT
from isocal.calibration.uncertainty import Uncertainty

Fields = Mapping[str, Column]

_WIDEST = 36.0  # The log-odds of the last probabilities that floats can tell from 1.
_NO_SEGMENT = np.array([-1])
_NO_NODES = np.zeros((1, NODES.size))


def prefix_of(number: int) -> str:
    """Begin the names of a field's parts, in the state and in the curves."""
    return f"{RESERVED}field:{number}:"


class CurveSet:
    """A prediction is lookups, sums and one interpolation; `fields.backbone` has the rule.

    Attributes:
        backbone: None where there are no effects.
        fields: For each field, rows of variance, level, tilt and 1.
        segments: Rows of variance, the effect at each node, and 1.
        segment_nodes: Each segment's finished effect at the nodes, and a last row of zeros.
    """

    def __init__(self, parts: Mapping[str, Record], earlier: "CurveSet | None" = None) -> None:
        """Load a version's parts. Those that are the same objects as in `earlier` cost nothing."""
        self._record = record = parts[OVERALL]
        self._overall = Curve.from_record(record)
        self._released = ReleasedSegments(parts) if Kind.of(record) == Kind.FORMAT_1 else None
        self.backbone: Backbone | None = None
        self.fields: dict[str, Lookup] = {}
        self.segments: Lookup | None = None
        self.segment_nodes: Floats = _NO_NODES
        if effects := part("effects", record):
            self.backbone = Backbone.from_record(self._overall, effects)
            numbers = read_json(effects, "fields")
            variances = read_floats(effects, "new_variances", len(numbers))
            for (name, number), variance in zip(numbers.items(), variances, strict=True):
                unknown = np.append(variance, np.zeros(NODES.size if name == SEGMENT else 2))
                before = earlier._lookup(name) if earlier else None
                self.fields[name] = Lookup.load(
                    parts_under(prefix_of(number), parts), unknown, before
                )
            self.segments = self.fields.pop(SEGMENT, None)
            if self.segments:
                self._finish_segments(self.backbone, self.segments, effects)

    def _finish_segments(self, backbone: Backbone, segments: Lookup, effects: Record) -> None:
        nodes = segments.rows[:, 1:-1].copy()
        if "ordered" in effects:
            slots = [segments.slot_of[name] for name in read_json(effects, "ordered")]
            nodes[slots] = read_floats(effects, "ordered_nodes").reshape(len(slots), NODES.size)
        nodes[:-1] = backbone.monotone(nodes[:-1])
        self.segment_nodes = nodes
        self._segment_totals = np.zeros((len(nodes), KNOWN + 1))
        self._segment_totals[:, [VARIANCE, KNOWN]] = segments.rows[:, [0, -1]]

    def _lookup(self, name: str) -> Lookup | None:
        return self.segments if name == SEGMENT else self.fields.get(name)

    @classmethod
    def of(cls, curve: Curve) -> "CurveSet":
        return cls({OVERALL: Kind.CURVE.tag | curve.to_record()})

    @property
    def segment_names(self) -> Collection[str]:
        if self._released:
            return self._released.names
        return self.segments.names[: self.segments.size] if self.segments else []

    @property
    def value_count(self) -> int:
        """How many segments and values of fields have an effect."""
        return sum(lookup.size for lookup in (self.segments, *self.fields.values()) if lookup)

    def columns(self, rows: int, segments: object, fields: object) -> tuple[Column | None, Fields]:
        """Check segments and fields as callers send them. The result suits only this version."""
        named: Column | None = None
        if segments is not None:
            named = self.segments.find(segments, rows, SEGMENT_NAMES) if self.segments else None
            if named is None:
                named = segment_column(segments, rows)
        if type(fields) is not dict:
            return named, field_columns(fields, rows)
        if not fields.keys() <= self.fields.keys():
            check_field_names(list(fields))
        columns: dict[str, Column] = {}
        for name, values in fields.items():
            lookup = self.fields.get(name)
            slots = lookup.find(values, rows, FIELD_VALUES) if lookup else None
            columns[name] = (
                FIELD_VALUES.column(f"fields.{name}", values, rows) if slots is None else slots
            )
        return named, columns

    def curve(self, segment: str | None = None, fields: Fields | None = None) -> Curve:
        """Return the curve of a segment and one row of `fields`, or else the overall curve."""
        if self._released and segment:
            return self._released.curve(segment)
        if self.backbone is None or not (segment or fields):
            return self._overall
        column = Categories((segment,), np.zeros(1, dtype=np.int64)) if segment else None
        (totals,), (slot,) = self._totals(1, column, fields or {})
        if not totals[KNOWN]:
            return self._overall
        return self.backbone.curve_for(totals, self.segment_nodes[slot])

    def predict(
        self, scores: Floats, segments: Column | None = None, fields: Fields | None = None
    ) -> Floats:
        if self._released and isinstance(segments, Categories):
            return self._released.predict(scores, segments)
        if self.backbone is None or (segments is None and not fields):
            return self._overall(scores)
        totals, slots = self._totals(scores.size, segments, fields or {})
        return self.backbone.predict(scores, totals, slots, self.segment_nodes)

    def interval(
        self, scores: Floats, segments: Column | None, fields: Fields | None, level: float
    ) -> tuple[Floats, Floats]:
        """Bound the true rate. With no segment or fields given, it is that of all traffic."""
        variances: Floats | float = 0.0
        if self.backbone is not None and (segments is not None or fields):
            fields = fields or {}
            variances = self._totals(scores.size, segments, fields)[0][:, VARIANCE]
        predictions = self.predict(scores, segments, fields)
        return self._uncertainty.interval(scores, predictions, variances, level)

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        record = part("uncertainty", self._record)
        return Uncertainty.from_record(record) if record else Uncertainty.before_data()

    def _totals(
        self, rows: int, segments: Column | None, fields: Fields
    ) -> tuple[Floats, Integers]:
        """Sum each row's effects of fields, and find its segment's slot."""
        if segments is not None and self.segments:
            own = self.segments.slots(segments)
            totals = self._segment_totals.take(own, 0)
        else:
            own, totals = _NO_SEGMENT.repeat(rows), np.zeros((rows, KNOWN + 1))
        for name in sorted(fields):
            if lookup := self.fields.get(name):
                add_effects(totals, lookup.rows, lookup.slots(fields[name]))
        return totals, own


def initial_curve(config: ModelConfig) -> Curve | None:
    """Return the score's own probability, or its complement if decreasing, where it has one."""
    if not config.scores_are_predictions:
        return None
    sign = 1 if config.increasing else -1
    if config.score_type == "probability" and config.method != "auto":
        return Curve(np.array([0.0, 1.0]), np.array([0.0, 1.0])[::sign])
    scale: Scale = "logit" if config.score_type == "probability" else "identity"
    x = np.array([-700.0, 0.0, _WIDEST] if config.increasing else [-_WIDEST, 0.0, 700.0])
    return Curve(x, sign * x, scale, "logit")
