"""Which fields matter, and which of their values the raw scores get most wrong."""

from collections.abc import Mapping

import numpy as np
from typing_extensions import TypedDict

from isocal.calibration.config import ModelConfig
from isocal.calibration.learning.survey import Survey
from isocal.calibration.learning.vitals import delay_times
from isocal.calibration.quality.statistics import normal_quantile
from isocal.calibration.record import Floats, Record
from isocal.calibration.released.upgrade import state_of
from isocal.calibration.sums.cells import sum_by
from isocal.calibration.sums.delta import SEGMENT
from isocal.calibration.terms.field import CLAIMED, CLICKS, LEVEL, STRETCH, VARIANCE, WEIGHT


class ValueDelay(TypedDict):
    median_seconds: float
    p90_seconds: float


class ValueReport(TypedDict):
    """One value of a field.

    `effect` is the factor that it puts on the odds now, with the other fields allowed for.
    `observed_over_raw` is its clicks over those that its raw scores claimed, for all time. Each has
    a 95% interval that holds for all of the field's values at once. `delay` is null unless the
    field's values differ in how long their clicks take.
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
    delay: ValueDelay | None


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
    config: ModelConfig,
    parts: Mapping[str, Record],
    field: str | None = None,
    offset: int = 0,
    limit: int = 20,
) -> FieldsReport:
    """Describe every field, or one, from all the parts of a model's state."""
    state = state_of(config, parts)[0]
    survey = Survey(config, state.core, state.traffic.cells, by_value=True)
    survey.is_held = survey.docket.rows_of(state.core.rulings.holds)
    reports = [
        _report(survey, name, slice(offset, offset + limit))
        for name, own in state.core.fields.items()
        if field in (None, name) and len(own)
    ]
    has_more = any(report["value_count"] > offset + limit for report in reports)
    return {
        "fields": sorted(reports, key=lambda report: -report["importance"]),
        "next_offset": offset + limit if has_more else None,
    }


def _report(survey: Survey, name: str, page: slice) -> FieldReport:
    field, table = survey.core.fields[name], survey.rows
    rows = field.table.rows
    claims = survey.claims if survey.config.scores_are_predictions else table.scores
    columns = np.array([table.clicks, table.weights, survey.trials * claims]) * survey.counts
    sums = sum_by(table.values(field.number) + 1, columns, len(field) + 1)[:, 1:].T
    sums[: len(field.retired)] += field.retired
    exposure = (
        np.maximum(sums[:, CLAIMED if survey.config.scores_are_predictions else WEIGHT], 0) + 1e-100
    )
    levels, tilts = rows[:, LEVEL], rows[:, LEVEL + 1]
    levels = levels - np.average(levels, weights=exposure)
    sizes = levels**2 + (tilts - np.average(tilts, weights=exposure)) ** 2
    z = normal_quantile(len(rows))
    margins = z * np.sqrt(rows[:, VARIANCE])
    sure = np.maximum(np.abs(levels) - margins, 0)
    order = np.lexsort((-exposure * sizes, -exposure * sure**2))[page]
    return {
        "name": None if name == SEGMENT else name,
        "importance": float(np.sqrt(np.average(sizes, weights=exposure))),
        "value_count": len(rows),
        "values": [
            _value(field.table.names[slot], sums[slot], levels[slot], margins[slot], z)
            | {
                "delay": _delay(survey, rows[slot, STRETCH])
                if name == survey.core.carrier
                else None
            }
            for slot in order.tolist()
        ],
    }


def _delay(survey: Survey, stretch: float) -> ValueDelay:
    median, p90 = delay_times(survey, np.array([stretch]), np.ones(1))
    return {"median_seconds": median, "p90_seconds": p90}


def _value(value: str, sums: Floats, level: float, margin: float, z: float) -> ValueReport:
    clicks, weight, claimed = sums[[CLICKS, WEIGHT, CLAIMED]].tolist()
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
        "delay": None,
    }
