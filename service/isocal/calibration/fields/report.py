"""Which fields matter, and which of their values the raw scores get most wrong."""

from collections.abc import Mapping

import numpy as np
from typing_extensions import TypedDict

from isocal.calibration.fields import field as columns
from isocal.calibration.fields.effects import Effects
from isocal.calibration.fields.field import Field
from isocal.calibration.quality.statistics import normal_quantile
from isocal.calibration.record import OVERALL, Floats, Record, part
from isocal.calibration.sums.delta import SEGMENT
from isocal.calibration.timing import pending


class ValueReport(TypedDict):
    """One value of a field.

    `effect` is the factor that it puts on the odds now, with the other fields allowed for.
    `observed_over_raw` is its clicks over those that its raw scores claimed, for all time. Each has
    a 95% interval that holds for all of the field's values at once.
    """

    value: str
    weight: float
    clicks: float
    effect: float
    lower: float
    upper: float
    observed_over_raw: float | None
    observed_over_raw_lower: float | None
    observed_over_raw_upper: float | None


class FieldReport(TypedDict):
    """`importance` is the typical size of the field's effects, in log-odds, over all traffic.

    `values` is a page of them: first those whose effects are surest to cost most. `name` is null
    for the segments.
    """

    name: str | None
    importance: float
    value_count: int
    values: list[ValueReport]


class FieldsReport(TypedDict):
    """The fields, most important first. `next_offset` is null on the last page."""

    fields: list[FieldReport]
    next_offset: int | None


def fields_report(
    parts: Mapping[str, Record], field: str | None = None, offset: int = 0, limit: int = 20
) -> FieldsReport:
    """Describe every field, or one, from all the parts of a model's state."""
    record = part("effects", parts.get(OVERALL, {}))
    fields = Effects.load(record, parts).fields if record else {}
    reports = [
        _report(name, own, slice(offset, offset + limit))
        for name, own in fields.items()
        if field in (None, name)
    ]
    has_more = any(report["value_count"] > offset + limit for report in reports)
    return {
        "fields": sorted(reports, key=lambda report: -report["importance"]),
        "next_offset": offset + limit if has_more else None,
    }


def _report(name: str, field: Field, page: slice) -> FieldReport:
    rows = field.table.rows
    exposure = columns.totals(rows)[1] + 1e-100
    levels, tilts = rows[:, columns.LEVEL], rows[:, columns.LEVEL + 1]
    levels = levels - np.average(levels, weights=exposure)
    sizes = levels**2 + (tilts - np.average(tilts, weights=exposure)) ** 2
    z = normal_quantile(len(rows))
    margins = z * np.sqrt(rows[:, columns.VARIANCE])
    sure = np.maximum(np.abs(levels) - margins, 0)
    order = np.lexsort((-exposure * sizes, -exposure * sure**2))[page]
    return {
        "name": None if name == SEGMENT else name,
        "importance": float(np.sqrt(np.average(sizes, weights=exposure))),
        "value_count": len(rows),
        "values": [
            _value(field.table.names[slot], rows[slot], levels[slot], margins[slot], z)
            for slot in order.tolist()
        ],
    }


def _value(value: str, row: Floats, level: float, margin: float, z: float) -> ValueReport:
    weight, clicks, claimed = row[columns.WEIGHT : columns.CLAIMED + 1].tolist()
    waiting = row[columns.PENDING][pending.TO_COME]
    if waiting > 0:
        claimed *= 1 - waiting / (waiting + columns.totals(row[None])[1][0])
    ratios: list[float | None] = [None] * 3
    if claimed > 1e-100 and clicks >= 0:
        # The square root of a Poisson count has a standard error of a half.
        least, most = max(clicks**0.5 - z / 2, 0) ** 2, ((clicks + 1) ** 0.5 + z / 2) ** 2
        ratios = [count / claimed for count in (clicks, least, most)]
    effect, lower, upper = np.exp(np.clip(level + margin * np.array([0, -1, 1]), -30, 30)).tolist()
    return {
        "value": value,
        "weight": weight,
        "clicks": clicks,
        "effect": effect,
        "lower": lower,
        "upper": upper,
        "observed_over_raw": ratios[0],
        "observed_over_raw_lower": ratios[1],
        "observed_over_raw_upper": ratios[2],
    }
