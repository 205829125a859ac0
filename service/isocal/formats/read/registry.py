"""The formats that can be read. A new one is a file that defines a `Format`, and a line here."""

from isocal.formats.read.arrow import ARROW, PARQUET
from isocal.formats.read.delimited import DELIMITED
from isocal.formats.read.ndjson import NDJSON
from isocal.formats.read.options import ReadOptions
from isocal.formats.read.source import Source
from isocal.formats.read.table import Format

# The first that recognises a file reads it. Delimited text takes anything, so it stays last.
FORMATS = (
    PARQUET,
    ARROW,
    NDJSON,
    DELIMITED,
)

# Content decides the format, so the types that say little about it are accepted too.
MEDIA_TYPES = (
    *(media_type for format_ in reversed(FORMATS) for media_type in format_.media_types),
    "application/gzip",
    "application/octet-stream",
)


def detect_format(source: Source, options: ReadOptions) -> Format:
    head = source.head()
    return next(format_ for format_ in FORMATS if format_.recognises(head, options))
