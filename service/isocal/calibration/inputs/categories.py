"""Columns of names: each row's segment, and its value in each field."""

import re
import reprlib
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from itertools import count, repeat
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from isocal.calibration.config import MAX_SEGMENT_NAME
from isocal.calibration.errors import InvalidInputError
from isocal.calibration.inputs.checks import is_missing, is_single, items_of, with_nulls_kept
from isocal.calibration.record import Integers

NONE = -1
MAX_FIELDS = 32
MAX_FIELD_VALUE = 512
# The parts of a model's state that are not segments have names that begin with this.
RESERVED_PREFIX = "\x1f"

# As pandas, R and Spark write them: 101.0, 1e+05 and 1.0E7.
_WHOLE_FLOAT = re.compile(r"-?(?:0|[1-9]\d{0,14})[.,]0+|[1-9](?:\.\d+)?e\+\d\d|[1-9]\.\d+E1?\d")


@dataclass(frozen=True, eq=False)
class Categories:
    """A name for each row: `names[codes[row]]`, or none where the code is -1.

    The names are distinct, and some row has each.
    """

    names: tuple[str, ...]
    codes: Integers

    @classmethod
    def of(cls, names: Sequence[str | None], codes: NDArray[np.integer]) -> "Categories":
        """From `names` that may repeat, be unused or be None."""
        used = np.flatnonzero(np.bincount(codes + 1, minlength=1)[1:])
        kept = names if used.size == len(names) else list(map(names.__getitem__, used.tolist()))
        distinct: dict[Any, None] = dict.fromkeys(kept)
        distinct.pop(None, None)
        recoded = np.full(len(names) + 1, NONE, np.int64)
        if len(distinct) == len(kept):
            recoded[used] = np.arange(used.size)
        else:
            code_of = dict(zip(distinct, count()))
            recoded[used] = np.fromiter(map(code_of.get, kept, repeat(NONE)), np.int64, used.size)
        return cls(tuple(distinct), recoded.take(codes))

    @classmethod
    def concatenate(cls, parts: Sequence["Categories"]) -> "Categories":
        names: list[str] = []
        codes = []
        for part in parts:
            codes.append(np.where(part.codes == NONE, NONE, part.codes + len(names)))
            names += part.names
        return cls.of(names, np.concatenate(codes))

    def __getitem__(self, rows: slice | NDArray[Any]) -> "Categories":
        return Categories.of(self.names, self.codes[rows])

    def in_order(self) -> "Categories":
        """The same column with its names sorted, so that equal columns have equal codes."""
        order = sorted(range(len(self.names)), key=self.names.__getitem__)
        ranks = np.append(np.argsort(order), NONE).astype(np.int64)
        return Categories(tuple(sorted(self.names)), ranks.take(self.codes))

    def to_list(self, rows: slice = slice(None)) -> list[str | None]:
        names = (*self.names, None)
        return [names[code] for code in self.codes[rows].tolist()]


@dataclass(frozen=True)
class Naming:
    """What the names in a column may be."""

    longest: int
    is_segment: bool

    def column(self, field: str, values: object, rows: int) -> Categories:
        """Check one value for all rows, or one for each."""
        if type(values) is not list:
            if isinstance(values, Categories):
                items_of(field, values.codes, rows)
                if self._are_plain(values.names):
                    return values
                return self._checked(field, values.names, values.codes)
            if is_single(values):
                name = self.name(field, values)
                if name is None or not rows:
                    return Categories((), np.full(rows, NONE, np.int64))
                return Categories((name,), np.zeros(rows, np.int64))
            values = with_nulls_kept(values)
        items = items_of(field, values, rows)
        if isinstance(items, np.ndarray):
            if items.dtype.kind in "iubf":
                distinct, codes = np.unique(items, return_inverse=True)
                return self._checked(field, list(distinct), codes)
            items = items.tolist() if items.dtype.kind != "M" else list(items)
        with suppress(TypeError):  # An item cannot be hashed.
            first_row_of: dict[Any, int] = {}
            first_rows = np.fromiter(map(first_row_of.setdefault, items, count()), np.int64, rows)
            codes = (np.cumsum(first_rows == np.arange(rows)) - 1).take(first_rows)
            if self._are_plain(first_row_of):
                return Categories(tuple(first_row_of), codes)
            # True equals 1, and a dictionary would take one for the other.
            has_bits = 0 in first_row_of or 1 in first_row_of
            if not has_bits or {bool, np.bool_}.isdisjoint(map(type, items)):
                return self._checked(field, list(first_row_of), codes)
        return self._checked(field, items, np.arange(rows))

    def name(self, field: str, item: object) -> str | None:
        """The one spelling of a value: 101 and 101.0 are "101", and True is "true"."""
        if isinstance(item, bytes):
            with suppress(UnicodeDecodeError):
                item = item.decode()
        if isinstance(item, str):
            return self._text(field, item)
        if type(item) is int and item.bit_length() <= 64:
            return str(item)
        if is_missing(item):
            return None
        if type(item) is date:
            return item.isoformat()
        if isinstance(item, np.datetime64) and item == (day := item.astype("datetime64[D]")):
            return str(day)
        if type(item).__name__ == "Interval":  # A bucket from `pandas.cut`.
            return self._text(field, str(item))
        if isinstance(item, bool | np.bool_):
            return "true" if item else "false"
        if isinstance(item, float | np.floating) and item.is_integer():
            # pandas turns a column of ids into floats when one is missing.
            if abs(item) >= 2 ** (np.finfo(type(item)).nmant + 1):
                problem = f"{item} is an id that lost digits as a float; send integers or text"
                raise InvalidInputError(field, problem)
            return str(int(item))
        is_whole = isinstance(item, Decimal) and item.is_finite() and item == item.to_integral()
        if isinstance(item, Integral | Decimal) and (is_whole or isinstance(item, Integral)):
            with suppress(ValueError):  # It has thousands of digits.
                return self._text(field, str(int(item)))
        if isinstance(item, list | tuple | set | np.ndarray):
            fix = "send one field for each position, or join the items into one value"
            raise InvalidInputError(field, f"{self._refusal(field, item).problem}; {fix}")
        raise self._refusal(field, item)

    def _text(self, field: str, text: str) -> str | None:
        if not text and not self.is_segment:
            return None
        if self.is_segment and text.startswith(RESERVED_PREFIX):
            raise InvalidInputError(field, f"must not begin with {RESERVED_PREFIX!r}")
        if 0 < len(text) <= self.longest:
            with suppress(UnicodeEncodeError):
                return text.encode().decode()
        raise self._refusal(field, text)

    def _are_plain(self, items: Collection[Any]) -> bool:
        """Whether all are ASCII names as they stand, which is usual and quick to tell."""
        try:
            text = "".join(items)
        except TypeError:
            return False
        return (
            text.isascii()
            and RESERVED_PREFIX not in text
            and "" not in items
            and (len(text) <= self.longest or max(map(len, items)) <= self.longest)
            and set(map(type, items)) <= {str}
        )

    def _checked(self, field: str, items: Sequence[Any], codes: NDArray[Any]) -> Categories:
        names: list[str | None] = []
        try:
            names.extend(self.name(field, item) for item in items)
        except InvalidInputError as error:
            row = int(np.argmax(codes == len(names)))
            raise InvalidInputError(field, error.problem, row) from None
        return Categories.of(names, codes)

    def _refusal(self, field: str, item: object) -> InvalidInputError:
        return InvalidInputError(
            field,
            f"must be text of 1 to {self.longest} characters, an integer, a boolean or null, "
            f"got {reprlib.repr(item)}",
        )


SEGMENT_NAMES = Naming(MAX_SEGMENT_NAME, is_segment=True)
FIELD_VALUES = Naming(MAX_FIELD_VALUE, is_segment=False)


def usual_spelling(text: str) -> str:
    """An id or a boolean that some writer made text, as it is when it is sent as itself."""
    if text in ("True", "TRUE", "False", "FALSE"):
        return text.lower()
    if _WHOLE_FLOAT.fullmatch(text) and (number := float(text.replace(",", "."))).is_integer():
        return str(int(number)) if number < 2**53 else text
    return text


def segment_column(values: object, rows: int) -> Categories | None:
    """Check one segment name for all rows, or one for each. None stands for no segment."""
    if values is None:
        return None
    segments = SEGMENT_NAMES.column("segments", values, rows)
    return segments if segments.names else None


def field_columns(values: Any, rows: int) -> dict[str, Categories]:
    """Check a mapping or a data frame that has, for each field, one value or one for each row."""
    if values is None:
        return {}
    if isinstance(values, Mapping):
        names = list(values)
    else:
        # A PyArrow table's `columns` are its data.
        names = list(getattr(values, "column_names", None) or getattr(values, "columns", [None]))
        if names == [None]:
            raise InvalidInputError(
                "fields",
                f'must map names to values, as in {{"device": "ios"}}, got {reprlib.repr(values)}',
            )
    check_field_names(names)
    return {name: FIELD_VALUES.column(f"fields.{name}", values[name], rows) for name in names}


def check_field_names(names: Sequence[object]) -> None:
    if len(names) > MAX_FIELDS:
        raise InvalidInputError("fields", f"there may be at most {MAX_FIELDS}, got {len(names)}")
    for name in names:
        if not (isinstance(name, str) and 0 < len(name) <= MAX_SEGMENT_NAME and name.isprintable()):
            raise InvalidInputError(
                "fields",
                f"a field's name must be printable text of 1 to {MAX_SEGMENT_NAME} characters, "
                f"got {reprlib.repr(name)}",
            )
    if len(set(names)) < len(names):
        raise InvalidInputError("fields", "two fields have the same name")
