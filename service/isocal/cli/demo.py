"""`isocal demo`."""

import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from itertools import count, pairwise, starmap
from typing import TYPE_CHECKING, Any, NamedTuple

import click
import numpy as np
from numpy.typing import NDArray

from isocal.calibration.record import Flags, Floats
from isocal.calibration.scales import sigmoid
from isocal.cli.common import (
    PlainErrors,
    api_key_option,
    counted,
    json_option,
    print_json,
    print_table,
    progress_bar,
    unwind_on_sigterm,
)
from isocal.cli.scratch_service import scratch_service
from isocal.client import Client

if TYPE_CHECKING:
    from isocal.calibration.quality.status import Health

_HOURS = 48
_HOURS_PER_LINE = 6
_IMPRESSIONS_PER_HOUR = 10_000
# Each value's share of the traffic, and how far the ad model is off for it, in log-odds.
_PLACEMENTS = {"feed": (0.6, 0.0), "banner": (0.3, -0.4), "video": (0.1, 0.5)}
_DEVICES = {"android": (0.45, -0.15), "ios": (0.35, 0.2), "desktop": (0.2, 0.0)}
_CAMPAIGNS = 40
_CAMPAIGN_SPREAD = 0.4  # In log-odds.
_BROKEN_HOURS = range(39, 42)  # A broken join reports no clicks. Counted from 0.


class _Hour(NamedTuple):
    start: float
    scores: Floats
    names: dict[str, Any]  # The arguments `segments` and `fields`.
    clicks: Flags
    reported: Flags


@click.command(cls=PlainErrors)
@click.option("--url", help="Use this running service, whose dashboard then shows the model.")
@api_key_option
@click.option("--seed", type=click.IntRange(0), default=0, help="Another seed, another stream.")
@click.option(
    "--hours",
    "length",
    type=click.IntRange(1, _HOURS),
    default=_HOURS,
    show_default=True,
    help=f"Stop after so many. {_BROKEN_HOURS.stop} leaves the model holding bad data.",
)
@json_option
def demo(url: str | None, api_key: str | None, seed: int, length: int, as_json: bool) -> None:
    """Stream two simulated days of ad impressions through a service, and show what it gains.

    The simulated ad model is overconfident and blind to campaigns and devices, and click rates
    drift. For three hours a broken join reports no clicks. Each hour's scores are calibrated
    before the service sees their clicks. Without --url, the demo starts a service of its own and
    removes it afterwards.
    """
    unwind_on_sigterm()
    hours, healths = [], []
    with ExitStack() as stack:
        address = url or stack.enter_context(scratch_service())
        client = stack.enter_context(Client(address, api_key=api_key))
        model = _unused_name(client)
        client.configure(model)
        with progress_bar() as progress:
            for hour in progress.track(_simulate(seed, length), length, description="Streaming"):
                hours.append(_serve_hour(client, model, hour))
                healths.append(client.status(model)["health"])
        fields = client.fields(model, "campaign", limit=1)["fields"]

    total = _total(hours)
    if as_json:
        by_hour = [hour | {"health": health} for hour, health in zip(hours, healths, strict=True)]
        print_json({"model": model, "total": total, "hours": by_hour})
        return
    is_held = [health["state"] == "holding" for health in healths]
    header = ["hours", "true clicks", "reported", "raw scores expected", "isocal expected", "held"]
    print_table(header, (_line(hours, is_held, span) for span in _spans(length)))
    raw, calibrated = (total[f"{kind}_loss"] / total["impressions"] for kind in ("raw", "isocal"))
    click.echo(
        f"\nOver {total['impressions']:,} impressions, log loss went from {raw:.5f} to "
        f"{calibrated:.5f} ({calibrated / raw - 1:+.1%})."
    )
    worst = fields[0]["values"][0]
    click.echo(
        f"Of the campaigns, {worst['value']} matters most: its effect on the odds is "
        f"{worst['effect']:.2f}."
    )
    _tell_incident(healths)
    if url:
        click.echo(f"\nThe model {model} is on the dashboard at {client.url}/#model={model}")
    else:
        click.echo("\nTry your own log: isocal evaluate FILE")


def _unused_name(client: Client) -> str:
    taken = {status["name"] for status in client.models()}
    names = ("demo" if number == 1 else f"demo-{number}" for number in count(1))
    return next(name for name in names if name not in taken)


def _simulate(seed: int, length: int) -> Iterator[_Hour]:
    """Yield the hours up to now. Rates sink slowly, and jump when a sale begins."""
    rng = np.random.default_rng(seed)
    sizes = 1 / np.arange(1, _CAMPAIGNS + 1)
    campaigns = {
        f"campaign-{number}": (share, rng.normal(0, _CAMPAIGN_SPREAD))
        for number, share in enumerate(sizes / sizes.sum(), 1)
    }
    first_hour = time.time() - 3600 * length
    for hour in range(length):
        (placement, device, campaign), offsets = zip(
            *(_draw(rng, values) for values in (_PLACEMENTS, _DEVICES, campaigns)), strict=True
        )
        log_odds = rng.normal(-4, 1.1, _IMPRESSIONS_PER_HOUR)
        drift = -0.02 * hour + 1.0 * (hour >= 30)
        true_rates = sigmoid(-1.1 + 0.75 * log_odds + sum(offsets) + drift)
        clicks = rng.random(_IMPRESSIONS_PER_HOUR) < true_rates
        yield _Hour(
            start=first_hour + 3600 * hour,
            scores=sigmoid(log_odds),
            names={"segments": placement, "fields": {"device": device, "campaign": campaign}},
            clicks=clicks,
            reported=clicks & (hour not in _BROKEN_HOURS),
        )


def _draw(
    rng: np.random.Generator, values: Mapping[str, tuple[float, float]]
) -> tuple[NDArray[np.str_], Floats]:
    """Return a value for each impression of an hour, and its offset."""
    shares, offsets = np.array(list(values.values())).T
    chosen = rng.choice(len(values), _IMPRESSIONS_PER_HOUR, p=shares)
    return np.array(list(values))[chosen], offsets[chosen]


def _serve_hour(client: Client, model: str, hour: _Hour) -> dict[str, float]:
    """Predictions are judged by the true clicks, whatever was reported."""
    predictions = client.predict(model, hour.scores, **hour.names)
    client.observe(
        model, hour.scores, hour.reported, timestamps=hour.start, **hour.names, wait=True
    )
    figures: dict[str, float] = {
        "impressions": hour.scores.size,
        "clicks": int(hour.clicks.sum()),
        "reported_clicks": int(hour.reported.sum()),
    }
    for kind, rates in (("raw", hour.scores), ("isocal", predictions)):
        figures[f"{kind}_clicks"] = float(rates.sum())
        figures[f"{kind}_loss"] = float(-np.log(np.where(hour.clicks, rates, 1 - rates)).sum())
    return figures


def _total(hours: list[dict[str, float]]) -> dict[str, float]:
    return {name: sum(hour[name] for hour in hours) for name in hours[0]}


def _spans(length: int) -> Iterator[slice]:
    """The hours of each line. The incident has a line of its own."""
    starts = {*range(0, _HOURS, _HOURS_PER_LINE), _BROKEN_HOURS.start, _BROKEN_HOURS.stop}
    return starmap(slice, pairwise([*sorted(start for start in starts if start < length), length]))


def _line(hours: list[dict[str, float]], is_held: list[bool], span: slice) -> list[str]:
    total = _total(hours[span])
    clicks, expected = total["clicks"], (total["raw_clicks"], total["isocal_clicks"])
    return [
        f"{span.start + 1}-{span.stop}",
        f"{clicks:,}",
        f"{total['reported_clicks']:,}",
        *(f"{each:,.0f} {f'({each / clicks - 1:+.0%})':>6}" for each in expected),
        counted(held, "hour") if (held := sum(is_held[span])) else "",
    ]


def _tell_incident(healths: "list[Health]") -> None:
    """Quote the model each time that its health changed."""
    if len(healths) > _BROKEN_HOURS.start:
        click.echo(f"\nIn hour {_BROKEN_HOURS.start + 1}, a broken join began to lose every click.")
    for hour, (before, health) in enumerate(pairwise(healths), 2):
        if health["state"] != before["state"]:
            click.echo(f"After hour {hour}, health is {health['state']}: {health['reason']}")
