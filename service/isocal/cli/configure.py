"""`isocal configure`."""

import json
from typing import Any

import click
import orjson

from isocal.calibration.config import ModelConfig
from isocal.cli import flag
from isocal.cli.common import PlainErrors, json_option, print_json, service_options
from isocal.client import Client, NotFoundError

_OPPOSITES = {"increasing": "--decreasing"}
_DEFAULT = "default"


def _options() -> list[click.Parameter]:
    """One option for each field of the config. The service checks the values."""
    options: list[click.Parameter] = []
    for name, field in ModelConfig.model_fields.items():
        text = (field.description or "").replace("`", "")
        if field.annotation is bool:
            both = f"{flag(name)}/{_OPPOSITES.get(name, flag(f'no_{name}'))}"
            options.append(click.Option([both], default=None, help=text))
        else:
            options.append(click.Option([flag(name)], metavar="VALUE", type=_value, help=text))
    return options


def _value(text: str) -> object:
    """A number or a list is written as in JSON. A word needs no quotes."""
    try:
        return orjson.loads(text) if text != "null" else _DEFAULT  # It refuses NaN, unlike json.
    except ValueError:
        return text


@click.command(cls=PlainErrors, params=_options())
@click.argument("model")
@click.option("--reset", is_flag=True, help="Return the fields that are not given to defaults.")
@service_options
@json_option
def configure(
    model: str, reset: bool, url: str, api_key: str | None, as_json: bool, **fields: Any
) -> None:
    """Create MODEL, or change the given fields of its config. The value "default" clears one.

    \b
    Examples:
      isocal configure ctr --half-life 86400
      isocal configure ctr --half-life default --segment-order '[["slot2", "slot1"]]'
    """
    with Client(url, api_key=api_key) as client:
        config = {} if reset else _chosen_fields(client, model)
        config |= {name: value for name, value in fields.items() if value is not None}
        status = client.configure(model, **{k: v for k, v in config.items() if v != _DEFAULT})
    if as_json:
        print_json(status)
    else:
        click.echo(f"{model} has the config {json.dumps(status['config'])}")
    if status["error"]:
        raise click.ClickException(status["error"])


def _chosen_fields(client: Client, model: str) -> dict[str, Any]:
    """Those that differ from their defaults. The others' defaults may change with the method."""
    try:
        config = client.status(model)["config"] or {}
    except NotFoundError:
        return {}
    known = {name: value for name, value in config.items() if name in ModelConfig.model_fields}
    # A newer service may have fields that are unknown here, and they stay as they are.
    unknown = {name: config[name] for name in config.keys() - known.keys()}
    return unknown | ModelConfig(**known).stored()
