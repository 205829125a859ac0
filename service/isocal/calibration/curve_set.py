"""One published version of a model: its overall curve, and the effects that move it."""

from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.curve import Curve, Scale
from isocal.calibration.fields.backbone import KNOWN, VARIANCE, Backbone
from isocal.calibration.fields.frame import NODES
from isocal.calibration.fields.lookup import Lookup
from isocal.calibration.inputs.categories import Categories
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

Fields = Mapping[str, Categories]

_WIDEST = 36.0  # The log-odds of the last probabilities that floats can tell from 1.
_NO_NODES = np.zeros((1, NODES.size))


def prefix_of(number: int) -> str:
    """Begin the names of a field's parts, in the state and in the curves."""
    return f"{RESERVED}field:{number}:"


class CurveSet:
    """A prediction is lookups, sums and one interpolation; `fields.backbone` has the rule.

    Attributes:
        backbone: None where there are no effects.
        fields: For each field, rows of variance, level and tilt.
        segments: Rows of variance, then the effect at each node.
    """

    def __init__(self, parts: Mapping[str, Record], earlier: "CurveSet | None" = None) -> None:
        """Load a version's parts. Those that are the same objects as in `earlier` cost nothing."""
        self._record = record = parts[OVERALL]
        self._overall = Curve.from_record(record)
        self._released = ReleasedSegments(parts) if Kind.of(record) == Kind.FORMAT_1 else None
        self.backbone: Backbone | None = None
        self.fields: dict[str, Lookup] = {}
        self.segments: Lookup | None = None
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
            if self.segments and "ordered" in effects:
                slots = [self.segments.slot_of[name] for name in read_json(effects, "ordered")]
                nodes = read_floats(effects, "ordered_nodes").reshape(len(slots), NODES.size)
                self.segments.rows[slots, 1:] = nodes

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

    @cached_property
    def segment_nodes(self) -> Floats:
        """Each segment's finished effect at the nodes, and a last row of zeros."""
        if self.backbone is None or self.segments is None:
            return _NO_NODES
        return np.vstack([self.backbone.monotone(self.segments.rows[:-1, 1:]), _NO_NODES])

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
        self, scores: Floats, segments: Categories | None = None, fields: Fields | None = None
    ) -> Floats:
        if self._released and segments:
            return self._released.predict(scores, segments)
        if self.backbone is None or not (segments or fields):
            return self._overall(scores)
        totals, slots = self._totals(scores.size, segments, fields or {})
        return self.backbone.predict(scores, totals, slots, self.segment_nodes)

    def interval(
        self, scores: Floats, segments: Categories | None, fields: Fields | None, level: float
    ) -> tuple[Floats, Floats]:
        """Bound the true rate. With no segment or fields given, it is that of all traffic."""
        variances: Floats | float = 0.0
        if self.backbone is not None and (segments or fields):
            fields = fields or {}
            variances = self._totals(scores.size, segments, fields)[0][:, VARIANCE]
        predictions = self.predict(scores, segments, fields)
        return self._uncertainty.interval(scores, predictions, variances, level)

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        record = part("uncertainty", self._record)
        return Uncertainty.from_record(record) if record else Uncertainty.before_data()

    def _totals(
        self, rows: int, segments: Categories | None, fields: Fields
    ) -> tuple[Floats, Integers]:
        """Sum each row's effects of fields, and find its segment's slot."""
        totals = np.zeros((rows, KNOWN + 1))
        if segments and self.segments:
            own = newest = self.segments.slots(segments)
            totals[:, VARIANCE] = self.segments.rows[own, 0]
        else:
            own = newest = np.full(rows, -1)
        for name in sorted(fields):
            if lookup := self.fields.get(name):
                slots = lookup.slots(fields[name])
                totals[:, :KNOWN] += lookup.rows.take(slots, axis=0)
                newest = np.maximum(newest, slots)
        totals[:, KNOWN] = newest >= 0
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
