"""Records: the plain arrays in which calibration hands its data to a store."""

import json
from collections.abc import Mapping
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]

Record = dict[str, NDArray[Any]]
"""One-dimensional float64, int64, int8 or uint8 arrays by name. They may be read-only."""

Changes = dict[str, Record | None]
"""Parts of a state, or of a version's curves, by name. None stands for a part to remove."""

OVERALL = ""  # The name of a model's main part. No segment has an empty name.
RESERVED = "\x1f"  # Begins the name of every other part that is not a segment's.


class Kind(IntEnum):
    """What a record is. Those of format 1 did not say."""

    FORMAT_1 = 0
    DELTA = 1
    COMMAND = 2
    FORMAT_2_STATE = 3
    CURVE = 4
    STATE = 5

    @property
    def tag(self) -> Record:
        return {"kind": np.array([self.value], dtype=np.int64)}

    @classmethod
    def of(cls, record: Record) -> "Kind":
        return cls(read_integers(record, "kind", 1)[0]) if "kind" in record else cls.FORMAT_1


def parts_under(prefix: str, parts: Mapping[str, Record]) -> dict[str, Record]:
    """Select the parts whose names begin with `prefix`, by the rest of their names."""
    return {name[len(prefix) :]: parts[name] for name in parts if name.startswith(prefix)}


def nest(prefix: str, record: Record) -> Record:
    """Name the arrays `prefix.name`, so that they can join a larger record."""
    return {f"{prefix}.{name}": array for name, array in record.items()}


def part(prefix: str, record: Record) -> Record:
    """Undo `nest`. The result is empty if the record has no such part."""
    start = f"{prefix}."
    return {name[len(start) :]: array for name, array in record.items() if name.startswith(start)}


def read_floats(record: Record, name: str, length: int | None = None) -> Floats:
    """Return a writable copy of an array that must be finite."""
    array = _read(record, name, np.float64, length)
    if not np.isfinite(array).all():
        raise ValueError(f"the stored array {name!r} is not finite")
    return array


def read_integers(record: Record, name: str, length: int | None = None) -> Integers:
    return _read(record, name, np.int64, length)


def sparse(table: Floats) -> Record:
    """Store a table that is mostly zeros as a bit for each entry, and the entries that are set."""
    is_set = table.ravel() != 0
    return {"set": np.packbits(is_set), "values": table.ravel()[is_set]}


def read_sparse(record: Record, rows: int, width: int) -> Floats:
    bits = _read(record, "set", np.uint8, -(-rows * width // 8))
    is_set = np.unpackbits(bits, count=rows * width).view(np.bool_)
    table = np.zeros(rows * width)
    table[is_set] = read_floats(record, "values", int(np.count_nonzero(is_set)))
    return table.reshape(rows, width)


def json_array(value: object) -> NDArray[np.uint8]:
    return np.frombuffer(json.dumps(value, separators=(",", ":")).encode(), dtype=np.uint8)


def read_json(record: Record, name: str) -> Any:
    return json.loads(record[name].tobytes())


def _read(record: Record, name: str, dtype: type[Any], length: int | None) -> NDArray[Any]:
    array = record[name]
    if array.dtype != dtype or array.ndim != 1 or length not in (None, array.size):
        raise ValueError(f"the stored array {name!r} has the wrong type or length")
    return array.copy()
