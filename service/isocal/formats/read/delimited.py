"""CSV and TSV, as spreadsheets and databases export them.

Arrow's parser reads the stretches in which each line is one regular row. Whatever else there is,
such as blank lines, repeated headers or stray quotes, is narrowed down and read a row at a time.
"""

import csv
import re
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from itertools import accumulate, chain, dropwhile, groupby, islice, takewhile
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from isocal.formats.errors import FileError, shown
from isocal.formats.read.delimited_header import (
    MAX_LINES_IN_A_ROW,
    NUMBER,
    Header,
    Row,
    find_header,
    lacks_row_names,
    names_the_columns,
    row_at,
    rows_from,
)
from isocal.formats.read.headers import find_layout, score_position
from isocal.formats.read.options import ReadOptions
from isocal.formats.read.reading import Reading
from isocal.formats.read.source import Source
from isocal.formats.read.table import SAMPLE_ROWS, BadRow, Chunk, Format, positions_in
from isocal.formats.read.text import count_lines, encoded, head_text, line_blocks, lines_of

# A stretch that Arrow cannot read is halved until it is this short.
_SLOW_BYTES = 1 << 14
_TITLE_CHARACTERS = 300
# Blank rows, a README's closing code fence, the mark with which DOS ends a file, a rule under a
# header, and the row of types that ClickHouse may write there.
_NOT_A_ROW = re.compile(
    r"|```|\x1a|[-+=:| ]{3,}|(?:(?:Nullable\(|LowCardinality\()*"
    r"(?:U?Int\d+|Float\d+|Bool|UUID|(?:Fixed)?String|Date(?:Time)?\d*|Decimal\d*|Enum\d*)"
    r"(?:\([^()]*\))?\)*)++"
)
_STRAY_QUOTE = "has a stray or unclosed quote"
_LONG_VALUE = f", or a quoted value of more than the {MAX_LINES_IN_A_ROW} lines that one may have"
_OTHER_FILES = {
    rb"\xd0\xcf\x11\xe0": "an Excel workbook in the old format, or with a password; save it as "
    ".xlsx with none, or as CSV",
    rb"ORC[\x00-\x1f]": "ORC; write it as Parquet",
    rb"Obj\x01": "Avro; write it as Parquet",
    rb"(?s).{257}ustar": "a tar archive; unpack it, and give the folder",
}


def _chunks(source: Source, reading: Reading) -> Iterator[Chunk]:
    _refuse_binary(source.head(), reading.options)
    blocks = line_blocks(source, reading.options)
    _, first = next(blocks, (1, b""))
    *top, _ = first.split(b"\n", SAMPLE_ROWS)
    lines = lines_of(b"\n".join([*top, b""]))
    header = find_header(lines, reading.options)
    table = _Table(source, reading, header, lines)
    yield table.chunk([], [], table.rows_above(lines[: header.start]))

    below = first[sum(len(line) + 1 for line in top[: header.stop]) :]
    for first_line, block in chain([(header.stop + 1, below)], blocks):
        for _, alike in groupby(table.parse(block, first_line), lambda chunk: chunk.layout):
            yield _joined(list(alike))
    yield from table.finish()


def _joined(chunks: list[Chunk]) -> Chunk:
    """So that the rows of a block are judged together, however it was parsed."""
    if len(chunks) == 1:
        return chunks[0]
    starts = list(accumulate((len(chunk.lines) for chunk in chunks), initial=0))

    def whole_row(index: int) -> Sequence[object]:
        at = bisect_right(starts, index) - 1
        return chunks[at].whole_row(index - starts[at])

    return replace(
        chunks[0],
        columns={at: pa.concat_arrays([c.columns[at] for c in chunks]) for at in chunks[0].columns},
        lines=[line for chunk in chunks for line in chunk.lines],
        whole_row=whole_row,
        bad_rows=[row for chunk in chunks for row in chunk.bad_rows],
        quotes_text=all(chunk.quotes_text for chunk in chunks),
    )


def _refuse_binary(head: bytes, options: ReadOptions) -> None:
    for magic, description in _OTHER_FILES.items():
        if re.match(magic, head):
            raise FileError(f"this is {description}")
    if "\0" in head_text(head, options).partition("\n")[0]:
        raise FileError("this is not CSV, TSV, JSON, Parquet or Arrow")


class _Table:
    """Turns the lines below a header into chunks."""

    def __init__(self, source: Source, reading: Reading, header: Header, lines: list[str]) -> None:
        self._source, self._reading = source, reading
        self._delimiter = header.delimiter
        self._quotes_text = lines[header.start].startswith('"')
        self._title = "\n".join(line[:_TITLE_CHARACTERS] for line in lines[: header.start])
        # The lines of a row that may go on in the next block, and the number of the first.
        self._unfinished: list[str] = []
        self._unfinished_at = 0
        self._adopt(header, lines)

    def parse(self, block: bytes, first_line: int) -> Iterator[Chunk]:
        if not block:
            return
        if not self._unfinished and (chunk := self._parse_quickly(block, first_line)):
            yield chunk
        elif len(block) > _SLOW_BYTES and (half := block.rfind(b"\n", 0, len(block) // 2) + 1):
            yield from self.parse(block[:half], first_line)
            yield from self.parse(block[half:], first_line + count_lines(block[:half]))
        else:
            lines = self._unfinished + lines_of(block)
            yield from self._parse_slowly(lines, first_line - len(self._unfinished), is_last=False)

    def finish(self) -> Iterator[Chunk]:
        return self._parse_slowly(self._unfinished, self._unfinished_at, is_last=True)

    def chunk(self, rows: list[Row], lines: Sequence[int], bad_rows: list[BadRow]) -> Chunk:
        columns = {
            position: pa.array([encoded(row[position]) for row in rows], pa.binary())
            for position in self._positions
        }
        return self._chunk(columns, lines, rows.__getitem__, bad_rows)

    def rows_above(self, lines: list[str]) -> list[BadRow]:
        """Titles above the header are passed over, but data there must not be."""
        rows = (line.split(self._delimiter) for line in lines)
        evidence = self._positions if self._is_headless else [self._score_position]
        return [
            BadRow(index + 1, f"{shown(lines[index].strip())} is data, but above the header")
            for index, row in enumerate(rows)
            if len(row) == len(self._names) and any(NUMBER.fullmatch(row[at]) for at in evidence)
        ]

    def _adopt(self, header: Header, lines: list[str]) -> None:
        below = rows_from(lines, header.stop, self._delimiter)
        # An empty part leaves only its header.
        below = dropwhile(lambda row: row == header.names, below)
        rows = list(takewhile(lambda row: row != header.names, islice(below, SAMPLE_ROWS)))

        def sample(position: int) -> list[str]:
            return [row[position] for row in rows if position < len(row)]

        self._header, self._names = header, header.names
        self._is_headless = header.start == header.stop
        if lacks_row_names(header, rows, score_position(self._names, self._source, self._reading)):
            self._names = ["", *header.names]
        self._layout = find_layout(
            self._names, sample, self._source, self._reading, title=self._title
        )
        self._positions = positions_in(self._layout)
        self._score_position = self._layout["score"].position or 0

    def _chunk(
        self,
        columns: dict[int, Any],
        lines: Sequence[int],
        whole_row: Callable[[int], Row],
        bad_rows: Sequence[BadRow] = (),
    ) -> Chunk:
        return Chunk(self._layout, columns, lines, "line", whole_row, bad_rows, self._delimiter)

    def _parse_quickly(self, block: bytes, first_line: int) -> Chunk | None:
        """None unless the result is sure to be that of `_parse_slowly`."""
        if not self._delimiter.isascii() or not self._is_quoted_regularly(block):
            return None
        if self._delimiter == " " and re.search(rb"(?m)  |^ ", block):
            return None
        # Each line may end with a separator that the header lacks.
        top = block[: block.index(b"\n")]
        is_padded = top.endswith(self._delimiter.encode()) and b'"' not in top
        is_padded &= top.count(self._delimiter.encode()) == len(self._names)
        names = list(map(str, range(len(self._names) + is_padded)))
        used = [names[position] for position in self._positions] + names[len(self._names) :]
        try:
            table = pyarrow.csv.read_csv(
                pa.py_buffer(block),
                pyarrow.csv.ReadOptions(
                    column_names=names, use_threads=False, block_size=len(block) + 1
                ),
                pyarrow.csv.ParseOptions(delimiter=self._delimiter, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(used, pa.binary()), include_columns=used
                ),
            )
        except (pa.ArrowException, ValueError):
            return None
        columns = {int(name): table[name].chunk(0) for name in used}
        if is_padded and columns.pop(len(self._names)).total_values_length:
            return None
        if table[0].num_chunks > 1 or not _all_begin_numbers(columns[self._score_position]):
            return None
        split = cache(partial(lines_of, block))
        chunk = self._chunk(
            columns,
            range(first_line, first_line + table.num_rows),
            lambda index: row_at(split(), index, self._delimiter)[0],
        )
        return replace(chunk, quotes_text=self._quotes_text and b'"NA"' not in block)

    def _is_quoted_regularly(self, block: bytes) -> bool:
        if b'"' not in block:
            return True
        delimiter = f"\\x{ord(self._delimiter):02x}"
        value = f'(?:"(?:[^"\\n]|"")*"|[^"\\n{delimiter}]*)'
        text = pa.array([block], pa.binary())
        return bool(pc.match_substring_regex(text, f"^(?:{value}[\\n{delimiter}])*$")[0].as_py())

    def _parse_slowly(self, lines: list[str], first_line: int, *, is_last: bool) -> Iterator[Chunk]:
        rows: list[Row] = []
        row_lines: list[int] = []
        bad_rows: list[BadRow] = []
        quotes_text = self._quotes_text and not any('"NA"' in line for line in lines)
        start = 0
        while start < len(lines):
            try:
                row, stop, problem = self._row_at(lines, start)
            except csv.Error as error:
                is_at_limit = len(lines) - start >= MAX_LINES_IN_A_ROW
                if not (is_last or is_at_limit):
                    break
                is_long = is_at_limit and "end of data" in str(error)
                row, stop, problem = [lines[start]], start + 1, _STRAY_QUOTE + _LONG_VALUE * is_long
            is_plain = not problem and NUMBER.fullmatch(row[self._score_position])
            if not is_plain and self._is_header(row):
                # Another part begins, and may have its columns in another order.
                if list(row) != list(self._header.names):
                    yield replace(self.chunk(rows, row_lines, bad_rows), quotes_text=quotes_text)
                    rows, row_lines, bad_rows = [], [], []
                    self._adopt(Header(row, self._delimiter, start, stop), lines)
                    self._reading.departs = True
            elif is_plain or not _NOT_A_ROW.fullmatch("".join(row).strip()):
                if problem:
                    text = shown(lines[start].strip())
                    bad_rows.append(BadRow(first_line + start, f"{text} {problem}"))
                else:
                    rows.append(row)
                    row_lines.append(first_line + start)
            start = stop
        self._unfinished, self._unfinished_at = lines[start:], first_line + start
        if rows or bad_rows:
            yield replace(self.chunk(rows, row_lines, bad_rows), quotes_text=quotes_text)

    def _row_at(self, lines: list[str], start: int) -> tuple[Row, int, str | None]:
        """A row, where the next begins, and what is wrong with it. Raises `csv.Error`."""
        is_current = not self._reading.as_first_release
        if is_current and (row := self._with_escaped_quotes(lines[start])):
            self._reading.departs = True
            return row, start + 1, None
        row, stop = row_at(lines, start, self._delimiter)
        if is_current and stop > start + 1 and all(map(self._is_whole_row, lines[start:stop])):
            # Hive and ClickHouse quote nothing, and two quotes would swallow the rows between.
            self._reading.departs = True
            return [lines[start]], start + 1, _STRAY_QUOTE
        return row, stop, self._shape_problem(row)

    def _with_escaped_quotes(self, line: str) -> Row | None:
        """Spark writes a quote as \\". This reads a line that makes sense in no other way."""
        if '\\"' not in line:
            return None
        doubled = re.sub(r'\\([\\"])', lambda match: '""' if match[1] == '"' else "\\", line)
        for text in (line, doubled):
            with suppress(csv.Error):
                if not self._shape_problem(row := row_at([text], 0, self._delimiter)[0]):
                    return None if text is line else row
        return None

    def _is_whole_row(self, line: str) -> bool:
        row = line.split(self._delimiter)
        return len(row) == len(self._names) and bool(NUMBER.fullmatch(row[self._score_position]))

    def _is_header(self, row: Row) -> bool:
        if list(row) == list(self._header.names):
            return True
        if self._reading.as_first_release or any(map(NUMBER.fullmatch, row)):
            return False
        return names_the_columns(row, self._reading.options)

    def _shape_problem(self, row: Row) -> str | None:
        width = len(self._names)
        if len(row) <= self._positions[-1] or "".join(row[width:]).strip():
            model = "the first row" if self._is_headless else "the header"
            return f"has {len(row)} field{'s' * (len(row) != 1)}, but {model} has {width}"
        return None


def _all_begin_numbers(column: Any) -> bool:
    """A score that does not is in a header, a blank row or some other line that needs a look."""
    _, offsets, data = column.buffers()
    edges = np.frombuffer(offsets, np.int32, len(column) + 1)
    if not (edges[1:] > edges[:-1]).all():
        return False
    firsts = np.frombuffer(data, np.uint8).take(edges[:-1])
    if ((firsts - ord("0")) < 10).all():
        return True
    return bool(pc.all(pc.match_substring_regex(column, r"^ *[-+.,\[]{0,2}\d")).as_py())


DELIMITED = Format(lambda head, options: True, _chunks)
