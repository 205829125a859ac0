"""`isocal inspect`."""

import json

import click

from isocal.cli.common import (
    PlainErrors,
    counted,
    json_option,
    print_json,
    print_table,
    service_options,
)
from isocal.cli.models import state_of
from isocal.client import Client
from isocal.client.replies import Status

_VERSIONS_SHOWN = 10


@click.command(cls=PlainErrors)
@click.argument("model")
@service_options
@json_option
def inspect(model: str, url: str, api_key: str | None, as_json: bool) -> None:
    """Show MODEL's status, its quality on data that it had not yet seen, and its versions."""
    with Client(url, api_key=api_key) as client:
        status, quality = client.status(model), client.quality(model)
        versions = client.versions(model)["versions"]
    if as_json:
        print_json({**status, "quality": quality, "versions": versions})
        return

    for name, value in _facts(status).items():
        click.echo(f"{name:<14}{value}")
    if quality["raw"]["weight"]:
        click.echo()
        figures = ("log_loss", "brier", "predicted_over_observed", "calibration_error")
        rows = [
            [kind, *(_figure(scores.get(figure)) for figure in figures)]
            for kind, scores in (("raw", quality["raw"]), ("calibrated", quality["calibrated"]))
        ]
        print_table(["scores", *(figure.replace("_", " ") for figure in figures)], rows)
    if versions:
        click.echo()
        shown = versions[:_VERSIONS_SHOWN]
        shown += [kept for kept in versions[_VERSIONS_SHOWN:] if kept["restorable"]]
        rows = [
            [
                str(kept["version"]),
                kept["created_at"],
                kept["method"],
                "yes" * kept["restorable"],
                f"{kept['observations']:,}",
            ]
            for kept in shown
        ]
        print_table(("version", "created", "method", "restorable", "observations"), rows, left=4)
        if older := len(versions) - len(shown):
            click.echo(f"and {counted(older, 'older version')}, which --json lists")


def _facts(status: Status) -> dict[str, str]:
    facts = {
        "model": status["name"],
        "state": state_of(status) + (f": {status['error']}" if status["error"] else ""),
        "version": str(status["version"]),
        "observations": f"{status['observations']:,}",
        "segments": f"{status['segments']:,}",
        "cells": f"{status['cells']:,}",
        "config": json.dumps(status["config"]),
    }
    if solver := status["solver"]:
        start = "warm" if solver["warm_started"] else "cold"
        facts["last solve"] = (
            f"{solver['algorithm']}, {start} start, {counted(solver['iterations'], 'iteration')}, "
            f"{solver['seconds'] * 1000:.3g} ms"
        )
    return facts


def _figure(value: object) -> str:
    return "-" if value is None else f"{value:.5g}"
