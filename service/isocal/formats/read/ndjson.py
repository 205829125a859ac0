"""NDJSON (JSON Lines): one object a line."""

import json
import re
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import orjson

from isocal.formats.errors import FileError, shown
from isocal.formats.read.headers import find_columns
from isocal.formats.read.options import ReadOptions
from isocal.formats.read.source import Source
from isocal.formats.read.table import BadRow, Chunk, Format
from isocal.formats.read.text import head_text, line_blocks

# An object, or an array of them, perhaps below a code fence or comments.
_JSON_START = re.compile(r"(?:\s*+(?:```|//|#)[^\r\n]*+)*+\s*+(?P<array>\[)?\s*+\{\s*+[\"}]")

Record = dict[str, Any]


def _chunks(source: Source, options: ReadOptions) -> Iterator[Chunk]:
    start = _JSON_START.match(head_text(source.head(), options))
    if start and start["array"]:
        raise FileError(
            "this is one JSON array, but NDJSON has one object a line; `jq -c '.[]'` converts it"
        )
    headers: dict[str, str] = {}
    first_line = 1
    for block in line_blocks(source, options):
        records, lines, bad_rows = _parse(block, first_line)
        first_line += len(block)
        if records:
            # Writers leave out null values, so a key may first appear in any block.
            keys = list(dict.fromkeys(chain(headers.values(), *records)))
            headers = {role: keys[i] for role, i in find_columns(keys, options).items()}
        columns = {role: [record.get(key) for record in records] for role, key in headers.items()}
        yield Chunk(headers, columns, lines, bad_rows)


def _parse(block: list[str], first_line: int) -> tuple[list[Record], Sequence[int], list[BadRow]]:
    try:
        records = list(map(orjson.loads, block))
        if set(map(type, records)) == {dict}:
            return records, range(first_line, first_line + len(block)), []
    except orjson.JSONDecodeError:
        pass
    records, lines, bad_rows = [], [], []
    for line, text in enumerate(map(str.strip, block), first_line):
        if not text or text.startswith(("```", "//", "#")):
            continue
        try:
            records.append(_lenient_record(text))
            lines.append(line)
        except ValueError as error:
            bad_rows.append(BadRow(line, f"{shown(text)} is not a JSON object: {error}"))
    return records, lines, bad_rows


def _lenient_record(text: str) -> Record:
    """Unlike orjson, this passes NaN and undecoded bytes, which may be in an unused field."""
    try:
        record = json.loads(text)
    except json.JSONDecodeError as error:
        raise ValueError(f"{error.msg.lower()} (character {error.colno})") from None
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
    if not isinstance(record, dict):
        raise ValueError('each line must be like {"score": 0.01, "label": 0}')
    return record


NDJSON = Format(
    media_types=("application/x-ndjson", "application/ndjson", "application/jsonl"),
    position="line",
    recognises=lambda head, options: _JSON_START.match(head_text(head, options)) is not None,
    chunks=_chunks,
)
