"""Converting a column: all at once where that is sure, and else one distinct entry at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from isocal.calibration.record import Floats
from isocal.formats.errors import shown

MISSING = "the value is missing"
# How Hive, ClickHouse, SQL engines, pandas, R and spreadsheets write a null as text.
NULLS = frozenset(["\\N", "NULL", "null", "(null)", "ᴺᵁᴸᴸ", "NaN", "nan", "NaT", "<NA>", "#N/A"])
NULLS |= {"<null>", "<NULL>", "[NULL]", "(NULL)", "__HIVE_DEFAULT_PARTITION__"}
# These could be names too.
DOUBTFUL_NULLS = frozenset(["NA", "N/A", "n/a", "None", "Null"])
_PROBE_ROWS = 8

# One column of a chunk: an Arrow array, in which text is bytes, or a list of JSON values.
Entries = Any


class EntryError(Exception):
    """What is wrong with an entry, as the rest of a sentence that begins with it."""


class Converted(NamedTuple):
    """A column's values, and by index what is wrong with those that could not be read."""

    values: Any
    problems: dict[int, str]


def is_text(kind: Any) -> bool:
    texts = pa.string(), pa.large_string(), pa.string_view()
    return kind in (*texts, pa.binary(), pa.large_binary(), pa.binary_view())


def is_null(entry: object) -> bool:
    """Among numbers or times, where no word could be a name."""
    if isinstance(entry, str):
        return (text := entry.strip()) in ("", "-", "--") or text in NULLS or text in DOUBTFUL_NULLS
    return entry is None or entry != entry


def as_python(entries: Entries) -> list[Any]:
    """Bytes that are not UTF-8 are kept as surrogates."""
    if isinstance(entries, list):
        return entries
    if pa.types.is_dictionary(entries.type):
        distinct, codes = _distinct(entries)
        return [distinct[code] for code in codes.tolist()]
    if pa.types.is_struct(entries.type) and entries.type.num_fields:
        members = zip(*map(as_python, entries.flatten()), strict=True)
        rows = zip(entries.is_valid().to_pylist(), members, strict=False)
        names = [member.name for member in entries.type]
        return [dict(zip(names, row, strict=True)) if is_valid else None for is_valid, row in rows]
    if getattr(entries.type, "tz", None):
        try:
            entries = entries.cast(pa.string())
        except pa.ArrowException:  # Arrow knows no GMT+8, and no zone at all without zone files.
            in_utc = entries.view(pa.timestamp(entries.type.unit)).cast(pa.string())
            return [text and f"{text}Z" for text in in_utc.to_pylist()]
    if pa.types.is_temporal(entries.type) or pa.types.is_decimal(entries.type):
        entries = entries.cast(pa.string())
    if pa.types.is_map(entries.type):
        return [None if pairs is None else dict(pairs) for pairs in entries.to_pylist()]
    values = entries.to_pylist()
    return [v.decode(errors="surrogateescape") if type(v) is bytes else v for v in values]


def each_entry(columns: Iterable[Entries]) -> Iterator[Any]:
    """A few at a time, for searches that mostly end at once."""
    for entries in columns:
        for start in range(0, len(entries), 1024):
            yield from as_python(entries[start : start + 1024])


def as_arrow(entries: Entries) -> Any:
    """The entries as one Arrow array, or None if they are of several types."""
    if not isinstance(entries, list):
        return entries
    types = set(map(type, entries)) - {type(None)}
    if len(types) == 1 and types <= {str, int, float, bool}:
        with suppress(pa.ArrowException, OverflowError, UnicodeError):
            return pa.array(entries)
    return pa.array(entries, pa.float64()) if types == {int, float} and _small(entries) else None


def _small(numbers: Sequence[float | None]) -> bool:
    return all(number is None or abs(number) < 2**53 for number in numbers)


def as_floats(array: Any) -> Floats:
    """Nulls become NaN."""
    floats: Floats = array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    return floats


def parse_texts(texts: Any, pattern: str, parse: Callable[[Any], Floats]) -> Floats:
    """Parse all the texts or, failing that, those that fit `pattern`. The others become NaN."""
    texts = texts.view(pa.large_string() if texts.type == pa.large_binary() else pa.string())
    # Arrow is slow to refuse a long column, so a few texts go first.
    with suppress(pa.ArrowInvalid, UnicodeError):
        parse(texts[:_PROBE_ROWS])
        return parse(texts)
    texts = pc.ascii_trim(texts, " ")
    fits = pc.match_substring_regex(texts, f"^(?:{pattern})$").fill_null(False)
    values = np.full(len(texts), np.nan)
    with suppress(pa.ArrowInvalid, UnicodeError):
        values[fits.to_numpy(zero_copy_only=False)] = parse(texts.filter(fits))
    return values


def convert_numbers(
    entries: Entries, quickly: Callable[[Any], Floats | None], read: Callable[[Any], float]
) -> Converted:
    """`read` takes the entries that `quickly` leaves as NaN, or all of them if it gives None."""
    array = as_arrow(entries)
    if array is not None and pa.types.is_dictionary(array.type):
        used, codes = _used(array)
        values, problems = convert_numbers(used, quickly, read)
        return Converted(values[codes], _by_row(problems, codes))
    if array is not None and array.type in (pa.string(), pa.large_string()):
        array = array.cast(pa.large_binary())
    values = None if array is None else quickly(array)
    if values is None:
        values = np.full(len(entries), np.nan)
    left = np.flatnonzero(np.isnan(values))
    if not left.size:
        return Converted(values, {})
    rest = [entries[i] for i in left.tolist()] if isinstance(entries, list) else array.take(left)
    results, codes, problems = read_distinct(rest, read)
    values = values.copy()
    values[left] = np.array(results, np.float64)[codes]
    return Converted(values, {int(left[index]): text for index, text in problems.items()})


def read_distinct(
    entries: Entries, read: Callable[[Any], Any]
) -> tuple[list[Any], NDArray[Any], dict[int, str]]:
    """Logs repeat their entries, so each is read once. Give results, codes and rows' problems."""
    distinct, codes = _distinct(entries)
    results, problems = [], {}
    for code, entry in enumerate(distinct):
        try:
            results.append(read(entry))
        except EntryError as error:
            results.append(None)
            is_missing = entry is None or (isinstance(entry, str) and not entry.strip())
            problems[code] = MISSING if is_missing else f"{shown(entry)} {error}"
    return results, codes, _by_row(problems, codes)


def _by_row(problems: dict[int, str], codes: NDArray[Any]) -> dict[int, str]:
    rows = np.flatnonzero(np.isin(codes, list(problems))).tolist() if problems else []
    return {row: problems[codes[row]] for row in rows}


def _distinct(entries: Entries) -> tuple[list[Any], NDArray[Any]]:
    is_mixed = isinstance(entries, list) and len(set(map(type, entries)) - {type(None)}) > 1
    array = None if is_mixed else as_arrow(entries)
    if array is not None:
        with suppress(pa.ArrowNotImplementedError):
            used, codes = _used(array)
            return as_python(used), codes
    return as_python(entries), np.arange(len(entries))


def _used(array: Any) -> tuple[Any, NDArray[Any]]:
    """The distinct entries that some row has, null included, and each row's index among them."""
    if pa.types.is_null(array.type):
        return array[:1], np.zeros(len(array), np.int64)
    if pa.types.is_dictionary(array.type):
        indices, codes = _used(array.indices)
        return array.dictionary.take(indices), codes
    encoded = array.dictionary_encode(null_encoding="encode")
    return encoded.dictionary, encoded.indices.to_numpy()
