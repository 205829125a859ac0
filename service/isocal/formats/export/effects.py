"""A version's effects as plain tables, which each format writes out, and their JSON."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from isocal.calibration.curve_set import CurveSet
from isocal.calibration.fields.backbone import LEAST_SLOPE, LEVEL, MOST_SHIFT, TILT, Backbone
from isocal.calibration.fields.frame import NODES
from isocal.calibration.inputs.categories import usual_spelling
from isocal.calibration.record import Floats

REACH, STEP = float(NODES[-1]), float(NODES[1] - NODES[0])
LEAST_TILT = LEAST_SLOPE - 1

RULE = (
    "Look up each of the row's values, as text, in fields[name], and its segment in segments; "
    "text that is not there but spells a whole number or a boolean, such as '101.0' or 'True', is "
    "looked up again as '101' or 'true'. If none is found, use the overall curve. Otherwise: "
    "L = level + the first numbers of the values found; T = tilt + their second numbers; "
    "S = the segment's numbers, or zeros; "
    f"u = log_odds + max(T / spread, {LEAST_TILT:g}) * "
    f"clip(log_odds - centre, -{REACH:g} * spread, {REACH:g} * spread); "
    f"v = u + clip(L, -{MOST_SHIFT:g}, {MOST_SHIFT:g}) + the linear interpolation of (nodes, S) at "
    "(u - centre) / spread, constant beyond the ends; "
    "y = v if output_scale is 'logit', else low + span / (1 + exp(-v)) + carry, "
    "clipped to 0 to 1 if bounded; then follow the overall curve's rule with these knots (x, y)"
)


class Table(NamedTuple):
    """A row of numbers for each name."""

    names: list[str]
    rows: Floats

    def with_other_spellings(self) -> "Table":
        """Add "101.0" and "True", which a caller may send, and the service finds too."""
        taken = set(self.names)
        others = {
            other: slot
            for slot, name in enumerate(self.names)
            if name[-1].isdigit() or name in ("true", "false")
            for other in ([f"{name}.0"] if name[-1].isdigit() else [name.title(), name.upper()])
            if other not in taken and usual_spelling(other) == name
        }
        rows = np.vstack([self.rows, self.rows[list(others.values())]])
        return Table([*self.names, *others], rows)


@dataclass(frozen=True)
class EffectTables:
    """All that an export needs in order to move the curve.

    Attributes:
        fields: Each value's level and tilt.
        segments: Each segment's effect at the nodes.
    """

    backbone: Backbone
    fields: Mapping[str, Table]
    segments: Table

    @classmethod
    def of(cls, curves: CurveSet, *, with_fields: bool) -> "EffectTables | None":
        """Return None if no effect moves the version's curve."""
        fields = {
            name: Table(lookup.names[: lookup.size], lookup.rows[:-1, [LEVEL, TILT]])
            for name, lookup in sorted(curves.fields.items())
            if with_fields
        }
        segments = Table(list(curves.segment_names), curves.segment_nodes[:-1])
        if curves.backbone is None or not (fields or segments.names):
            return None
        return cls(curves.backbone, fields, segments)

    def to_dict(self) -> dict[str, Any]:
        backbone, frame = self.backbone, self.backbone.frame
        return {
            "rule": RULE,
            "x": backbone.x.tolist(),
            "log_odds": backbone.log_odds.tolist(),
            "carry": backbone.carry.tolist(),
            "centre": frame.centre,
            "spread": frame.spread,
            "low": frame.link.low,
            "span": frame.link.span,
            "bounded": backbone.bounded,
            "level": backbone.level,
            "tilt": backbone.tilt,
            "nodes": NODES.tolist(),
            "fields": {name: _by_name(table) for name, table in self.fields.items()},
            "segments": _by_name(self.segments),
        }


def _by_name(table: Table) -> dict[str, list[float]]:
    return dict(zip(table.names, table.rows.tolist(), strict=True))
