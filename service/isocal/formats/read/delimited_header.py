"""Where a delimited file's table begins, what parts its columns, and what they are called."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from isocal.formats.errors import FileError
from isocal.formats.read.headers import roles_present
from isocal.formats.read.options import ReadOptions

# A quote that stays open for longer is a mistake, and must not swallow the rows below it.
MAX_LINES_IN_A_ROW = 100
SEARCH_LINES = 100
NUMBER = re.compile(r"\s*[-+]?[.,]?\d[\d.,eE+%-]*\s*")

_DELIMITERS = ",;\t|\x01 "  # Hive's is Ctrl-A.
_FRACTION = re.compile(r"\s*[-+]?\d*\.\d+\s*")

# The module has one limit for the whole process, 131,072 unless raised. Ours are on lines.
csv.field_size_limit(max(csv.field_size_limit(), 2**31 - 1))

Row = Sequence[str]


@dataclass(frozen=True)
class Header:
    """The header is `lines[start:stop]`, which is empty if the columns only have numbers."""

    names: Row
    delimiter: str
    start: int
    stop: int


def row_at(lines: Sequence[str], start: int, delimiter: str) -> tuple[Row, int]:
    """Parse the row that begins at `lines[start]`, and say where the next begins."""
    count = MAX_LINES_IN_A_ROW if '"' in lines[start] else 1
    rest = lines[start : start + count]
    row = next(csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=True))
    return row, start + 1 + "".join(row).count("\n")


def rows_from(lines: Sequence[str], start: int, delimiter: str) -> Iterator[Row]:
    """The rows that can be parsed and are not blank."""
    while start < len(lines):
        try:
            row, start = row_at(lines, start, delimiter)
        except csv.Error:
            start += 1
        else:
            if "".join(row).strip():
                yield row


def names_the_columns(row: Row, options: ReadOptions) -> bool:
    roles = roles_present(row, options)
    return "score" in roles and bool(roles & {"label", "clicks"})


def find_header(lines: list[str], options: ReadOptions) -> Header:
    """Take the first line that names scores and outcomes, or else the most header-like one."""
    if header := _for_numbered_columns(lines, options):
        return header
    best, best_rank = None, (0, 0)
    for header in _candidates(lines, _delimiters(options)):
        is_header = names_the_columns(header.names, options)
        # A title such as "pCTR and clicks" splits at spaces too.
        may_be_title = header.delimiter == " " and not options.delimiter
        if may_be_title and not (is_header and _has_numbers_below(header, lines)):
            continue
        if is_header:
            return header
        rank = len(roles_present(header.names, options)), len(header.names)
        if any(map(str.strip, header.names)) and rank > best_rank:
            best, best_rank = header, rank
    if best is None:
        raise FileError("there is no header and no row; the file may be a failed export")
    if 2 * sum(bool(NUMBER.fullmatch(name)) for name in best.names) >= len(best.names):
        raise FileError(
            f"line {best.start + 1} holds numbers, not column names; add a header such as "
            "score,label, or give the columns by number, as in "
            f"{options.spell('score_column', '1')} and {options.spell('label_column', '2')}"
        )
    return best


def lacks_row_names(header: Header, rows: Sequence[Row], score_position: int) -> bool:
    """Whether each row begins with a name of its own that has no header, as R writes them.

    Rows are also too long when their decimal commas are not quoted, or their last column has no
    header. Then the first values repeat, or the scores are where the header says.
    """
    if {len(row) for row in rows} != {len(header.names) + 1}:
        return False
    firsts = {row[0] for row in rows}
    here, next_along = (
        any(_FRACTION.fullmatch(row[position]) for row in rows)
        for position in (score_position, score_position + 1)
    )
    return (
        len(firsts) == len(rows)
        and any(row[-1].strip() for row in rows)
        and not any(map(_FRACTION.fullmatch, firsts))
        and (next_along or (not here and "0" not in firsts))
    )


def _delimiters(options: ReadOptions) -> str:
    return "\t" if options.delimiter == "tab" else options.delimiter or _DELIMITERS


def _candidates(lines: list[str], delimiters: str) -> Iterator[Header]:
    for start in range(min(len(lines), SEARCH_LINES)):
        for delimiter in delimiters:
            try:
                names, stop = row_at(lines, start, delimiter)
            except csv.Error:
                continue
            yield Header(names, delimiter, start, stop)


def _for_numbered_columns(lines: list[str], options: ReadOptions) -> Header | None:
    """With the score's column given by number, the table begins where that holds a number."""
    if not (options.score_column or "").isdecimal():
        return None
    position = int(options.score_column or 0) - 1
    # A comma may be a decimal mark, so the others are tried first.
    delimiters = "".join(sorted(_delimiters(options), key=", ".find))
    for first in _candidates(lines, delimiters):
        row = first.names
        # pandas calls nameless columns 0, 1, 2, and leaves its index's header blank.
        named = [name for name in row if name]
        if named == list(map(str, range(len(named)))) and names_the_columns(row, options):
            return first
        if len(row) > max(position, 1) and NUMBER.fullmatch(row[position]):
            for start, above in enumerate(lines[: first.start]):
                names = next(rows_from([above], 0, first.delimiter), ())
                is_data = any(map(NUMBER.fullmatch, names))
                if len(names) == len(row) and (not is_data or names_the_columns(names, options)):
                    return Header(names, first.delimiter, start, start + 1)
            return replace(first, names=[str(n + 1) for n in range(len(row))], stop=first.start)
    return None


def _has_numbers_below(header: Header, lines: list[str]) -> bool:
    below = next(rows_from(lines[header.stop : header.stop + 1], 0, " "), ())
    extra = len([value for value in below if value]) - len([name for name in header.names if name])
    return extra in (0, 1) and sum(bool(NUMBER.fullmatch(value)) for value in below) > 1
