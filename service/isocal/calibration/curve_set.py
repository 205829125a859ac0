"""One published version of a model: its overall curve and its segments'."""

from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.curve import Curve, Scale
from isocal.calibration.fields.segments import Evidence, Reference
from isocal.calibration.inputs.categories import Categories
from isocal.calibration.record import Floats, Record, part

_WIDEST = 36.0  # The log-odds of the last probabilities that floats can tell from 1.


class CurveSet:
    """The curves of a version. A segment's is derived on first use."""

    def __init__(self, overall: Record, segments: Mapping[str, Record]) -> None:
        self._record = overall
        self._overall = Curve.from_record(overall)
        self._segment_records = segments
        self._derived: dict[str, Curve] = {}

    @property
    def segment_names(self) -> Collection[str]:
        return self._segment_records.keys()

    def curve(self, segment: str | None = None) -> Curve:
        """Return a segment's curve. An unseen segment gets the overall curve."""
        if segment is None or segment not in self._segment_records:
            return self._overall
        if segment not in self._derived:
            self._derived[segment] = self._derive(self._segment_records[segment])
        return self._derived[segment]

    def predict(self, scores: Floats, segments: Categories | None = None) -> Floats:
        if segments is None or not self._segment_records:
            return self._overall(scores)
        if len(segments.names) == 1 and not segments.codes.any():
            return self.curve(segments.names[0])(scores)
        order = np.argsort(segments.codes)
        ends = np.bincount(segments.codes + 1, minlength=len(segments.names) + 1).cumsum().tolist()
        grouped = scores[order]
        for name, start, end in zip((None, *segments.names), [0, *ends], ends, strict=False):
            grouped[start:end] = self.curve(name)(grouped[start:end])
        predictions = np.empty(scores.size)
        predictions[order] = grouped
        return predictions

    @cached_property
    def _reference(self) -> Reference | None:
        record = part("reference", self._record)
        return Reference.from_record(self._overall, record) if record else None

    def _derive(self, record: Record) -> Curve:
        if "points" not in record:  # A segment in `segment_order` is published as a finished curve.
            return Curve.from_record(record)
        if (reference := self._reference) is None:
            return self._overall
        evidence = Evidence.from_record(record, reference.elapsed)
        return reference.curve_through(reference.knot_values(evidence))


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
