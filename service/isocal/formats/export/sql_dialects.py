"""SQL for engines that spell it otherwise, through SQLGlot."""

from isocal.calibration.errors import InvalidInputError
from isocal.formats.errors import import_extra, shown
from isocal.formats.export.sql_words import SHARED_BY


def in_dialect(expression: str, dialect: str | None) -> bytes:
    if dialect in SHARED_BY:
        return f"{expression}\n".encode()
    sqlglot = import_extra("sqlglot", "sql", "SQL in another dialect")
    known = sorted(member.value for member in sqlglot.Dialects if member.value)
    if dialect not in known:
        raise InvalidInputError("dialect", f"must be one of {', '.join(known)}, got {dialect!r}")
    try:
        tree = sqlglot.parse_one(expression)
        for table in tree.find_all(sqlglot.exp.CTE):
            table.set("materialized", None)  # A hint for SQLite.
            # SQLite names the columns of VALUES only through WITH, and BigQuery never does.
            if columns := table.args["alias"].args.pop("columns", None):
                for values in table.find_all(sqlglot.exp.Values):
                    values.args["alias"].set("columns", [column.copy() for column in columns])
        written = tree.sql(dialect, copy=False, unsupported_level=sqlglot.ErrorLevel.IMMEDIATE)
    except sqlglot.errors.SqlglotError as error:
        problem = f"this export cannot be written for {dialect}: {shown(str(error), 200)}"
        raise InvalidInputError("dialect", problem) from None
    return f"{written}\n".encode()
