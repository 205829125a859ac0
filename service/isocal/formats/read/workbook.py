"""Excel workbooks. A sheet is written out as CSV, so titles, totals and the rest read alike."""

import csv
import gzip
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from datetime import datetime, time, timedelta
from decimal import Decimal
from itertools import islice
from typing import Any, BinaryIO, NamedTuple
from weakref import WeakKeyDictionary

from isocal.formats.errors import FileError, MissingExtraError, TooLargeError, import_extra, shown
from isocal.formats.read.delimited import DELIMITED
from isocal.formats.read.delimited_header import SEARCH_LINES, names_the_columns
from isocal.formats.read.headers import FIELD_ROLE
from isocal.formats.read.options import ReadOptions
from isocal.formats.read.parts import WORKBOOK_PART, ZIP_MAGIC, check_zip_method
from isocal.formats.read.reading import Reading
from isocal.formats.read.source import Limits, Source
from isocal.formats.read.table import Chunk, Format

# Excel's own limit. A file can name any row, and those before it would be passed over one by one.
_MOST_ROWS = 1 << 20
_MERGED_DOWN = re.compile(rb'mergeCell ref="([A-Z]{1,3}(\d{1,7}):[A-Z]{1,3}(?!\2")(\d{1,7}))"')


class _Sheet(NamedTuple):
    """`text` is gzipped CSV, and `merged` some cells that span several rows."""

    text: bytes
    merged: dict[int, str]


# Looking ahead reads a file again, and a workbook is slow to parse.
_SHEETS: WeakKeyDictionary[Source, _Sheet] = WeakKeyDictionary()


def _chunks(source: Source, reading: Reading) -> Iterator[Chunk]:
    if source not in _SHEETS:
        with source.open_seekable() as stream:
            _SHEETS[source] = _read_sheet(stream, source.limits, reading.options)
    text, merged = _SHEETS[source]
    for chunk in DELIMITED.chunks(replace(source, open_raw=lambda: io.BytesIO(text)), reading):
        has_names = any(role.startswith((FIELD_ROLE, "segment")) for role in chunk.layout)
        if has_names and (below := [merged[row] for row in chunk.lines if row in merged]):
            reading.warn(
                "merged cells",
                f"The workbook has merged cells, such as {below[0]}, and only the first row of "
                "each was read as having its value. If they hold names, unmerge and fill them.",
            )
        yield replace(chunk, unit="row")


def _read_sheet(stream: BinaryIO, limits: Limits | None, options: ReadOptions) -> _Sheet:
    try:
        with zipfile.ZipFile(stream) as archive:
            if WORKBOOK_PART not in archive.namelist():
                raise FileError("this is a zip archive inside another; unpack it")
            if limits:
                for member in archive.infolist():
                    check_zip_method(member)
                limits.check_bytes(sum(member.file_size for member in archive.infolist()))
            openpyxl = import_extra("openpyxl", "excel", "Reading a workbook")
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="openpyxl")  # Of styles that it drops.
                book = openpyxl.load_workbook(
                    stream, read_only=True, data_only=True, keep_links=False
                )
                with closing(book):
                    sheet = _chosen(book.worksheets, limits, options)
                    text = _as_csv(_rows(sheet, limits), limits, options)
            return _Sheet(text, _merged_down(archive))
    except (FileError, TooLargeError, MissingExtraError):
        raise
    except Exception as error:  # Damage shows as whatever the XML parser or the library raises.
        raise FileError(f"the Excel workbook cannot be read: {shown(str(error), 100)}") from None


def _chosen(sheets: list[Any], limits: Limits | None, options: ReadOptions) -> Any:
    if options.sheet:
        found = [sheet for sheet in sheets if sheet.title.casefold() == options.sheet.casefold()]
    else:
        visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        tops = [(sheet, list(islice(_rows(sheet, limits), SEARCH_LINES))) for sheet in visible]
        found = [sheet for sheet, top in tops if any(names_the_columns(r, options) for r in top)]
        found = found or [sheet for sheet, top in tops if any(top)] or visible[:1]
    if len(found) == 1:
        return found[0]
    names = ", ".join(shown(sheet.title) for sheet in (found or sheets)[:20])
    raise FileError(f"choose among the sheets {names} with {options.spell('sheet', 'NAME')}")


def _rows(sheet: Any, limits: Limits | None) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # Some writers state too few rows.
    cells = 0
    for number, row in enumerate(sheet.iter_rows(), 1):
        if number > _MOST_ROWS:
            raise FileError(f"the sheet has over {_MOST_ROWS:,} rows")
        cells += len(row)
        if limits:
            limits.check_bytes(cells)
        texts = ["" if cell.value is None else _text(cell) for cell in row]
        yield texts if any(texts) else []


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, datetime | time):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, timedelta):
        return str(value)
    if isinstance(value, str):
        return re.sub(r"[\r\n]+", " ", value)  # So that a line's number is its row's.
    # As it is shown, since a % in the header would otherwise divide it again.
    if "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or ""):
        return f"{Decimal(repr(value)).scaleb(2):e}%"
    return repr(value)


def _as_csv(rows: Iterable[list[str]], limits: Limits | None, options: ReadOptions) -> bytes:
    delimiter = "\t" if options.delimiter == "tab" else options.delimiter or ","
    packed, width = io.BytesIO(), 0
    # The byte-order mark outranks an encoding that is meant for other files.
    with gzip.open(packed, "wt", 1, "utf-8-sig", "replace", newline="") as text:
        writer, size = csv.writer(text, delimiter=delimiter, lineterminator="\n"), 0
        for row in rows:
            # A row ends with its last value.
            width = max(width, len(row))
            size += writer.writerow(row + [""] * (width - len(row)) if row else row)
            if limits:
                limits.check_bytes(size)
    return packed.getvalue()


def _merged_down(archive: zipfile.ZipFile) -> dict[int, str]:
    """By their last row. The library's streaming reader does not give them."""
    merged: dict[int, str] = {}
    for name in archive.namelist():
        if name.startswith("xl/worksheets/"):
            with archive.open(name) as xml:
                while block := xml.read(1 << 20):
                    merged |= {
                        int(last): at.decode() for at, _, last in _MERGED_DOWN.findall(block)
                    }
    return merged


WORKBOOK = Format(lambda head, options: head.startswith(ZIP_MAGIC), _chunks)
