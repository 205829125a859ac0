"""CSV and TSV, as spreadsheets and databases export them."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from operator import itemgetter

from isocal.formats.errors import FileError, shown
from isocal.formats.read.headers import find_columns, roles_present
from isocal.formats.read.options import ReadOptions
from isocal.formats.read.source import Source
from isocal.formats.read.table import BadRow, Chunk, Format
from isocal.formats.read.text import as_windows_1252, head_text, line_blocks

_DELIMITERS = ",;\t| "
_HEADER_SEARCH_LINES = 100
# A quote that stays open for longer is a mistake, and must not swallow the rows below it.
_MAX_LINES_IN_A_ROW = 100
# Blank rows, a README's closing code fence, and the mark with which DOS ends a file.
_NOT_ROWS = ("", "```", "\x1a")
_TOTAL = re.compile(r"\s*(grand )?(totals?|sum|summe|gesamt)\W*", re.IGNORECASE)
_NUMBER = re.compile(r"\s*[-+]?[.,]?\d[\d.,eE+%-]*\s*")

_OTHER_FILES = {
    b"PK\x03\x04": "a zip archive or an Excel workbook; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it, or use gzip",
    b"\xfd7zXZ": "compressed with xz; unpack it, or use gzip",
    b"BZh9": "compressed with bzip2; unpack it, or use gzip",
}

Row = Sequence[str]


@dataclass(frozen=True)
class _Header:
    names: Row
    delimiter: str
    # The header is lines[start:stop] of the file.
    start: int
    stop: int


def _chunks(source: Source, options: ReadOptions) -> Iterator[Chunk]:
    _refuse_binary(source.head(), options)
    blocks = line_blocks(source, options)
    lines = next(blocks, [])
    header = _find_header(lines, options)
    table = _Table(header, find_columns(header.names, options))
    yield table.chunk([], [], table.rows_above(lines[: header.start]))

    next_line, unfinished = header.stop + 1, list[str]()
    for block in chain([lines[header.stop :]], blocks, [None]):
        lines = unfinished + (block or [])
        chunk, used = table.parse(lines, next_line, is_last=block is None)
        next_line, unfinished = next_line + used, lines[used:]
        yield chunk


def _refuse_binary(head: bytes, options: ReadOptions) -> None:
    for magic, description in _OTHER_FILES.items():
        if head.startswith(magic):
            raise FileError(f"this is {description}")
    if "\0" in head_text(head, options).partition("\n")[0]:
        raise FileError("this is not CSV, TSV, NDJSON, Parquet or Arrow")


def _find_header(lines: list[str], options: ReadOptions) -> _Header:
    """Take the first line that names scores and outcomes, or else the most header-like one."""
    delimiters = {None: _DELIMITERS, "tab": "\t"}.get(options.delimiter, options.delimiter)
    best, best_rank = None, (0, 0)
    for start in range(min(len(lines), _HEADER_SEARCH_LINES)):
        for delimiter in delimiters or ():
            try:
                names, stop = _row_at(lines, start, delimiter)
            except csv.Error:
                continue
            roles = roles_present(names, options)
            is_header = "score" in roles and bool(roles & {"label", "clicks"})
            header = _Header(names, delimiter, start, stop)
            # A title such as "pCTR and clicks" splits at spaces too.
            may_be_title = delimiter == " " and not options.delimiter
            if may_be_title and not (is_header and _has_numbers_below(header, lines)):
                continue
            if is_header:
                return header
            if any(map(str.strip, names)) and (len(roles), len(names)) > best_rank:
                best, best_rank = header, (len(roles), len(names))
    if best is None:
        raise FileError("there is no header and no row; the file may be a failed export")
    if all(map(_NUMBER.fullmatch, best.names)):
        raise FileError(
            f"line {best.start + 1} holds numbers, not column names; add a header such as "
            "score,label"
        )
    return best


def _has_numbers_below(header: _Header, lines: list[str]) -> bool:
    below = "".join(lines[header.stop : header.stop + 1]).split()
    return len(below) == len(header.names) and sum(bool(_NUMBER.fullmatch(c)) for c in below) > 1


def _parser(lines: Sequence[str], delimiter: str) -> Iterator[Row]:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)


def _row_at(lines: list[str], start: int, delimiter: str) -> tuple[Row, int]:
    """Parse the row that begins at lines[start], and say where the next begins."""
    row = next(_parser(lines[start : start + _MAX_LINES_IN_A_ROW], delimiter))
    return row, start + 1 + "".join(row).count("\n")


class _Table:
    """Turns the lines below a header into chunks."""

    def __init__(self, header: _Header, positions: dict[str, int]) -> None:
        self._delimiter = header.delimiter
        self._width = len(header.names)
        self._positions = positions
        self._needed_width = max(positions.values()) + 1
        self._headers = {
            role: as_windows_1252(header.names[position]).strip()
            for role, position in positions.items()
        }

    def parse(self, lines: list[str], first_line: int, *, is_last: bool) -> tuple[Chunk, int]:
        """Also say how many lines were used: the last row may go on in the next block."""
        if rows := self._tidy_rows(lines):
            return self.chunk(rows, range(first_line, first_line + len(rows)), []), len(lines)
        rows, row_lines, bad_rows, start = [], [], [], 0
        while start < len(lines):
            try:
                row, stop = _row_at(lines, start, self._delimiter)
                problem = self._shape_problem(row)
            except csv.Error:
                if not is_last and len(lines) - start < _MAX_LINES_IN_A_ROW:
                    break
                row, stop, problem = [lines[start]], start + 1, "has a stray or unclosed quote"
            if "".join(row).strip() not in _NOT_ROWS:
                if problem:
                    text = shown(lines[start].strip())
                    bad_rows.append(BadRow(first_line + start, f"{text} {problem}"))
                else:
                    rows.append(row)
                    row_lines.append(first_line + start)
            start = stop
        return self.chunk(rows, row_lines, bad_rows), start

    def chunk(self, rows: list[Row], lines: Sequence[int], bad_rows: list[BadRow]) -> Chunk:
        if self._ends_in_totals(rows):
            problem = f"{shown(rows[-1][0])} begins a row of totals, not an observation"
            rows, lines, bad_rows = rows[:-1], lines[:-1], [*bad_rows, BadRow(lines[-1], problem)]
        columns = {
            role: list(map(itemgetter(position), rows))
            for role, position in self._positions.items()
        }
        return Chunk(self._headers, columns, lines, bad_rows, self._delimiter)

    def rows_above(self, lines: list[str]) -> list[BadRow]:
        """Titles above the header are passed over, but data there must not be."""
        rows = (line.split(self._delimiter) for line in lines)
        return [
            BadRow(index + 1, f"{shown(lines[index].strip())} is data, but above the header")
            for index, row in enumerate(rows)
            if len(row) == self._width and _NUMBER.fullmatch(row[self._positions["score"]])
        ]

    def _tidy_rows(self, lines: list[str]) -> list[Row]:
        """The quick way, for a block with one full row on each line; otherwise nothing."""
        try:
            # The garbage collector soon stops tracking tuples, but would keep visiting lists.
            rows: list[Row] = list(map(tuple, _parser(lines, self._delimiter)))
        except csv.Error:
            return []
        is_tidy = (
            len(rows) == len(lines)
            and set(map(len, rows)) == {self._width}
            and all(map(str.strip, map(itemgetter(self._positions["score"]), rows)))
        )
        return rows if is_tidy else []

    def _shape_problem(self, row: Row) -> str | None:
        if len(row) < self._needed_width or "".join(row[self._width :]).strip():
            return f"has {len(row)} field{'s' * (len(row) != 1)}, but the header has {self._width}"
        return None

    @staticmethod
    def _ends_in_totals(rows: list[Row]) -> bool:
        if not rows or not _TOTAL.fullmatch(rows[-1][0]):
            return False
        # A value that other rows have too is a segment or a campaign of that name.
        return len(rows) > 1 and all(row[0] != rows[-1][0] for row in rows[:-1])


DELIMITED = Format(
    media_types=("text/csv", "text/tab-separated-values"),
    position="line",
    recognises=lambda head, options: True,
    chunks=_chunks,
)
