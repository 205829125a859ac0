"""The commands that act on a model: one call each."""

import sys
from collections.abc import Callable
from functools import wraps
from typing import Any

import click

from isocal.cli.common import (
    Command,
    PlainErrors,
    json_option,
    print_json,
    service_options,
)
from isocal.client import Client

# What to print with --json, and what to say without it.
Result = tuple[object, str]


def _action(act: Callable[..., Result]) -> click.Command:
    """Make a command of a function that takes a client, the model's name and its own options."""

    @service_options
    @json_option
    @wraps(act)
    def command(url: str, api_key: str | None, as_json: bool, **options: Any) -> None:
        with Client(url, api_key=api_key) as client:
            reply, words = act(client, **options)
        if as_json:
            print_json(reply)
        else:
            click.echo(words)

    return click.command(cls=PlainErrors)(click.argument("model")(command))


def _version_options(command: Command) -> Command:
    """A version follows the model's name, or is a flag as it is for `export`."""
    flag = click.option("--version", "flagged", type=int, help="The same as VERSION.")
    return click.argument("version", type=int, required=False)(flag(command))


def _require_one(wanted: str, *given: object) -> None:
    if sum(value is not None for value in given) != 1:
        raise click.UsageError(f"give {wanted}")


@_action
@_version_options
def pin(client: Client, model: str, version: int | None, flagged: int | None) -> Result:
    """Serve VERSION of MODEL until `isocal release`, while learning goes on."""
    _require_one("one VERSION; `isocal inspect` lists them", version, flagged)
    client.pin(model, version := version or flagged or 0)
    return client.status(model), f"{model} serves version {version} until `isocal release {model}`."


@_action
def release(client: Client, model: str) -> Result:
    """Serve the newest version of MODEL again."""
    client.release(model)
    status = client.status(model)
    return status, f"{model} serves its newest version, {status['version']}."


@_action
@click.option("--segment", help="Accept only this segment's hold.")
@click.option("--field", help="With --value, accept only that value's hold.")
@click.option("--value", help="A value of --field.")
def accept(
    client: Client, model: str, segment: str | None, field: str | None, value: str | None
) -> Result:
    """Let MODEL learn from the data that its guard is holding, because they were real."""
    status = client.accept(model, segment, field=field, value=value)
    if (health := status["health"])["state"] == "holding":
        words = f"{model} still holds data as of version {status['version']}. {health['reason']}"
    else:
        words = f"{model} holds nothing back as of version {status['version']}."
    if pinned := status["pinned_version"]:
        words += f" It still serves version {pinned}, until `isocal release {model}`."
    return status, words


@_action
@click.option("--from", "source", required=True, metavar="MODEL", help="The old scorer's model.")
def inherit(client: Client, model: str, source: str) -> Result:
    """Give MODEL the config, delays and priors of another, but not its curve or effects.

    MODEL is created if it does not exist. Use it for a new scorer, which then need not wait to
    learn how long clicks take.
    """
    return client.inherit(model, source), f"{model} has the config, delays and priors of {source}."


@_action
def checkpoint(client: Client, model: str) -> Result:
    """Keep the present state of MODEL for 30 days, so that it can be rewound to."""
    version = client.checkpoint(model)
    words = f"Kept version {version}. To return to it: isocal rewind {model} --version {version}"
    return {"version": version}, words


@_action
@_version_options
@click.option("--to", metavar="TIME", help="ISO 8601 (in UTC if it has no zone) or Unix seconds.")
def rewind(
    client: Client, model: str, version: int | None, flagged: int | None, to: str | None
) -> Result:
    """Restore MODEL to the checkpoint VERSION, or to the last one before a time.

    The batches since are forgotten, and may be sent again. Any pin is released. The state before
    is kept, so a rewind can be undone.

    \b
    Examples:
      isocal rewind ctr --version 41
      isocal rewind ctr --to 2025-01-31T12:00:00Z
    """
    _require_one("either a VERSION or --to TIME", version, flagged, to)
    done = client.rewind(model, flagged if version is None else version, to=to)
    lines = [f"Restored version {done['restored_version']}, now served as {done['version']}."]
    if done["released_pin"]:
        lines.append(f"The pin on version {done['released_pin']} is released.")
    if lost := done["discarded_batches"]:
        lines.append(f"Batches that a failing refit had left waiting are discarded: {lost:,}.")
    lines.append(f"To undo this: isocal rewind {model} --version {done['undo_version']}")
    return done, "\n".join(lines)


@_action
@click.option("--segment", help="Delete only this segment, which then gets the overall curve.")
@click.option("--field", help="Forget only this field, with all its values.")
@click.option("--yes", "-y", is_flag=True, help="Do not ask. Only a terminal is ever asked.")
def delete(client: Client, model: str, segment: str | None, field: str | None, yes: bool) -> Result:
    """Delete MODEL with all that it has learned, and its checkpoints. This cannot be undone."""
    if field is not None:
        _require_one("--segment or --field, not both", segment, field)
        client.delete_field(model, field)
        return {
            "model": model,
            "deleted_field": field,
        }, f"Deleted the field {field!r} from {model}."
    if segment is not None:
        client.delete_segment(model, segment)
        return {"model": model, "deleted_segment": segment}, f"Deleted {segment!r} from {model}."
    if not yes and sys.stdin.isatty():
        click.confirm(f"Delete {model} for good?", abort=True, err=True)
    client.delete(model)
    return {"deleted": model}, f"Deleted {model}."
