"""`isocal demo`."""

import time
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import count

import click
import numpy as np

from isocal.calibration.inputs.observations import Observations
from isocal.calibration.scales import sigmoid
from isocal.cli.common import (
    PlainErrors,
    api_key_option,
    json_option,
    print_json,
    print_table,
    progress_bar,
    unwind_on_sigterm,
)
from isocal.cli.evaluation.outcomes import Outcomes
from isocal.cli.scratch_service import scratch_service
from isocal.client import Client

_HOURS = 48
_HOURS_PER_LINE = 6
_IMPRESSIONS_PER_HOUR = 10_000
# Each placement's share of the traffic, and how far the ad model is off for it, in log-odds.
_PLACEMENTS = {"feed": (0.6, 0.0), "banner": (0.3, -0.4), "video": (0.1, 0.5)}


@click.command(cls=PlainErrors)
@click.option("--url", help="Use this running service, whose dashboard then shows the model.")
@api_key_option
@click.option("--seed", type=click.IntRange(0), default=0, help="Another seed, another stream.")
@json_option
def demo(url: str | None, api_key: str | None, seed: int, as_json: bool) -> None:
    """Stream two simulated days of ad impressions through a service, and show what it gains.

    The simulated ad model is overconfident, and click rates drift. Each hour's scores are
    calibrated before the service sees their clicks. Without --url, the demo starts a service of
    its own and removes it afterwards.
    """
    unwind_on_sigterm()
    with ExitStack() as stack:
        address = url or stack.enter_context(scratch_service())
        client = stack.enter_context(Client(address, api_key=api_key))
        model = _unused_name(client)
        client.configure(model)
        with progress_bar() as progress:
            stream = progress.track(_simulate(seed), _HOURS, description="Streaming")
            hours = [_serve_hour(client, model, hour) for hour in stream]

    total = {name: sum(hour[name] for hour in hours) for name in hours[0]}
    if as_json:
        print_json({"model": model, "total": total, "hours": hours})
        return
    header = ["hours", "clicks", "raw scores expected", "isocal expected"]
    print_table(header, (_line(hours, start) for start in range(0, _HOURS, _HOURS_PER_LINE)))
    raw, calibrated = (total[f"{kind}_loss"] / total["impressions"] for kind in ("raw", "isocal"))
    click.echo(
        f"\nOver {total['impressions']:,} impressions, log loss went from {raw:.5f} to "
        f"{calibrated:.5f} ({calibrated / raw - 1:+.1%})."
    )
    if url:
        click.echo(f"The model {model} is on the dashboard at {client.url}/")
    else:
        click.echo("Try your own log: isocal evaluate FILE")


def _unused_name(client: Client) -> str:
    taken = {status["name"] for status in client.models()}
    names = ("demo" if number == 1 else f"demo-{number}" for number in count(1))
    return next(name for name in names if name not in taken)


def _simulate(seed: int) -> Iterator[Observations]:
    """Yield an hour at a time. Rates sink slowly, and jump when a new campaign begins."""
    rng = np.random.default_rng(seed)
    shares, offsets = np.array(list(_PLACEMENTS.values())).T
    first_hour = time.time() - 3600 * _HOURS
    for hour in range(_HOURS):
        placements = rng.choice(len(shares), _IMPRESSIONS_PER_HOUR, p=shares)
        log_odds = rng.normal(-4, 1.1, _IMPRESSIONS_PER_HOUR)
        drift = -0.02 * hour + 1.0 * (hour >= 30)
        true_rates = sigmoid(-1.1 + 0.75 * log_odds + offsets[placements] + drift)
        yield Observations.from_columns(
            sigmoid(log_odds),
            rng.random(_IMPRESSIONS_PER_HOUR) < true_rates,
            timestamps=first_hour + 3600 * hour,
            segments=np.array(list(_PLACEMENTS))[placements],
        )


def _serve_hour(client: Client, model: str, hour: Observations) -> dict[str, float]:
    columns, outcomes = hour.to_columns(), Outcomes.of(hour)
    predictions = client.predict(model, hour.scores, segments=columns["segments"])
    client.observe(model, **columns, wait=True)
    figures: dict[str, float] = {"impressions": len(hour), "clicks": int(outcomes.labels.sum())}
    for kind, values in (("raw", hour.scores), ("isocal", predictions)):
        figures[f"{kind}_clicks"] = float(values.sum())
        figures[f"{kind}_loss"] = float(outcomes.log_losses(values).sum())
    return figures


def _line(hours: list[dict[str, float]], start: int) -> list[str]:
    clicks, *expected = (
        sum(hour[name] for hour in hours[start : start + _HOURS_PER_LINE])
        for name in ("clicks", "raw_clicks", "isocal_clicks")
    )
    guesses = [f"{each:,.0f} {f'({each / clicks - 1:+.0%})':>6}" for each in expected]
    return [f"{start + 1}-{start + _HOURS_PER_LINE}", f"{clicks:,}", *guesses]
