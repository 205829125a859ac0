"""A curve as one SQL expression.

The expression is a search tree of CASEs: a flat CASE would test thousands of knots on every
row, and a chain of them would pass the engines' limits on depth.
"""

from collections.abc import Mapping
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from isocal.calibration.errors import InvalidInputError
from isocal.calibration.record import Floats

if TYPE_CHECKING:
    from isocal.calibration.curve import Curve

_BRANCHES = 8


def export_sql(curve: "Curve", column: str) -> bytes:
    return f"{_expression(curve, _score(column))}\n".encode()


def export_sql_by_segment(
    overall: "Curve", segments: Mapping[str, "Curve"], *, column: str, segment_column: str
) -> bytes:
    """One expression for all segments. An unseen or NULL segment gets the overall curve."""
    segment = f"CAST({_identifier(segment_column, 'segment_column')} AS TEXT)"
    if not segments:
        return export_sql(overall, column)
    score = _score(column)
    branches = "".join(
        f"WHEN {_equals(segment, name)} THEN {_expression(curve, score)}\n"
        for name, curve in sorted(segments.items())
    )
    return f"CASE\n{branches}ELSE {_expression(overall, score)}\nEND\n".encode()


def _expression(curve: "Curve", score: str) -> str:
    x, y = curve.x.tolist(), curve.y.tolist()
    if curve.input_scale == "logit":
        # Only the innermost branches take a logarithm, so it never meets a score of 0 or 1.
        at, starts = f"LN({score} / (1e0 - {score}))", _lowest_scores(curve.x).tolist()
    else:
        at, starts = score, x

    def between(first: int, last: int) -> str:
        if last - first > 1:
            edges = np.unique(np.linspace(first, last, _BRANCHES + 1).astype(int)).tolist()
            *earlier, final = pairwise(edges)
            whens = (
                f"\nWHEN {score} < {_float(starts[b])} THEN {between(a, b)}" for a, b in earlier
            )
            return f"CASE{''.join(whens)}\nELSE {between(*final)} END"
        if y[first] == y[last]:
            return _float(y[first])
        # A share of the gap cannot overflow between close knots, as a slope can.
        share = f"({at} - {_float(x[first])}) / {_float(x[last] - x[first])}"
        return f"{_float(y[first])} + {share} * {_float(y[last] - y[first])}"

    # With no ELSE here, a NULL score gives NULL.
    value = (
        f"CASE WHEN {score} < {_float(starts[0])} THEN {_float(y[0])}\n"
        f"WHEN {score} >= {_float(starts[-1])} THEN {_float(y[-1])}\n"
        f"WHEN {score} IS NOT NULL THEN {between(0, len(x) - 1)} END"
    )
    return f"(1e0 / (1e0 + EXP(-({value}))))" if curve.output_scale == "logit" else value


def _lowest_scores(log_odds: Floats) -> Floats:
    """For each knot, the lowest score whose log-odds reach it.

    The sigmoid's rounding is too coarse near 1, so this bisects the floats' bit patterns.
    """
    below = np.zeros(log_odds.size, np.int64)
    reaching = np.ones(log_odds.size).view(np.int64)
    while (reaching - below > 1).any():
        middle = (below + reaching) // 2
        scores = middle.view(np.float64)
        with np.errstate(divide="ignore"):
            reaches = np.log(scores / (1 - scores)) >= log_odds
        below, reaching = np.where(reaches, below, middle), np.where(reaches, middle, reaching)
    return reaching.view(np.float64)


def _float(value: float) -> str:
    """With no exponent, a literal would be a DECIMAL. With no brackets, `- -1` invites `--`."""
    text = repr(value) if "e" in repr(value) else f"{value!r}e0"
    return f"({text})" if text.startswith("-") else text


def _score(column: str) -> str:
    """The cast matters in SQLite, which compares a column imported from CSV as text."""
    return f"CAST({_identifier(column, 'column')} AS DOUBLE PRECISION)"


def _identifier(name: str, field: str) -> str:
    if not name or not name.isprintable() or "\\" in name:
        raise InvalidInputError(
            field, f"must be a column's name, printable and with no backslash, got {name!r}"
        )
    return '"' + name.replace('"', '""') + '"'


def _equals(segment: str, name: str) -> str:
    # No literal can hold a NUL, and some engines let a backslash escape the closing quote.
    if not name.isprintable() or "\\" in name:
        return f"HEX({segment}) = '{name.encode().hex().upper()}'"
    return f"{segment} = '" + name.replace("'", "''") + "'"
