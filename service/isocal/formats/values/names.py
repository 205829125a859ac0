"""Segments' names and fields' values, as files hold them."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from functools import cached_property, partial
from itertools import islice

import pyarrow as pa

from isocal.calibration.errors import InvalidInputError
from isocal.calibration.inputs.categories import Categories, Naming, usual_spelling
from isocal.formats.errors import shown
from isocal.formats.read.reading import Reading
from isocal.formats.read.text import as_windows_1252, has_undecoded_bytes, looks_western
from isocal.formats.values.convert import (
    DOUBTFUL_NULLS,
    NULLS,
    Converted,
    Entries,
    EntryError,
    each_entry,
    read_distinct,
)
from isocal.formats.values.rounding import rounded_id

_ROWS_TO_TELL_TYPE = 20_000
_ID_OR_BOOLEAN = re.compile(r"-?\d+|true|false")
# NA is Namibia among countries, and North America among regions.
_CODE = re.compile(r"[A-Z]{2,5}")
# Nearly every name is like this, and needs no other look unless it is one of the words below.
_ORDINARY = re.compile(r"[A-Za-z_][!-\[\]-~]{0,99}|(?!0E-)[0-9][0-9A-Za-z_-]{0,99}")
# How reports keep a spreadsheet from rounding an id: ="0123" and '0123.
_KEPT_AS_TEXT = re.compile(r'="([^"]*)"|\'(\d+)')
# A whole DECIMAL with all its places. Zero may be 0E-9.
_WHOLE_DECIMAL = re.compile(r"(-?[1-9]\d*)\.0+|0E-\d\d?")
_POSTGRES_BOOLEANS = {"t": "true", "f": "false"}
# No-break and other odd spaces, soft hyphens, and marks of direction. Joiners are left out,
# since Persian and emoji need them.
_INVISIBLE = re.compile("[\xa0\xad\u2000-\u200b\u200e\u200f\u202a-\u202f\u2060\ufeff]")
_SPECIAL = NULLS | DOUBTFUL_NULLS | {"True", "TRUE", "False", "FALSE", *_POSTGRES_BOOLEANS}


class NameReader:
    """Reads one column of names, whose entries `look_ahead` gives from the start.

    Delimited text has lost its types, so 101.0 may be an id or a version, and NA a null or a
    country. The column's other entries decide.
    """

    def __init__(
        self, naming: Naming, reading: Reading, look_ahead: Callable[[], Iterable[Entries]]
    ) -> None:
        self._naming, self._reading, self._look_ahead = naming, reading, look_ahead
        self._what = "a segment's name" if naming.is_segment else "a field's value"

    def convert(self, entries: Entries, is_typed: bool, quotes_text: bool) -> Converted:
        # A decimal comes as its text, with all its places.
        is_typed &= isinstance(entries, list) or not pa.types.is_decimal(entries.type)
        as_written = self._reading.options.names_as_written or self._reading.as_first_release
        read = partial(self._read, is_typed or as_written, quotes_text)
        names, codes, problems = read_distinct(entries, read)
        is_narrow = not isinstance(entries, list) and entries.type == pa.float32()
        if rounded := rounded_id(names, is_float32=is_narrow):
            self._reading.warn(
                "rounded ids",
                f"As {self._what}, {shown(rounded)} looks like an id that lost digits as a "
                "float, and will not match the real one. Write ids as integers or text.",
            )
        return Converted(Categories.of(names, codes), problems)

    def _read(self, as_written: bool, quotes_text: bool, entry: object) -> str | None:
        if isinstance(entry, str):
            if _ORDINARY.fullmatch(entry) and entry not in _SPECIAL:
                return entry
            # macOS saves accents as separate characters, and fixed-width exports pad with NULs.
            padded = unicodedata.normalize("NFC", self._decoded(entry)).rstrip("\0")
            text = padded.strip()
            if text and (mark := _INVISIBLE.search(padded)):
                fate = "makes it another name than it looks" if mark[0] in text else "was trimmed"
                self._reading.warn(
                    "invisible characters",
                    f"As {self._what}, {shown(padded)} has a {unicodedata.name(mark[0]).lower()}, "
                    f"which {fate}. Check how your programs spell it.",
                )
            entry = (text if as_written else self._respelt(text, quotes_text)) or None
        elif isinstance(entry, float) and math.isfinite(entry) and not entry.is_integer():
            entry = str(entry)
        try:
            return self._naming.name("", entry)
        except InvalidInputError as error:
            raise EntryError(f"is not {self._what}: {error.problem}") from None

    def _respelt(self, text: str, quotes_text: bool) -> str:
        if text in NULLS or (text in DOUBTFUL_NULLS and self._is_null(text, quotes_text)):
            name, meaning = "", "missing"
        elif kept := _KEPT_AS_TEXT.fullmatch(text):
            meaning = shown(name := kept[kept.lastindex or 0].strip())
        elif (name := _as_id(text)) != text and self._holds_ids:
            meaning = shown(name)
        elif text in _POSTGRES_BOOLEANS and self._others <= _POSTGRES_BOOLEANS.keys():
            meaning = shown(name := _POSTGRES_BOOLEANS[text])
        elif "\\'" in text:  # ClickHouse and MySQL escape an apostrophe.
            meaning = shown(name := text.replace("\\'", "'"))
        else:
            return text
        keep = self._reading.options.spell("names_as_written")
        self._reading.depart(
            f"{self._what} as {'another' if name else 'missing'}",
            f"As {self._what}, {shown(text)} was read as {meaning}. To keep it, give {keep}.",
        )
        return name

    def _is_null(self, text: str, quotes_text: bool) -> bool:
        if (self._others and self._holds_ids) or (quotes_text and text == "NA"):
            return True
        # A writer has one way to write a null.
        if self._first_entries & (NULLS | {""}):
            return False
        return text != "NA" or not all(map(_CODE.fullmatch, self._others))

    @cached_property
    def _first_entries(self) -> set[str]:
        entries = islice(each_entry(self._look_ahead()), _ROWS_TO_TELL_TYPE)
        return {entry.strip() for entry in entries if isinstance(entry, str)}

    @cached_property
    def _others(self) -> set[str]:
        return self._first_entries - NULLS - DOUBTFUL_NULLS - {""}

    @cached_property
    def _holds_ids(self) -> bool:
        return all(_ID_OR_BOOLEAN.fullmatch(_as_id(text)) for text in self._others)

    def _decoded(self, text: str) -> str:
        if not has_undecoded_bytes(text):
            return text
        options, name = self._reading.options, as_windows_1252(text)
        if options.encoding or not looks_western(name):
            raise EntryError(
                f"is not valid {options.encoding or 'UTF-8'}; name the file's encoding, "
                f"as in {options.spell('encoding', 'cp1251')}"
            )
        self._reading.warn(
            "encoding",
            f"The file is not UTF-8, and was read as Windows-1252. If {shown(name)} is misspelt, "
            f"give {options.spell('encoding', 'NAME')}.",
        )
        return name


def _as_id(text: str) -> str:
    whole = _WHOLE_DECIMAL.fullmatch(text)
    return (whole[1] or "0") if whole else usual_spelling(text)
