"""Numbers as people write them: 0.012, 0,012, 1.2%, 1 234,5, yes."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np

from isocal.formats.errors import FileError, shown
from isocal.formats.read.options import ReadOptions
from isocal.formats.read.table import Cells
from isocal.formats.read.text import as_windows_1252
from isocal.formats.values.convert import CellError, Converted, convert_each

# With the words that spreadsheets write in other languages.
_TRUTH = dict.fromkeys(("true", "t", "yes", "y", "wahr", "vrai", "verdadero", "vero"), 1.0)
_TRUTH |= dict.fromkeys(("false", "f", "no", "n", "falsch", "faux", "falso"), 0.0)

_NUMBER = (
    r"(?P<sign>[-+]?)(?=[.,]?\d)"
    r"(?P<whole>[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+|\d*)"
    r"(?:[{decimal}](?P<fraction>\d*))?(?:e(?P<exponent>[-+]?\d{{1,4}}))? ?(?P<percent>%)?"
)
_SPELLINGS = {
    "point": re.compile(_NUMBER.format(thousands=",", decimal=".")),
    "comma": re.compile(_NUMBER.format(thousands=".", decimal=",")),
}


class NumberReader:
    """Reads a file's numeric columns.

    Most numbers show their own decimal mark. For those that do not, such as 1,234, it comes
    from the first number in the file that does; `look_ahead` gives the file's numeric cells.
    """

    def __init__(
        self,
        options: ReadOptions,
        delimiter: str | None,
        look_ahead: Callable[[], Iterable[object]],
    ) -> None:
        self._options = options
        self._delimiter = delimiter
        self._look_ahead = look_ahead

    def convert(self, cells: Cells, *, is_label: bool, in_percent: bool) -> Converted:
        if not in_percent and (values := self._convert_quickly(cells, is_label)) is not None:
            return Converted(values, {})
        return convert_each(cells, lambda cell: self._read(cell, is_label, in_percent))

    def _convert_quickly(self, cells: Cells, is_label: bool) -> np.ndarray | None:
        if isinstance(cells, np.ndarray):
            return cells
        types = set(map(type, cells))
        if types == {str}:
            text = "\n".join(cells)
            if "," in text:
                if "." in text or self._decimal_mark != "comma":
                    return None
                cells = [cell.replace(",", ".") for cell in cells]
            elif "." in text and self._decimal_mark != "point":
                return None
        elif not types <= ({int, float, bool} if is_label else {int, float}):
            return None
        try:
            return np.fromiter(map(float, cells), np.float64, len(cells))
        except (ValueError, OverflowError):
            return None

    def _read(self, cell: object, is_label: bool, in_percent: bool) -> float:
        if not isinstance(cell, str | int | float):
            raise CellError("is not a number")
        text = _plain(str(cell))
        if is_label and text in _TRUTH:
            return _TRUTH[text]
        readings = _readings(text, in_percent)
        if not readings:
            raise CellError("is not a number, true or false" if is_label else "is not a number")
        if not isinstance(cell, str):
            return readings["point"]
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        if self._decimal_mark is not None:
            return readings[self._decimal_mark]
        if "." in text and self._delimiter != ";":
            return readings["point"]
        spell = self._options.spell
        raise FileError(
            f"{shown(cell)} could be {readings['point']:g} or {readings['comma']:g}, and no other "
            f"number shows the decimal mark; give {spell('decimal', 'point')} or "
            + spell("decimal", "comma")
        )

    @cached_property
    def _decimal_mark(self) -> str | None:
        if self._options.decimal:
            return self._options.decimal
        for cell in self._look_ahead():
            if isinstance(cell, str) and ("." in cell or "," in cell):
                readings = _readings(_plain(cell), in_percent=False)
                if len(readings) == 1:
                    return next(iter(readings))
        return None


def _plain(cell: str) -> str:
    """NFKC turns full-width digits and no-break spaces into the usual ones."""
    return unicodedata.normalize("NFKC", as_windows_1252(cell)).replace("−", "-").strip().lower()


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
