"""Values inside others: a vector's element, such as probability[1], or an object's member."""

import re
from collections.abc import Sequence
from contextlib import suppress
from math import isclose
from typing import Any

import orjson
import pyarrow as pa
import pyarrow.compute as pc

from isocal.formats.values.convert import Entries, as_python

Steps = tuple[str | int, ...]

_STEP = re.compile(r"\.([^.\[\]]+)|\[(\d{1,9})\]")
_SPARK_VECTOR = {"type", "values"}
_DENSE = 1


def split_steps(name: str) -> tuple[str, Steps]:
    """Split "probability.values[1]" into "probability" and ("values", 1)."""
    parts = re.fullmatch(rf"([^.\[\]]+)((?:{_STEP.pattern})+)", name)
    if parts is None:
        return name, ()
    return parts[1], tuple(member or int(index) for member, index in _STEP.findall(parts[2]))


def holds_two_classes(entries: Sequence[object]) -> bool:
    """Whether these are pairs of probabilities, of which the second is that of a click."""
    present = [entry for entry in entries if entry is not None][:20]
    with suppress(TypeError, OverflowError):
        pairs = ((_inside(entry, 0), _inside(entry, 1), _inside(entry, 2)) for entry in present)
        return bool(present) and all(
            third is None and isclose(first + second, 1, abs_tol=0.01)
            for first, second, third in pairs
        )
    return False


def follow(entries: Entries, steps: Steps) -> Entries:
    """An entry that has nothing there becomes null."""
    for step in steps:
        inner = None if isinstance(entries, list) else _all_inside(entries, step)
        entries = [_inside(entry, step) for entry in as_python(entries)] if inner is None else inner
    return entries


def _all_inside(array: Any, step: str | int) -> Any:
    with suppress(pa.ArrowException):
        if isinstance(step, str):
            return pc.struct_field(array, step)
        if pa.types.is_struct(array.type):
            if not pc.all(pc.equal(pc.struct_field(array, "type"), _DENSE)).as_py():
                return None
            array = pc.struct_field(array, "values")
        return pc.list_element(array, step)
    return None


def _inside(entry: Any, step: str | int) -> Any:
    if isinstance(entry, str):
        entry = _parsed(entry)
    if isinstance(step, str):
        return entry.get(step) if isinstance(entry, dict) else None
    if isinstance(entry, dict) and entry.keys() >= _SPARK_VECTOR:
        if entry["type"] == _DENSE:
            return _inside(entry["values"], step)
        with suppress(TypeError, KeyError):
            if step < entry["size"]:
                return dict(zip(entry["indices"], entry["values"], strict=False)).get(step, 0.0)
    return entry[step] if isinstance(entry, list) and step < len(entry) else None


def _parsed(text: str) -> Any:
    """JSON, or a vector as NumPy prints it: [0.9 0.1]."""
    if text.lstrip().startswith(("[", "{")):
        with suppress(orjson.JSONDecodeError):
            return orjson.loads(text)
        with suppress(ValueError):
            return list(map(float, text.strip("[] ").replace(",", " ").split()))
    return None
