"""Writing a version's curves out, in the event loop if that is quick and in a pool if not."""

from dataclasses import dataclass
from typing import Literal

import orjson

from isocal.engine.pool.worker import Context
from isocal.engine.serving.version import Version
from isocal.formats import export_curve, export_sql_by_segment

Format = Literal["json", "onnx", "sql"]


@dataclass(frozen=True)
class Export:
    format: Format
    segment: str | None
    all_segments: bool
    column: str
    segment_column: str

    def render(self, version: Version) -> bytes:
        curve = version.curve(self.segment)
        names = version.segment_names if self.all_segments else []
        segments = {name: version.curve(name) for name in names}
        if self.format == "json":
            document = curve.to_dict() | {"version": version.number, "segment": self.segment}
            if self.all_segments:
                document["segments"] = {name: each.to_dict() for name, each in segments.items()}
            return orjson.dumps(document)
        if self.all_segments:
            return export_sql_by_segment(
                curve, segments, column=self.column, segment_column=self.segment_column
            )
        return export_curve(curve, self.format, column=self.column)


async def render_export(context: Context, export: Export, version: Version) -> bytes:
    return export.render(version)
