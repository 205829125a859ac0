"""Files to observations, and curves to files.

The reader of files is `read.reader`. It is not imported here, because it loads PyArrow.
"""

from isocal.formats.errors import MissingExtraError, TooLargeError
from isocal.formats.export.curves import export_curve
from isocal.formats.export.sql import export_sql_by_segment
from isocal.formats.read.options import ReadOptions
from isocal.formats.read.source import gunzip

__all__ = [
    "MissingExtraError",
    "ReadOptions",
    "TooLargeError",
    "export_curve",
    "export_sql_by_segment",
    "gunzip",
]
