"""`isocal inspect`."""

import json
from typing import TYPE_CHECKING

import click

from isocal.cli.common import (
    PlainErrors,
    counted,
    json_option,
    print_json,
    print_table,
    service_options,
)
from isocal.cli.models import ratio, state_of
from isocal.client import Client
from isocal.client.replies import Status, Version

if TYPE_CHECKING:
    from isocal.calibration.quality.status import DelayReport
    from isocal.calibration.reports.fields import FieldReport, ValueDelay, ValueReport
    from isocal.calibration.reports.quality import QualityReport

_VERSIONS_SHOWN = 10


@click.command(cls=PlainErrors)
@click.argument("model")
@click.option("--field", help="Show only this field.")
@click.option(
    "--values", type=click.IntRange(1, 1000), default=5, show_default=True, help="Of each field."
)
@service_options
@json_option
def inspect(
    model: str, field: str | None, values: int, url: str, api_key: str | None, as_json: bool
) -> None:
    """Show MODEL's health, its quality on unseen data, its fields and its versions."""
    with Client(url, api_key=api_key) as client:
        status = client.status(model)
        if not as_json:  # At once, since a damaged model has a status but no reports.
            for name, fact in _facts(status):
                click.echo(f"{name:<14}{fact}")
        quality, versions = client.quality(model), client.versions(model)["versions"]
        has_fields = field or status.get("field_values") or status["segments"]
        fields = client.fields(model, field, limit=values)["fields"] if has_fields else []
    if as_json:
        print_json({**status, "quality": quality, "fields": fields, "versions": versions})
        return
    if quality["raw"]["weight"]:
        _print_quality(quality)
    for report in fields:
        _print_field(report)
    if versions:
        _print_versions(versions)


def _facts(status: Status) -> list[tuple[str, str]]:
    facts = [
        ("model", status["name"]),
        ("state", state_of(status) + (f": {status['error']}" if status["error"] else "")),
        *_vitals(status),
        ("version", str(status["version"])),
        ("observations", f"{status['observations']:,}"),
        ("segments", f"{status['segments']:,}"),
        ("cells", f"{status['cells']:,}"),
        ("config", json.dumps(status["config"])),
    ]
    if solver := status["solver"]:
        start = "warm" if solver["warm_started"] else "cold"
        effort = f"{counted(solver['iterations'], 'iteration')}, {solver['seconds'] * 1000:.3g} ms"
        facts.append(("last solve", f"{solver['algorithm']}, {start} start, {effort}"))
    return facts


def _vitals(status: Status) -> list[tuple[str, str]]:
    if not (health := status.get("health")):
        return []
    since = f" Since {health['since']}." if health["since"] else ""
    facts = [("health", health["reason"] + since)]
    if health["held"]:
        clicks = counted(round(health["held_clicks"]), "click")
        facts.append(("held", f"{counted(health['held'], 'observation')}, with {clicks}"))
    held = [f"segment {name!r}" for name in health["segments"]]
    held += [f"{own['field']} {own['value']!r}" for own in health.get("values", [])]
    if held:
        facts.append(("holding", ", ".join(held)))
    if (recent := status["recent"])["calibrated"] is not None:
        both = f"{ratio(recent['raw'])} raw, {ratio(recent['calibrated'])} calibrated"
        facts.append(("recently", f"predicted over observed is {both}"))
    if (moved := status["curve_moved"]) is not None:
        facts.append(
            ("curve moved", f"predictions are {ratio(moved)} times those of the last hour")
        )
    if delay := status["delay"]:
        times = _delay_times(delay)
        facts.append(("click delay", f"{times}; {delay['pending_share']:.0%} are still to come"))
    return facts + [("warning", warning) for warning in status["warnings"]]


def _print_quality(quality: "QualityReport") -> None:
    figures = ("log_loss", "brier", "predicted_over_observed", "calibration_error")
    rows = [
        [kind, *(_figure(scores.get(figure)) for figure in figures)]
        for kind, scores in (("raw", quality["raw"]), ("calibrated", quality["calibrated"]))
    ]
    click.echo()
    print_table(["all time", *(figure.replace("_", " ") for figure in figures)], rows)


def _print_field(report: "FieldReport") -> None:
    name = "segment" if report["name"] is None else report["name"]
    values = counted(report["value_count"], "value")
    click.echo(f"\n{name} has importance {report['importance']:.2g}, and {values}. The worst:")
    header = [name, "weight", "clicks", "effect on odds", "observed/raw"]
    rows = [value_row(value) for value in report["values"]]
    delays = [value.get("delay") for value in report["values"]]
    if any(delays):
        header.append("click delay")
        for row, delay in zip(rows, delays, strict=True):
            row.append(_delay_times(delay) if delay else "-")
    print_table(header, rows)


def _delay_times(delay: "DelayReport | ValueDelay") -> str:
    return f"median {delay['median_seconds']:,.0f} s, 90% in {delay['p90_seconds']:,.0f} s"


def value_row(value: "ValueReport") -> list[str]:
    def interval(middle: float | None, lower: float | None, upper: float | None) -> str:
        return "-" if middle is None else f"{ratio(middle)} ({ratio(lower)} to {ratio(upper)})"

    return [
        value["value"] if value["value"].isprintable() else ascii(value["value"]),
        f"{value['weight']:,.0f}",
        f"{value['clicks']:,.0f}",
        interval(value["effect"], value["lower"], value["upper"]),
        interval(
            value["observed_over_raw"],
            value["observed_over_raw_lower"],
            value["observed_over_raw_upper"],
        ),
    ]


def _print_versions(versions: list[Version]) -> None:
    shown = versions[:_VERSIONS_SHOWN]
    shown += [kept for kept in versions[_VERSIONS_SHOWN:] if kept.get("restorable")]
    rows = [
        [
            str(kept["version"]),
            kept["created_at"],
            kept["method"],
            "yes" if kept.get("restorable") else "",
            f"{kept['observations']:,}",
        ]
        for kept in shown
    ]
    click.echo()
    print_table(("version", "created", "method", "restorable", "observations"), rows, left=4)
    if older := len(versions) - len(shown):
        click.echo(f"and {counted(older, 'older version')}, which --json lists")


def _figure(value: object) -> str:
    return "-" if value is None else f"{value:.5g}"
