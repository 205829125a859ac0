"""What is true of a model now, ready for JSON."""

from collections.abc import Iterable
from typing import Literal, NotRequired
from unicodedata import normalize

from typing_extensions import TypedDict

from isocal.calibration.inputs.categories import usual_spelling

_NAMED = 5  # Segments that a sentence names.


class HeldValue(TypedDict):
    field: str
    value: str


class Health(TypedDict):
    """`since` is an event time. What is held counts rows, or impressions and late clicks.

    `segments` and `values` list those whose data are being held.
    """

    state: Literal["ok", "holding", "waiting_for_clicks"]
    since: str | None
    reason: str
    held: int
    held_clicks: float
    segments: list[str]
    values: NotRequired[list[HeldValue]]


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
