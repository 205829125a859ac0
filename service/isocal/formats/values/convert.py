"""Converting a column one cell at a time, which a quick conversion falls back on."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from isocal.formats.errors import shown
from isocal.formats.read.table import Cells

MISSING = "the value is missing"


class CellError(Exception):
    """What is wrong with a value, as the rest of a sentence that begins with it."""


class Converted(NamedTuple):
    """A column's values, and by index what is wrong with those that could not be read."""

    values: NDArray[Any]
    problems: dict[int, str]


def convert_each(
    cells: Cells, read: Callable[[object], object], dtype: DTypeLike = np.float64
) -> Converted:
    """Apply `read` to each cell. Logs repeat their values, so each text is read once."""
    items = cells.tolist() if isinstance(cells, np.ndarray) else cells
    # Not with mixed types, where 1 and True would be taken for the same.
    if set(map(type, items)) - {type(None)} in ({str}, {int}, {bool}):
        with suppress(CellError):
            known = {cell: read(cell) for cell in dict.fromkeys(items)}
            return Converted(np.fromiter(map(known.get, items), dtype, len(items)), {})
    values, problems = np.zeros(len(items), dtype), {}
    for index, cell in enumerate(items):
        try:
            values[index] = read(cell)
        except CellError as error:
            is_missing = cell is None or (isinstance(cell, str) and not cell.strip())
            problems[index] = MISSING if is_missing else f"{shown(cell)} {error}"
    return Converted(values, problems)
