"""Files to observations, and curves to files.

The reader of files is `read.reader`. It is not imported here, because it loads PyArrow, and nor are
the exports, which load Numba.
"""

from isocal.formats.errors import MissingExtraError, TooLargeError
from isocal.formats.read.options import ReadOptions
from isocal.formats.read.source import gunzip

__all__ = [
    "MissingExtraError",
    "ReadOptions",
    "TooLargeError",
    "gunzip",
]
