"""What is true of a model now, ready for JSON."""

from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Literal
from unicodedata import normalize

import numpy as np
from typing_extensions import TypedDict

from isocal.calibration.inputs.categories import usual_spelling

if TYPE_CHECKING:
    from isocal.calibration.guard.judge import Hold
    from isocal.calibration.state import State

_NAMED = 5  # Segments that a sentence names.
_LISTED = 100
_LAST_SECOND = 253_402_300_799.0  # Of the year 9999.


class Health(TypedDict):
    """`since` is an event time. What is held counts rows, or impressions and late clicks."""

    state: Literal["ok", "holding", "waiting_for_clicks"]
    since: str | None
    reason: str
    held: int
    held_clicks: float
    segments: list[str]


class DelayReport(TypedDict):
    """How long clicks take, and the share of the last hour's that is still to come."""

    median_seconds: float
    p90_seconds: float
    pending_share: float


class RecentRatios(TypedDict):
    """Predicted over observed, for about the last 300 clicks, held or not.

    `clicks` is how many they rest on: those observed or those predicted, whichever are more.
    """

    raw: float | None
    calibrated: float | None
    clicks: float


class Vitals(TypedDict):
    """`curve_moved` is mean predictions over those of half an hour to an hour of event time ago."""

    health: Health
    delay: DelayReport | None
    recent: RecentRatios
    curve_moved: float | None
    field_values: dict[str, int]
    warnings: list[str]


def health_of(state: "State", of_periods: "Hold | None") -> Health:
    holds, (held, clicks, earlier) = state.guard.holds(), state.guard.amounts()
    holds = holds or ([of_periods] if of_periods else [])
    segments = sorted(hold.segment for hold in holds if hold.segment is not None)
    health: Health = {
        "state": "ok",
        "since": None,
        "reason": "New data are plausible, and are being learned.",
        "held": round(held),
        "held_clicks": clicks,
        "segments": segments[:_LISTED],
    }
    if holds:
        since = min(hold.since for hold in holds)
        health.update({"state": "holding", "since": _time(since), "reason": _why(holds, segments)})
    elif state.feed is not None and state.feed.is_overdue:
        reason = "Late clicks have stopped coming. Predictions stay as they were until they resume."
        health.update(
            {"state": "waiting_for_clicks", "since": _time(state.feed.time), "reason": reason}
        )
    elif earlier:
        health["reason"] += f" An earlier hold left {round(earlier):,} observations aside."
    return health


def _why(holds: Sequence["Hold"], segments: Sequence[str]) -> str:
    hold = next((hold for hold in holds if hold.segment is None), holds[0])
    where = "" if hold.segment is None else f" in segment {hold.segment!r}"
    if hold.rate <= 0:
        what = f"No clicks are coming{where}, where {_percent(hold.usual_rate)} is usual."
    else:
        rates = f"{_percent(hold.rate)}{where}, where {_percent(hold.usual_rate)} is usual"
        what = f"The click rate is {rates}."
    scope = "New data" if hold.segment is None else f"The data of {_listing(segments)}"
    return f"{what} {scope} are held, and the last good curve is served."


def _percent(rate: float) -> str:
    return f"{100 * min(rate, 1):.3g}%"


def _listing(names: Sequence[str]) -> str:
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return ", ".join(map(repr, names[:_NAMED])) + more


def _time(seconds: float) -> str:
    time = datetime.fromtimestamp(min(max(seconds, 0), _LAST_SECOND), UTC)
    return time.isoformat(timespec="seconds").replace("+00:00", "Z")


def delay_of(state: "State", share_come: float) -> DelayReport | None:
    feed = state.feed
    if feed is None or not feed.delay.is_known:
        return None
    late_share = max(1 - feed.prompt_share, 1e-9)
    median, p90 = (feed.delay.quantile((q - feed.prompt_share) / late_share) for q in (0.5, 0.9))
    pending = float(np.clip(1 - share_come, 0, 1))
    return {"median_seconds": median, "p90_seconds": p90, "pending_share": pending}


def look_alikes(names: Iterable[str]) -> list[str]:
    """Say which segments may be one, spelt in two ways."""
    alike: dict[str, list[str]] = {}
    for name in names:
        alike.setdefault(usual_spelling(normalize("NFKC", name).strip()).casefold(), []).append(
            name
        )
    return [
        f"The segments {', '.join(map(ascii, sorted(group)[:_NAMED]))} differ only in case, "
        "padding or spelling, and are learned apart."
        for group in alike.values()
        if len(group) > 1
    ][:_NAMED]
