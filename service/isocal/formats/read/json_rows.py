"""Rows as JSON objects: one on each line (NDJSON), or all in one list."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Any

import orjson

from isocal.errors import ServiceError
from isocal.formats.errors import FileError, shown
from isocal.formats.read.headers import find_layout, roles_present
from isocal.formats.read.json_body import check_value_count, parse_json
from isocal.formats.read.options import ReadOptions
from isocal.formats.read.reading import Reading
from isocal.formats.read.source import Source
from isocal.formats.read.table import BadRow, Chunk, Format, Layout, positions_in
from isocal.formats.read.text import decoded, head_text, line_blocks, whole_text
from isocal.formats.values.nested import split_steps

# An object, perhaps below a code fence or comments.
_NDJSON_START = re.compile(r"(?:\s*+(?:```|//|#)[^\r\n]*+)*+\s*+\{\s*+[\"}]")
_LIST_START = re.compile(r"\s*+\[\s*+[{\]]")
# An object that is spread over lines, or pandas' object of columns.
_ONE_DOCUMENT = re.compile(r'\s*+\{(?:[ \t]*+[\r\n]|"[^"]*+":\{"0":[^{}]*+\},"[^"]*+":\{"0":)')
_MAX_LIST_BYTES = 1 << 26
_AN_OBJECT = 'each row must be like {"score": 0.01, "label": 0}'

Record = dict[str, Any]
Parsed = tuple[list[Record], Sequence[int], list[BadRow]]


def _chunks(
    parts: Callable[[], Iterable[Parsed]], unit: str, source: Source, reading: Reading
) -> Iterator[Chunk]:
    layout: Layout = {}
    keys: list[str] = []
    for records, lines, bad_rows in parts():
        if records:
            # Writers leave out null values, so a key may first appear in any block.
            used = (keys[position] for position in positions_in(layout))
            keys = list(dict.fromkeys(chain(used, *records)))
            if not (layout or _has_outcome(keys, reading.options)):
                keys += _outcome_left_out(parts(), reading)
            layout = find_layout(keys, partial(_column, records, keys), source, reading)
        columns = {at: _column(records, keys, at) for at in positions_in(layout)}
        yield Chunk(layout, columns, lines, unit, partial(_row, records, keys), bad_rows)


def _has_outcome(keys: list[str], options: ReadOptions) -> bool:
    return bool(roles_present(keys, options) & {"label", "clicks"})


def _outcome_left_out(parts: Iterable[Parsed], reading: Reading) -> list[str]:
    """The outcome's key, when its writer leaves zeros out and the first rows had no other."""
    options = reading.options
    if named := options.label_column or options.clicks_column:
        # Unless zeros are known to be left out, no row's having it is more likely a misspelling.
        if options.missing_as_zero and not any(_has_key(named, records) for records, *_ in parts):
            reading.warn("no outcomes", f"A file has no {shown(named)} at all, so all are 0.")
        return [split_steps(named)[0]] * options.missing_as_zero
    for records, _, _ in parts:
        if found := [key for key in dict.fromkeys(chain(*records)) if _has_outcome([key], options)]:
            return found
    return [reading.columns[role] for role in ("label", "clicks") if role in reading.columns]


def _has_key(key: str, records: list[Record]) -> bool:
    return any(split_steps(key)[0] in record for record in records)


def _column(records: list[Record], keys: list[str], position: int) -> list[object]:
    key = keys[position]
    return [record.get(key) for record in records]


def _row(records: list[Record], keys: list[str], index: int) -> list[object]:
    return list(map(records[index].get, keys))


def _list_chunks(source: Source, reading: Reading) -> Iterator[Chunk]:
    most = source.limits.bytes if source.limits else _MAX_LIST_BYTES
    if (text := whole_text(source, reading.options, most)) is None:
        raise FileError(
            f"this is one JSON list of over {most:,} bytes, which cannot be read a part at a "
            "time; `jq -c '.[]'` converts it to NDJSON"
        )
    if source.limits:
        check_value_count(text, source.limits.rows)
    try:
        items = parse_json(text, "body:" if source.limits else "the list")
    except ServiceError as error:
        if source.limits:
            raise
        raise FileError(str(error)) from None
    records, rows, bad_rows = [], [], []
    for row, item in enumerate(items, 1):
        if type(item) is dict:
            records.append(item)
            rows.append(row)
        else:
            bad_rows.append(BadRow(row, f"{shown(item)} is not a JSON object: {_AN_OBJECT}"))
    return _chunks(lambda: [(records, rows, bad_rows)], "row", source, reading)


def _ndjson_chunks(source: Source, reading: Reading) -> Iterator[Chunk]:
    if _ONE_DOCUMENT.match(head_text(source.head(), reading.options)):
        raise FileError(
            f"this is one JSON object, not rows; write an object on each line, or a list of "
            f"them ({_AN_OBJECT}). That is pandas' orient='records', and ClickHouse's JSONEachRow"
        )

    def parts() -> Iterator[Parsed]:
        return (_parse(block, line) for line, block in line_blocks(source, reading.options))

    return _chunks(parts, "line", source, reading)


def _parse(block: bytes, first_line: int) -> Parsed:
    texts = block.splitlines()
    try:
        records = list(map(orjson.loads, texts))
        if set(map(type, records)) == {dict}:
            return records, range(first_line, first_line + len(texts)), []
    except orjson.JSONDecodeError:
        pass
    records, lines, bad_rows = [], [], []
    for line, text in enumerate((decoded(text).strip() for text in texts), first_line):
        if not text or text.startswith(("```", "//", "#")):
            continue
        try:
            records.append(_lenient_record(text))
            lines.append(line)
        except ValueError as error:
            bad_rows.append(BadRow(line, f"{shown(text)} is not a JSON object: {error}"))
    return records, lines, bad_rows


def _lenient_record(text: str) -> Record:
    """Unlike orjson, this passes NaN and undecoded bytes, which may be under an unused key."""
    try:
        record = json.loads(text)
    except json.JSONDecodeError as error:
        raise ValueError(f"{error.msg.lower()} (character {error.colno})") from None
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
    if not isinstance(record, dict):
        raise ValueError(_AN_OBJECT)
    return record


def _starts_with(start: re.Pattern[str], head: bytes, options: ReadOptions) -> bool:
    return start.match(head_text(head, options)) is not None


JSON_LIST = Format(partial(_starts_with, _LIST_START), _list_chunks)
NDJSON = Format(partial(_starts_with, _NDJSON_START), _ndjson_chunks)
