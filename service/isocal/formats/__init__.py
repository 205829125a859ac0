"""Files to observations, and curves to files."""

from isocal.formats.errors import MissingExtraError, TooLargeError
from isocal.formats.export.curves import export_curve
from isocal.formats.export.sql import export_sql_by_segment
from isocal.formats.read.options import ReadOptions
from isocal.formats.read.reader import read_body
from isocal.formats.read.registry import MEDIA_TYPES
from isocal.formats.read.source import gunzip

__all__ = [
    "MEDIA_TYPES",
    "MissingExtraError",
    "ReadOptions",
    "TooLargeError",
    "export_curve",
    "export_sql_by_segment",
    "gunzip",
    "read_body",
]
