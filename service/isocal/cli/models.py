"""`isocal models`."""

import click

from isocal.cli.common import PlainErrors, json_option, print_json, print_table, service_options
from isocal.client import Client
from isocal.client.replies import Status


@click.command(cls=PlainErrors)
@service_options
@json_option
def models(url: str, api_key: str | None, as_json: bool) -> None:
    """List a service's models. With --json, print each one's full status.

    `raw` and `calibrated` are recent predicted clicks over observed ones, and `moved` is the mean
    prediction over that of half an hour to an hour ago. For each, 1 is steady.
    """
    with Client(url, api_key=api_key) as client:
        statuses = client.models()
    if as_json:
        print_json(statuses)
    elif not statuses:
        click.echo("There are no models yet. `isocal ingest MODEL FILE` makes one.")
    else:
        header = ["model", "method", "state", "version", "observations", "segments"]
        header += ["raw", "calibrated", "moved"]
        print_table(header, map(_row, statuses), left=3)


def _row(status: Status) -> list[str]:
    # A damaged model has no config.
    method = (status["config"] or {}).get("method", "-")
    counts = (status["version"], status["observations"], status["segments"])
    recent = status.get("recent")
    ratios = (recent["raw"], recent["calibrated"]) if recent else (None, None)
    return [
        status["name"],
        method,
        state_of(status),
        *(f"{count:,}" for count in counts),
        *map(ratio, (*ratios, status.get("curve_moved"))),
    ]


def state_of(status: Status) -> str:
    """All that needs attention, or else how the model stands."""
    troubles = ["failing"] if status["error"] else []
    if (health := status.get("health")) and health["state"] != "ok":
        troubles.append(health["state"].replace("_", " "))
    if status["pinned_version"]:
        troubles.append(f"pinned to {status['pinned_version']}")
    if troubles:
        return ", ".join(troubles)
    if status["pending_batches"]:
        return "refitting"
    return "serving" if status["version"] else "no data yet"


def ratio(value: float | None) -> str:
    return "-" if value is None else f"{value:.3g}"
