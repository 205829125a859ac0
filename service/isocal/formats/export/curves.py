"""Curves as files for other systems."""

from typing import TYPE_CHECKING, Literal

from isocal.formats.export.onnx_graph import export_onnx
from isocal.formats.export.sql import export_sql

if TYPE_CHECKING:
    from isocal.calibration.curve import Curve


def export_curve(curve: "Curve", format: Literal["onnx", "sql"], *, column: str = "score") -> bytes:
    """`column` is the name that SQL reads scores from."""
    if format == "onnx":
        return export_onnx(curve)
    if format == "sql":
        return export_sql(curve, column)
    raise ValueError(f"format must be 'onnx' or 'sql', got {format!r}")
