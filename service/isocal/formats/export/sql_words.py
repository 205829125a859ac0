"""Numbers, text and columns, as SQL spells them."""

from isocal.calibration.errors import InvalidInputError


def number(value: float) -> str:
    """With no exponent, a literal would be a DECIMAL. With no brackets, `- -1` invites `--`."""
    written = repr(float(value))
    written = written if "e" in written else f"{written}e0"
    return f"({written})" if written.startswith("-") else written


def is_quotable(name: str) -> bool:
    """No literal can hold a NUL, and some engines let a backslash escape the closing quote."""
    return name.isprintable() and "\\" not in name


def text(name: str) -> str:
    """A literal for a name or, if it is not quotable, for what `HEX` makes of it."""
    quoted = name.replace("'", "''") if is_quotable(name) else name.encode().hex().upper()
    return f"'{quoted}'"


def as_number(column: str, parameter: str) -> str:
    """The cast matters in SQLite, which compares a column imported from CSV as text."""
    return f"CAST({_identifier(column, parameter)} AS DOUBLE PRECISION)"


def as_text(column: str, parameter: str) -> str:
    return f"CAST({_identifier(column, parameter)} AS TEXT)"


def _identifier(name: str, parameter: str) -> str:
    if not name or not is_quotable(name):
        raise InvalidInputError(
            parameter, f"must be a column's name, printable and with no backslash, got {name!r}"
        )
    return '"' + name.replace('"', '""') + '"'
