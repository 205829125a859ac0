"""Working out a model's status from its table."""

from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from isocal.calibration.guard.holds import Hold
from isocal.calibration.learning.core import Core
from isocal.calibration.learning.survey import Survey
from isocal.calibration.learning.tidying import MAX_VALUES
from isocal.calibration.quality.ripeness import Ripeness
from isocal.calibration.quality.status import DelayReport, Health
from isocal.calibration.record import Floats
from isocal.calibration.sums.delta import SEGMENT
from isocal.calibration.table.rows import NOWHERE, SHOWN

_NAMED, _LISTED = 5, 100  # Values that a sentence names, and that the status lists.
_LAST_SECOND = 253_402_300_799.0  # Of the year 9999.
_RECENT_SECONDS = 3600.0
_WARNED_ROWS = 200_000  # A warning of one batch lasts for so many rows, or a tenth of them all.
_MANY_STRAYS = 20.0
_MANY_VALUES, _NEARLY_ALL = 1000, 0.995


def ripeness_of(survey: Survey) -> Ripeness:
    if survey.maturity.is_prompt or not survey.config.allows_for_delay:
        return Ripeness()
    core, sums, claimed = survey.core, survey.sums, survey.shown * survey.claims
    weights, claimed, due = survey.by_period(survey.shown, claimed, claimed * survey.due)
    counts = weights * core.tally.rows / (weights.sum() + 1e-100)
    times = sums.times + core.clock.offset + sums.spans * np.array([[-0.5], [0.5]])
    return Ripeness(
        np.vstack(
            [times, counts, np.divide(due, claimed, out=np.ones(due.size), where=claimed > 0)]
        )
    )


def health_of(survey: Survey) -> Health:
    core, rows, sure = survey.core, survey.rows, [h for h in survey.rulings.holds if h.is_sure]
    # A backfill's hold lies in the past, but is news until time moves on.
    holds = survey.rulings.present(survey.now) or [
        hold
        for hold in sure
        if hold.raised >= survey.now
        and hold.end <= core.clock.before
        and core.tally.held_at == core.tally.rows
    ]
    health: Health = {
        "state": "ok",
        "since": None,
        "reason": "New data are plausible, and are being learned.",
        "held": 0,
        "held_clicks": 0.0,
        "segments": sorted(h.scope.value for h in holds if h.scope and h.scope.field == SEGMENT)[
            :_LISTED
        ],
        "values": [
            {"field": f, "value": v}
            for f, v in sorted(h.scope for h in holds if h.scope and h.scope.field)[:_LISTED]
        ],
    }
    if sure:
        is_held = survey.docket.rows_of(sure)
        counts = np.where(survey.is_shown, rows.weights, np.abs(rows.clicks)) / core.tally.unit
        health.update(
            {"held": round(float(counts @ is_held)), "held_clicks": float(rows.clicks @ is_held)}
        )
    if holds:
        since = min(hold.since for hold in holds)
        health.update({"state": "holding", "since": _time(since), "reason": _why(holds)})
    elif survey.maturity.is_overdue:
        reason = "Late clicks have stopped coming. Predictions stay as they were until they resume."
        since = core.feed.watched + core.clock.offset
        health.update({"state": "waiting_for_clicks", "since": _time(since), "reason": reason})
    elif health["held"]:
        health["reason"] += f" An earlier hold left {health['held']:,} observations aside."
    return health


def _why(holds: Sequence[Hold]) -> str:
    hold = next((hold for hold in holds if hold.scope is None), holds[0])
    scopes = [_name(own).removeprefix("segment ") for own in holds if own.scope]
    more = f" and {len(scopes) - _NAMED} more" if len(scopes) > _NAMED else ""
    whose = f"The data of {', '.join(scopes[:_NAMED])}{more}" if hold.scope else "New data"
    return f"{_what(hold, 'is', 'are coming')} {whose} are held, and the last good curve is served."


def _what(hold: Hold, verb: str, coming: str) -> str:
    where = f" in {_name(hold)}" if hold.scope else ""
    usual = f"where {_percent(hold.usual_rate)} is usual"
    if hold.rate <= 0:
        return f"No clicks {coming}{where}, {usual}."
    return f"The click rate {verb} {_percent(hold.rate)}{where}, {usual}."


def _name(hold: Hold) -> str:
    assert hold.scope is not None
    return f"{hold.scope.field or 'segment'} {hold.scope.value!r}"


def _percent(rate: float) -> str:
    return f"{100 * min(rate, 1):.3g}%"


def _time(seconds: float) -> str:
    time = datetime.fromtimestamp(min(max(seconds, 0), _LAST_SECOND), UTC)
    return time.isoformat(timespec="seconds").replace("+00:00", "Z")


def delay_times(survey: Survey, stretches: Floats, shares: Floats) -> tuple[float, float]:
    """Return the median and the 90th percentile of a mixture of stretched delays."""
    core, maturity = survey.core, survey.maturity
    assert core.delay is not None
    prompt = float(maturity.prompt_shares.min(initial=1) % 1)
    delay = core.delay.mixed(stretches, shares, survey.config.label_window)
    median, p90 = (delay.quantile((share - prompt) / (1 - prompt)) for share in (0.5, 0.9))
    return median, p90


def delay_of(survey: Survey, ripeness: Ripeness) -> DelayReport | None:
    core = survey.core
    is_over = core.tally.prompt_share == 1 and survey.sums.prompt.any() and not survey.rulings.holds
    if core.delay is None or core.clock.offset or is_over:
        return None
    claimed = np.bincount(survey.classes, survey.shown * survey.claims, survey.stretches.size)
    median, p90 = delay_times(survey, survey.stretches, claimed + 1e-100 * (survey.stretches == 0))
    come = ripeness.share_between(survey.now - _RECENT_SECONDS, survey.now + 1)
    return {
        "median_seconds": median,
        "p90_seconds": p90,
        "pending_share": float(np.clip(1 - come, 0, 1)),
    }


def warnings_of(survey: Survey) -> list[str]:
    """Say what is wrong with the data, and what to do."""
    core, rows, tally = survey.core, survey.rows, survey.core.tally
    found, lately = list(core.warnings), tally.rows - max(_WARNED_ROWS, tally.rows / 10)
    if tally.undated_clicks_at > lately:
        found.append(
            "Late clicks come without timestamps, so their delay cannot be learned, and a change "
            "in traffic will move predictions. Give each row its impression's time."
        )
    if tally.undated_rows_at > lately:
        found.append(
            "Some batches lack timestamps though others have them, and are taken to be of the "
            "present. Give every row its time."
        )
    if tally.heavy_at > lately:
        found.append("A row weighs over 10,000 times what is usual. Check the weights.")
    if tally.ahead_at > lately or core.clock.refuted > core.clock.now:
        found.append(
            "Some timestamps lie far ahead of the rest, and are not believed. Check the "
            "producers' clocks and time zones."
        )
    # Clicks a little ahead of their impressions are no fault.
    is_stray = (
        ~survey.is_placed & ~survey.is_shown & (rows.times > NOWHERE) & (rows.times < survey.now)
    )
    if (
        strays := rows.clicks @ (is_stray & survey.is_recent[survey.periods]) / tally.unit
    ) >= _MANY_STRAYS:
        found.append(
            f"{strays:,.0f} late clicks are of times for which no impressions have come, and "
            "teach nothing until those do. Were impressions lost or rewound?"
        )
    if past := [
        h for h in survey.rulings.holds if h.is_sure and not h.is_present and tally.held_at > lately
    ]:
        hold = max(past, key=lambda own: own.share)
        found.append(f"Data from {_time(hold.since)} were left aside. {_what(hold, 'was', 'came')}")
    for name, own in core.fields.items():
        if (
            name != SEGMENT
            and len(own) >= max(_MANY_VALUES, min(tally.rows / 4, MAX_VALUES / 2))
            and _is_an_id(core, own.number)
        ):
            found.append(
                f"The field {name!r} has a new value in nearly every row, as a request's id "
                "would, and can teach nothing. Stop sending it, and delete it."
            )
    return found + [
        f"The field {name!r} is ignored: the model has too many." for name in core.ignored
    ]


def _is_an_id(core: Core, number: int) -> bool:
    """Judge by the newest impressions: nearly every one must have a value that none before had."""
    rows = core.table.since(max(len(core.table) - 2 * _MANY_VALUES, 0))
    codes = rows.values(number)[rows.kinds == SHOWN]
    codes = codes[codes >= 0]
    return bool(codes.size >= _MANY_VALUES and np.unique(codes).size > _NEARLY_ALL * codes.size)
