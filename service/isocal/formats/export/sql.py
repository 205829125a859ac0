"""A curve as one SQL expression.

The expression is a search tree of CASEs: a flat CASE would test thousands of knots on every
row, and a chain of them would pass the engines' limits on depth.
"""

from collections import defaultdict
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from isocal.calibration.curve import Curve, Scale
from isocal.calibration.record import Floats
from isocal.formats.export.sql_dialects import in_dialect
from isocal.formats.export.sql_words import Names, as_number, as_text, number, unless_nan

_BRANCHES = 8


def export_sql(curve: Curve, column: str, dialect: str | None = None) -> bytes:
    return in_dialect(curve_expression(curve, column), dialect)


def export_sql_by_segment(
    overall: Curve,
    segments: Mapping[str, Curve],
    *,
    column: str,
    segment_column: str,
    dialect: str | None = None,
) -> bytes:
    """One expression for all segments. An unseen or NULL segment gets the overall curve."""
    names = Names(segments, as_text(segment_column, "segment_column"), dialect)
    branches: dict[str, list[str]] = defaultdict(list)
    for name, curve in sorted(segments.items()):
        for key, spelling in names.matches(name):
            branches[key].append(f"WHEN {spelling} THEN {curve_expression(curve, column)}\n")
    expression = curve_expression(overall, column)
    for key, whens in branches.items():
        expression = f"CASE {key}\n{''.join(whens)}ELSE {expression}\nEND"
    return in_dialect(expression, dialect)


def curve_expression(curve: Curve, column: str) -> str:
    value = interpolation(curve.x, curve.input_scale, column, curve.y)
    return from_output_scale(value, curve.output_scale)


def from_output_scale(value: str, scale: Scale) -> str:
    return f"(1e0 / (1e0 + EXP(-({value}))))" if scale == "logit" else value


def interpolation(knots: Floats, scale: Scale, column: str, values: NDArray[Any]) -> str:
    score, x, y = as_number(column, "column"), knots.tolist(), values.tolist()
    if scale == "logit":
        # Only the innermost branches take a logarithm, so it never meets a score of 0 or 1.
        at, starts = f"LN({score} / (1e0 - {score}))", _lowest_scores(knots).tolist()
    else:
        at, starts = score, x

    def between(first: int, last: int) -> str:
        if last - first > 1:
            edges = np.unique(np.linspace(first, last, _BRANCHES + 1).astype(int)).tolist()
            *earlier, final = pairwise(edges)
            whens = (
                f"\nWHEN {score} < {number(starts[b])} THEN {between(a, b)}" for a, b in earlier
            )
            return f"CASE{''.join(whens)}\nELSE {between(*final)} END"
        if y[first] == y[last]:
            return number(y[first])
        # A share of the gap cannot overflow between close knots, as a slope can.
        share = f"({at} - {number(x[first])}) / {number(x[last] - x[first])}"
        return f"{number(y[first])} + {share} * {number(y[last] - y[first])}"

    # With no ELSE here, a NULL score gives NULL. So does a NaN, in engines where it is in no order.
    lowest, highest = (unless_nan(column, number(end)) for end in (y[0], y[-1]))
    return (
        f"CASE WHEN {score} < {number(starts[0])} THEN {lowest}\n"
        f"WHEN {score} >= {number(starts[-1])} THEN {highest}\n"
        f"WHEN {score} < {number(starts[-1])} THEN {between(0, len(x) - 1)} END"
    )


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
