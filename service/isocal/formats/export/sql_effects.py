"""A whole model as one SQL expression: a subquery that holds its tables.

Values are looked up in tables, which engines index, since a CASE would test each value on every
row. Every name inside begins with `isocal_`, so that none hides a column of the caller's.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from isocal.calibration.errors import InvalidInputError
from isocal.calibration.fields.backbone import MOST_SHIFT, Backbone
from isocal.calibration.fields.frame import NODES
from isocal.formats.export.effects import LEAST_TILT, REACH, STEP, EffectTables, Table
from isocal.formats.export.sql import curve_expression, from_output_scale, interpolation
from isocal.formats.export.sql_dialects import in_dialect
from isocal.formats.export.sql_words import Names, as_text, number

_MOST_ROWS = 5000  # SQLite misjudges the length of a much longer VALUES, and does not index it.
_NODES = [f"isocal_node_{node}" for node in range(NODES.size)]
_EFFECTS = ["isocal_level", "isocal_tilt"]


def export_sql_with_effects(
    tables: EffectTables, *, column: str, segment_column: str, dialect: str | None = None
) -> bytes:
    """Each field is read from the column of its name. An unseen or NULL value has no effect."""
    backbone = tables.backbone
    _check_distinct([column, *tables.fields])
    sources = [(table, as_text(name, "fields"), _EFFECTS) for name, table in tables.fields.items()]
    if tables.segments.names:
        sources.append((tables.segments, as_text(segment_column, "segment_column"), _NODES))
    summed = _EFFECTS + (_NODES if tables.segments.names else [])

    definitions = [_knots(backbone)]
    lookups: list[str] = []
    for table, value, columns in sources:
        selected = ", ".join(name if name in columns else f"0e0 AS {name}" for name in summed)
        for key, rows in _keyed_rows(table, value, dialect).items():
            name = f"isocal_values_{len(lookups)}"
            definitions.append(_definition(name, "TEXT", ["isocal_value", *columns], rows))
            lookups.append(f"SELECT {selected} FROM {name} WHERE isocal_value = {key}")
    overall = curve_expression(backbone.curve, column)
    if not lookups:
        return in_dialect(overall, dialect)

    # A score's place among the knots has a whole part, the knot before it, and a share of the next.
    scale, knots = backbone.curve.input_scale, np.arange(backbone.x.size)
    place = interpolation(backbone.x, scale, column, knots)
    totals = ", ".join(f"SUM({name}) AS {name}" for name in summed)
    found = "\nUNION ALL ".join(lookups)
    # Spark lets no query that sums also read the caller's columns.
    sums = f"SELECT {totals} FROM (\n{found}\n) AS isocal_found"
    row = f"SELECT *,\n{place} AS isocal_place\nFROM ({sums}) AS isocal_sums"
    moved = _moved_knots(backbone, row, has_segments=bool(tables.segments.names))
    value = from_output_scale("SUM(isocal_share * isocal_y)", backbone.curve.output_scale)
    defined = ",\n".join(definitions)
    subquery = f"WITH {defined}\nSELECT {value} FROM (\n{moved}\n) AS isocal_moved"
    return in_dialect(f"COALESCE((\n{subquery}\n),\n{overall})", dialect)


def _check_distinct(columns: Sequence[str]) -> None:
    """SQL engines ignore the case of a column's name, so two inputs would read one column."""
    seen: dict[str, str] = {}
    for name in columns:
        if name.lower() in seen:
            problem = f"SQL would read {seen[name.lower()]!r} and {name!r} from the same column"
            raise InvalidInputError("column", f"{problem}; rename one, or use another format")
        seen[name.lower()] = name


def _keyed_rows(table: Table, value: str, dialect: str | None) -> dict[str, list[str]]:
    """The table's rows, by the expression that their first column must equal."""
    names, rows = Names(table.names, value, dialect), defaultdict(list)
    for name, numbers in zip(table.names, table.rows.tolist(), strict=True):
        for key, spelling in names.matches(name):
            rows[key].append(f"({spelling}, {', '.join(map(number, numbers))})")
    return rows


def _definition(name: str, key_type: str, columns: Sequence[str], rows: Sequence[str]) -> str:
    """A table keyed by its first column. SQLite indexes that only if a cast gives it a type."""
    key, *others = columns
    lists = (",\n".join(rows[at : at + _MOST_ROWS]) for at in range(0, len(rows), _MOST_ROWS))
    listed = "\nUNION ALL ".join(f"SELECT * FROM (VALUES\n{own}) AS isocal_list" for own in lists)
    typed = f"SELECT CAST({key} AS {key_type}) AS {key}, {', '.join(others)} FROM {name}_rows"
    return f"{name}_rows({', '.join(columns)}) AS ({listed}),\n{name} AS MATERIALIZED ({typed})"


def _knots(backbone: Backbone) -> str:
    """Each knot twice: as the start of its piece, and as the end of the piece before."""
    reach = REACH * backbone.frame.spread
    distances = (backbone.log_odds - backbone.frame.centre).clip(-reach, reach)
    numbers = np.column_stack([backbone.log_odds, distances, backbone.carry]).tolist()
    rows = [
        f"({knot - is_end}, {is_end}, {', '.join(map(number, own))})"
        for knot, own in enumerate(numbers)
        for is_end in (0, 1)
    ]
    columns = ("piece", "is_end", "log_odds", "distance", "carry")
    return _definition("isocal_knots", "INTEGER", [f"isocal_{name}" for name in columns], rows)


def _moved_knots(backbone: Backbone, row: str, *, has_segments: bool) -> str:
    """Select the two knots around the score, as effects move them; none if no value was found."""
    frame = backbone.frame
    slope = f"(isocal_tilt + {number(backbone.tilt)}) / {number(frame.spread)}"
    slope = f"CASE WHEN {slope} < {number(LEAST_TILT)} THEN {number(LEAST_TILT)} ELSE {slope} END"
    tilted = (
        f"SELECT *, isocal_log_odds + {slope} * isocal_distance AS isocal_tilted\n"
        f"FROM (\n{row}\n) AS isocal_row CROSS JOIN isocal_knots\n"
        "WHERE isocal_piece = CAST(FLOOR(isocal_place) AS INTEGER) AND isocal_level IS NOT NULL"
    )
    level = _clipped(f"isocal_level + {number(backbone.level)}", -MOST_SHIFT, MOST_SHIFT)
    y = f"isocal_tilted + {level}" + (f" +\n{_segment_effect(backbone)}" if has_segments else "")
    if backbone.curve.output_scale != "logit":
        link = frame.link
        y = f"{number(link.low)} + {number(link.span)} / (1e0 + EXP(-({y}))) + isocal_carry"
        y = _clipped(y, *backbone.bounds) if backbone.bounded else y
    share = "ABS(1 - isocal_is_end - (isocal_place - isocal_piece))"
    return f"SELECT {share} AS isocal_share,\n{y} AS isocal_y\nFROM (\n{tilted}\n) AS isocal_ends"


def _segment_effect(backbone: Backbone) -> str:
    frame = backbone.frame
    edges = [number(edge) for edge in frame.centre + frame.spread * NODES]
    width = number(frame.spread * STEP)
    pieces = "".join(
        f"\nWHEN isocal_tilted < {end} THEN {left} + (isocal_tilted - {start}) / {width}"
        f" * ({right} - {left})"
        for start, end, left, right in zip(edges, edges[1:], _NODES, _NODES[1:], strict=False)
    )
    return f"CASE WHEN isocal_tilted < {edges[0]} THEN {_NODES[0]}{pieces}\nELSE {_NODES[-1]} END"


def _clipped(value: str, low: float, high: float) -> str:
    """SQLite has no LEAST, and other engines no MIN of two values."""
    ends = f"WHEN {value} < {number(low)} THEN {number(low)} "
    ends += f"WHEN {value} > {number(high)} THEN {number(high)}"
    return f"CASE {ends} ELSE {value} END"
