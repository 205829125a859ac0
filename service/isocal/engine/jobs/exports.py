"""Writing a version's curves out, in the event loop if that is quick and in a pool if not."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import orjson

from isocal.calibration.curve import Curve
from isocal.calibration.curve_set import CurveSet
from isocal.calibration.inputs.categories import field_columns
from isocal.engine.pool.worker import Context
from isocal.errors import RefusedError
from isocal.formats.export.effects import EffectTables
from isocal.formats.export.omissions import omission_note
from isocal.formats.export.onnx_model import export_onnx
from isocal.formats.export.sql import export_sql, export_sql_by_segment
from isocal.formats.export.sql_effects import export_sql_with_effects
from isocal.store.parts import Part, curves_of

Format = Literal["json", "onnx", "sql"]

_INLINE_KNOTS = 2000
_INLINE_SEGMENTS = 4


@dataclass(frozen=True)
class Export:
    """What to write: the curve of `segment` and `fields`, or every segment's, or all effects."""

    format: Format
    segment: str | None
    fields: Mapping[str, str | None]
    all_segments: bool
    all_fields: bool
    column: str
    segment_column: str
    float32: bool
    dialect: str | None = None

    def __post_init__(self) -> None:
        if self.all_fields and (self.segment or self.fields):
            raise RefusedError("all_fields: goes with neither segment nor fields; drop one")
        if self.all_segments and self.segment:
            raise RefusedError("all_segments: does not go with segment; drop one")
        if self.all_segments and self.fields and self.format == "onnx":
            raise RefusedError("all_segments: in ONNX, does not go with fields; use all_fields")
        if self.float32 and self.format != "onnx":
            raise RefusedError("float32: goes only with format=onnx")
        if self.dialect and self.format != "sql":
            raise RefusedError("dialect: goes only with format=sql")

    def omitted(self, curves: CurveSet) -> list[str]:
        """The model's fields that this leaves out."""
        return [] if self.all_fields else sorted(curves.fields.keys() - self.fields.keys())

    def is_quick(self, curves: CurveSet) -> bool:
        has_many = self.all_segments and len(curves.segment_names) > _INLINE_SEGMENTS
        is_few = self.format == "json" and not (has_many or self.all_fields)
        return is_few and len(self._curve(curves, self.segment).x) <= _INLINE_KNOTS

    def render(self, version: int, curves: CurveSet) -> bytes:
        if self.format == "json":
            return self._json(version, curves)
        note = omission_note(self.omitted(curves))
        if self.format == "onnx":
            return self._onnx(curves, note)
        return (f"/* {note} */\n" if note else "").encode() + self._sql(curves)

    def _json(self, version: int, curves: CurveSet) -> bytes:
        document = self._curve(curves, self.segment).to_dict()
        document |= {"version": version, "segment": self.segment}
        if self.fields:
            document["fields"] = self.fields
        if omitted := self.omitted(curves):
            document["omitted_fields"] = omitted
        tables = EffectTables.of(curves, with_fields=True) if self.all_fields else None
        if self.all_fields:
            document["effects"] = tables and tables.to_dict()
        if self.all_segments or (self.all_fields and not tables):
            by_segment = self._by_segment(curves)
            document["segments"] = {name: curve.to_dict() for name, curve in by_segment.items()}
        return orjson.dumps(document)

    def _sql(self, curves: CurveSet) -> bytes:
        columns = {"column": self.column, "segment_column": self.segment_column}
        if self.all_fields and (tables := EffectTables.of(curves, with_fields=True)):
            return export_sql_with_effects(tables, dialect=self.dialect, **columns)
        curve = self._curve(curves, self.segment)
        if self.all_segments or self.all_fields:
            segments = self._by_segment(curves)
            return export_sql_by_segment(curve, segments, dialect=self.dialect, **columns)
        return export_sql(curve, self.column, self.dialect)

    def _onnx(self, curves: CurveSet, note: str) -> bytes:
        tables = None
        if self.all_segments or self.all_fields:
            tables = EffectTables.of(curves, with_fields=self.all_fields)
            if tables is None and curves.segment_names:
                raise RefusedError(
                    "format: ONNX cannot hold all the segments of a version that an earlier "
                    "release published; export one segment, or a newer version"
                )
        curve = self._curve(curves, self.segment)
        return export_onnx(curve, tables, float32=self.float32, note=note)

    def _curve(self, curves: CurveSet, segment: str | None) -> Curve:
        return curves.curve(segment, field_columns(self.fields, 1))

    def _by_segment(self, curves: CurveSet) -> dict[str, Curve]:
        return {name: self._curve(curves, name) for name in sorted(curves.segment_names)}


async def render_export(
    context: Context, export: Export, version: int, parts: Mapping[str, Part]
) -> bytes:
    """Parts come as their stored bytes, which cost the event loop little more than a copy."""
    return export.render(version, curves_of(parts))
