"""Numbers, text and columns, in the SQL that DuckDB, PostgreSQL and SQLite share.

None of it has a % or a ?, which a driver would take for a parameter.
"""

import re
from collections.abc import Collection, Iterator
from decimal import Decimal

from isocal.calibration.errors import InvalidInputError
from isocal.calibration.inputs.categories import usual_spelling

# These read the SQL as it is written. Any other needs it translated.
SHARED_BY = (None, "duckdb", "postgres", "sqlite")
_BOOLEANS_ARE_BITS = ("doris", "fabric", "mysql", "singlestore", "sqlite", "starrocks", "tsql")
_WITH_PLACES = re.compile(r"-?\d+\.+0+|0E-[^\0]*")


def number(value: float) -> str:
    """With no exponent, a literal would be a DECIMAL. With no brackets, `- -1` invites `--`."""
    written = repr(float(value))
    written = written if "e" in written else f"{written}e0"
    return f"({written})" if written.startswith("-") else written


def as_number(column: str, parameter: str) -> str:
    """The cast matters in SQLite, which compares a column imported from CSV as text."""
    return f"CAST({_identifier(column, parameter)} AS DOUBLE PRECISION)"


def unless_nan(column: str, value: str) -> str:
    """Most engines put NaN above every number, and SQLite reads its text as 0."""
    return f"CASE WHEN LOWER({as_text(column, 'column')}) NOT IN ('nan', '-nan') THEN {value} END"


def as_text(column: str, parameter: str) -> str:
    return f"CAST({_identifier(column, parameter)} AS TEXT)"


class Names:
    """Matches a column of any type with some names, as the service would match its values."""

    def __init__(self, names: Collection[str], value: str, dialect: str | None) -> None:
        """`value` is the column as text."""
        self._names, self._value, self._dialect = set(names), value, dialect
        self._id = self._without_places()

    def matches(self, name: str) -> Iterator[tuple[str, str]]:
        """Pairs of expressions, one of the column and one constant, of which any may be equal."""
        if "\0" in name:  # No literal can hold it, and nor can PostgreSQL's text.
            if self._dialect != "postgres":
                yield f"HEX({self._value})", f"'{name.encode().hex().upper()}'"
            return
        yield self._id if _is_id(name) else self._value, self._text(name)
        for spelling in self._other_spellings(name):
            yield self._value, self._text(spelling)
        bit = {"true": 1, "false": 0}.get(name)
        if bit is None or str(bit) in self._names:
            return
        if self._dialect in _BOOLEANS_ARE_BITS:
            yield self._value, f"'{bit}'"
        elif self._dialect is None:
            # That bit in SQLite. In the others it is NULL, and matches nothing.
            yield self._value, f"NULLIF(CAST(1 = {bit} AS TEXT), '{name}')"

    def _other_spellings(self, name: str) -> list[str]:
        others = [name.title(), name.upper()] if name in ("true", "false") else []
        if _is_id(name) and len(name) > 7:
            # As engines write a large float: 1e+15, 1.0e+15, and in those that run on Java 1.0E7.
            digits, _, power = f"{Decimal(name).normalize():e}".partition("e+")
            pointed = digits if "." in digits else f"{digits}.0"
            others += sorted({f"{digits}e+{power}", f"{pointed}e+{power}"}) * (len(name) > 15)
            others += [f"{pointed}E{power}"] * (self._dialect not in SHARED_BY)
        return [o for o in others if o not in self._names and usual_spelling(o) == name]

    def _without_places(self) -> str:
        """A float or a DECIMAL is cast to 101.0, 101.000000000 or 0E-9."""
        value = self._value
        short = f"RTRIM({value}, '0')"
        whole = f"RTRIM({short}, '.')"
        whens = f"WHEN {short} <> {value} AND {whole} <> {short} THEN {whole}"
        if "0" in self._names:
            whens += f" WHEN SUBSTR({value}, 1, 3) = '0E-' THEN '0'"
        # A name that is itself spelt so is not the id.
        if own := sorted(filter(_WITH_PLACES.fullmatch, self._names)):
            whens = f"WHEN {value} IN ({', '.join(map(self._text, own))}) THEN NULL {whens}"
        return f"CASE {whens} ELSE {value} END"

    def _text(self, name: str) -> str:
        # Spark replaces ${name} even inside quotes.
        quoted = "'" + name.replace("'", "''").replace("${", "$' || '{") + "'"
        if "\\" in name and self._dialect in SHARED_BY:
            # Some engines let a backslash escape a quote, so each is followed by a space.
            padded = quoted.replace("\\", "\\ ")
            return f"REPLACE({padded}, '\\ ', SUBSTR('\\ ', 1, 1))"
        return f"({quoted})" if "${" in name else quoted


def _is_id(name: str) -> bool:
    return name.isascii() and name.removeprefix("-").isdecimal()


def _identifier(name: str, parameter: str) -> str:
    if not name or not name.isprintable() or "\\" in name:
        raise InvalidInputError(
            parameter, f"must be a column's name, printable and with no backslash, got {name!r}"
        )
    return '"' + name.replace('"', '""') + '"'
