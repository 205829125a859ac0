"""Observations as binary columns, which need no parsing. docs/files.md gives the layout."""

import struct
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from isocal.calibration.errors import InvalidInputError
from isocal.calibration.inputs.categories import NONE, Categories, check_field_names
from isocal.calibration.inputs.columns import COLUMNS, FIELDS, KEYS
from isocal.calibration.inputs.observations import Observations
from isocal.calibration.inputs.times import Seconds
from isocal.errors import MalformedError
from isocal.formats.read.json_body import check_keys, check_rows, check_value_count, parse_json

BINARY_COLUMNS = "application/vnd.isocal.columns"

_HEADER_LENGTH = struct.Struct("<I")
_NUMBER_TYPES = {"float64": "<f8", "float32": "<f4", "uint8": "u1"}
_CODE_TYPES = {"int8": "i1", "int16": "<i2", "int32": "<i4"}
_KINDS = {column.name: column.kind for column in COLUMNS}


def write_columns(observations: Observations) -> bytes:
    arrays: list[NDArray[Any]] = []
    columns = _described(observations.arguments(), arrays)
    header = orjson.dumps({"rows": len(observations), **columns})
    return b"".join([_HEADER_LENGTH.pack(len(header)), header, *(array.data for array in arrays)])


def header_length(body: bytes) -> int:
    """The bytes of JSON in a body, which are all that is slow to read."""
    return int.from_bytes(body[: _HEADER_LENGTH.size], "little")


def read_columns(body: bytes, max_rows: int) -> Observations:
    start = _HEADER_LENGTH.size + header_length(body)
    if start > len(body):
        raise MalformedError("body: is shorter than its header, so it is not binary columns")
    text = body[_HEADER_LENGTH.size : start]
    check_value_count(text, max_rows)
    header = parse_json(text)
    rows = header.pop("rows", None) if type(header) is dict else None
    if type(rows) is not int or rows < 0 or "scores" not in header:
        raise MalformedError("body: the header must be a JSON object with rows and scores")
    check_rows(rows, max_rows)
    check_keys(header, KEYS)

    data = _Data(memoryview(body)[start:], rows)
    for name in header.keys() & _KINDS:
        header[name] = data.column(name, _KINDS[name], header[name])
    if type(fields := header.get(FIELDS)) is dict:
        check_field_names(list(fields))
        for name in fields:
            fields[name] = data.column(f"{FIELDS}.{name}", "name", fields[name])
    if data.unused:
        raise MalformedError(f"body: its columns do not fill it; is {rows} the number of rows?")
    return Observations.from_columns(**header)


def _described(values: Any, arrays: list[NDArray[Any]]) -> Any:
    """What the header says of `values`, whose data are added to `arrays`."""
    if isinstance(values, dict):
        return {name: _described(column, arrays) for name, column in values.items()}
    if isinstance(values, Categories):
        narrowest = np.min_scalar_type(-len(values.names) - 1).newbyteorder("<")
        array, names = values.codes.astype(narrowest), {"names": values.names}
    elif isinstance(values, np.ndarray):
        array, names = _narrowed(values), {}
    else:
        return values
    offset = sum(earlier.nbytes for earlier in arrays)
    arrays.append(array)
    return {"type": array.dtype.name, "offset": offset, **names}


def _narrowed(values: NDArray[np.float64]) -> NDArray[Any]:
    """Labels and small counts take a byte each, where that keeps every bit."""
    if values.size and 0 <= values[0] <= 255 and values[0].is_integer():
        small = values.clip(0, 255).astype(np.uint8) if not np.isnan(values.max()) else None
        if small is not None and np.array_equal(small, values) and not np.signbit(values).any():
            return small
    return np.ascontiguousarray(values, "<f8")


class _Data:
    """What follows the header."""

    def __init__(self, data: memoryview, rows: int) -> None:
        self._data, self._rows = data, rows
        self.unused = len(data)

    def column(self, field: str, kind: str, description: Any) -> Any:
        types = _CODE_TYPES if kind == "name" else _NUMBER_TYPES
        try:
            array = np.frombuffer(
                self._data, types[description["type"]], self._rows, description["offset"]
            )
        except (TypeError, KeyError, ValueError, OverflowError):
            raise MalformedError(
                f"{field}: must have a type ({', '.join(types)}), and an offset at which the "
                f"body has {self._rows} values"
            ) from None
        self.unused -= array.nbytes
        if self.unused < 0:
            raise MalformedError(f"{field}: overlaps another column")
        if kind != "name":
            return Seconds(array) if kind == "time" else array
        names = description.get("names")
        if type(names) is not list or not set(map(type, names)) <= {str}:
            raise MalformedError(f"{field}: must have names, as a list of text")
        if self._rows and not NONE <= array.min() <= array.max() < len(names):
            row = int(np.argmax((array < NONE) | (array >= len(names))))
            raise InvalidInputError(field, f"must be -1 or index names, got {array[row]}", row)
        return Categories.of(names, array.astype(np.int64))
