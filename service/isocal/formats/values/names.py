"""Segment names as files hold them."""

import math
import unicodedata

from isocal.calibration.errors import InvalidInputError
from isocal.calibration.inputs.observations import segment_column
from isocal.formats.read.options import ReadOptions
from isocal.formats.read.table import Cells
from isocal.formats.read.text import as_windows_1252, has_undecoded_bytes, looks_western
from isocal.formats.values.convert import CellError, Converted, convert_each


class SegmentReader:
    """Reads a file's segment column. An empty cell means no segment."""

    def __init__(self, options: ReadOptions) -> None:
        self._options = options
        # The first name that had to be read as Windows-1252, for the user to check.
        self.guessed_name: str | None = None

    def convert(self, cells: Cells) -> Converted:
        return convert_each(cells, self._read, dtype=object)

    def _read(self, cell: object) -> str | None:
        if isinstance(cell, float):
            # pandas turns a column of ids into floats when one is missing.
            return None if math.isnan(cell) else str(cell).removesuffix(".0")
        if cell is None:
            return None
        if isinstance(cell, int):
            cell = str(cell).lower()
        if not isinstance(cell, str):
            raise CellError("is not a segment's name")
        # macOS saves accents as separate characters, and fixed-width exports pad with NULs.
        name = unicodedata.normalize("NFC", self._decoded(cell)).rstrip("\0").strip()
        if not name:
            return None
        try:
            segment_column(name, 1)
        except InvalidInputError as error:
            raise CellError(f"is not a segment's name: {error.problem}") from None
        return name

    def _decoded(self, cell: str) -> str:
        if not has_undecoded_bytes(cell):
            return cell
        name = as_windows_1252(cell)
        if self._options.encoding or not looks_western(name):
            raise CellError(
                f"is not valid {self._options.encoding or 'UTF-8'}; name the file's encoding, "
                f"as in {self._options.spell('encoding', 'cp1251')}"
            )
        self.guessed_name = self.guessed_name or name
        return name
