"""Numbers as people write them: 0.012, 0,012, 1.2%, 1 234,5, yes."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from isocal.calibration.record import Floats
from isocal.formats.errors import FileError, shown
from isocal.formats.read.options import ReadOptions
from isocal.formats.read.text import as_windows_1252
from isocal.formats.values.convert import (
    Converted,
    Entries,
    EntryError,
    as_floats,
    convert_numbers,
    each_entry,
    is_null,
    is_text,
    parse_texts,
)

# With the words that spreadsheets write in other languages.
_TRUTH = dict.fromkeys(("true", "t", "yes", "y", "wahr", "vrai", "verdadero", "vero"), 1.0)
_TRUTH |= dict.fromkeys(("false", "f", "no", "n", "falsch", "faux", "falso"), 0.0)

_NUMBER = (
    r"(?P<sign>[-+]?)(?=[.,]?\d)"
    r"(?P<whole>[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+|\d*)"
    r"(?:[{decimal}](?P<fraction>\d*))?(?:e(?P<exponent>[-+]?\d{{1,4}}))? ?(?P<percent>%)?"
)
_PLAIN_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_UNMISTAKABLE = re.compile(r"[0-9]+|0\.[0-9]+")
_SPELLINGS = {
    "point": re.compile(_NUMBER.format(thousands=",", decimal=".")),
    "comma": re.compile(_NUMBER.format(thousands=".", decimal=",")),
}


class NumberReader:
    """Reads a file's numeric columns.

    Most numbers show their own decimal mark. For those that do not, such as 1,234, it comes
    from the first number in the file that does; `look_ahead` gives the file's numeric columns.
    """

    def __init__(
        self,
        options: ReadOptions,
        delimiter: str | None,
        look_ahead: Callable[[], Iterable[Entries]],
    ) -> None:
        self._options = options
        self._delimiter = delimiter
        self._look_ahead = look_ahead

    def convert(
        self, entries: Entries, *, is_label: bool, in_percent: bool, null_is_zero: bool
    ) -> Converted:
        def read(entry: object) -> float:
            return 0 if null_is_zero and is_null(entry) else self._read(is_label, in_percent, entry)

        quickly = partial(self._convert_quickly, is_label)
        return convert_numbers(entries, (lambda array: None) if in_percent else quickly, read)

    def _convert_quickly(self, is_label: bool, array: Any) -> Floats | None:
        kind = array.type
        if pa.types.is_decimal(kind):
            # Through text, which gives the nearest float.
            return as_floats(array.cast(pa.string()))
        if pa.types.is_floating(kind) or pa.types.is_integer(kind):
            return as_floats(array)
        if not is_text(kind):
            return as_floats(array) if is_label and pa.types.is_boolean(kind) else None
        if (digits := _single_digits(array)) is not None:
            return digits
        text = bytes(array.buffers()[2] or b"")
        has_point, has_comma = b"." in text, b"," in text
        if has_comma and not has_point and self._decimal_mark == "comma":
            array = pc.replace_substring(array, ",", ".")
        elif has_point and self._decimal_mark != "point":
            return None
        return parse_texts(array, _PLAIN_NUMBER, as_floats)

    def _read(self, is_label: bool, in_percent: bool, entry: object) -> float:
        if not isinstance(entry, str | int | float):
            raise EntryError("is not a number")
        if isinstance(entry, float) and not math.isfinite(entry):
            return entry
        text = _plain(str(entry))
        if text in ("nan", "inf", "-inf"):
            return float(text)
        if is_label and text in _TRUTH:
            return _TRUTH[text]
        readings = _readings(text, in_percent)
        if not readings:
            raise EntryError("is not a number, true or false" if is_label else "is not a number")
        if not isinstance(entry, str):
            return readings["point"]
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        if self._decimal_mark is not None:
            return readings[self._decimal_mark]
        if "." in text and self._delimiter != ";":
            return readings["point"]
        spell = self._options.spell
        raise FileError(
            f"{shown(entry)} could be {readings['point']:g} or {readings['comma']:g}, and no other "
            f"number shows the decimal mark; give {spell('decimal', 'point')} or "
            + spell("decimal", "comma")
        )

    @cached_property
    def _decimal_mark(self) -> str | None:
        if self._options.decimal:
            return self._options.decimal
        for entry in each_entry(self._look_ahead()):
            if isinstance(entry, str) and ("." in entry or "," in entry):
                readings = _readings(_plain(entry), in_percent=False)
                if len(readings) == 1:
                    return next(iter(readings))
        return None


def rough_numbers(entries: Sequence[object], *, in_percent: bool) -> Floats:
    """For judging a column, and not for reading it. NaN is no number, and 1.234 may be a count."""
    texts = [str(e)[:100] if isinstance(e, str | int | float) else "" for e in entries]
    numbers = {}
    for text in set(texts):
        if _UNMISTAKABLE.fullmatch(text) and not in_percent:
            numbers[text] = float(text)
            continue
        readings = _readings(plain := _plain(text), in_percent).values()
        numbers[text] = _TRUTH.get(plain, max(readings, default=math.nan))
    return np.array([numbers[text] for text in texts], np.float64)


def _single_digits(texts: Any) -> Floats | None:
    """Labels are nearly always one digit each, which needs no parser."""
    if texts.null_count or texts.type != pa.binary() or texts.offset:
        return None
    _, offsets, data = texts.buffers()
    edges = np.frombuffer(offsets, np.int32, len(texts) + 1)
    if not len(texts) or edges[-1] != len(texts) or (edges[1:] == edges[:-1]).any():
        return None
    digits = np.frombuffer(data, np.uint8, len(texts)) - np.uint8(ord("0"))
    return digits.astype(np.float64) if digits.max() < 10 else None


def _plain(entry: str) -> str:
    """NFKC turns full-width digits and no-break spaces into the usual ones."""
    return unicodedata.normalize("NFKC", as_windows_1252(entry)).replace("−", "-").strip().lower()


def _readings(text: str, in_percent: bool) -> dict[str, float]:
    """The value under each decimal mark that the text could have."""
    readings = {}
    for mark, spelling in _SPELLINGS.items():
        if parts := spelling.fullmatch(text):
            whole = re.sub(r"\D", "", parts["whole"])
            # Moving the exponent, unlike dividing, gives 1.1% exactly the value of 0.011.
            exponent = int(parts["exponent"] or 0) - 2 * bool(in_percent or parts["percent"])
            value = float(f"{parts['sign']}0{whole}.{parts['fraction'] or 0}e{exponent}")
            if math.isfinite(value):
                readings[mark] = value
    return readings
