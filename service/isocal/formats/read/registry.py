"""The formats that can be read. A new one is a file that defines a `Format`, and a line here."""

from collections.abc import Iterator

from isocal.formats.read.arrow import ARROW_FILE, ARROW_STREAM, PARQUET
from isocal.formats.read.delimited import DELIMITED
from isocal.formats.read.json_rows import JSON_LIST, NDJSON
from isocal.formats.read.reading import Reading
from isocal.formats.read.source import Source
from isocal.formats.read.table import Chunk
from isocal.formats.read.workbook import WORKBOOK

# The first that recognises a file reads it. Delimited text takes anything, so it stays last.
FORMATS = (
    PARQUET,
    ARROW_FILE,
    ARROW_STREAM,
    WORKBOOK,
    JSON_LIST,
    NDJSON,
    DELIMITED,
)


def chunks_of(source: Source, reading: Reading) -> Iterator[Chunk]:
    head = source.head()
    format_ = next(format_ for format_ in FORMATS if format_.recognises(head, reading.options))
    return format_.chunks(source, reading)
