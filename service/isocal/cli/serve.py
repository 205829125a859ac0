"""`isocal serve`."""

from typing import Any

import click
from pydantic import ValidationError

from isocal.cli import flag
from isocal.errors import StartupError
from isocal.settings import Settings

_PLACEHOLDERS = {"host": "HOST", "data_dir": "DIR", "redis_url": "URL", "api_keys": "KEYS"}


def _options() -> list[click.Parameter]:
    """One option for each setting. `Settings` parses the values and reads the environment."""
    options: list[click.Parameter] = []
    for name, field in Settings.model_fields.items():
        option = flag(name)
        text = field.description or ""
        if field.default is not None:
            text += f"  [default: {field.default}]"
        if field.annotation is bool:
            options.append(click.Option([f"{option}/--no-{option[2:]}"], default=None, help=text))
        else:
            number = isinstance(field.default, int | float)
            placeholder = "N" if number else _PLACEHOLDERS.get(name, "TEXT")
            options.append(click.Option([option], metavar=placeholder, help=text))
    return options


@click.command(params=_options())
def serve(**flags: Any) -> None:
    """Run the service.

    Every option is also an environment variable: --data-dir is ISOCAL_DATA_DIR, and so on. Give
    secrets that way, since other users can read a command line.
    """
    given = {name: value for name, value in flags.items() if value is not None}
    if "data_dir" in given:
        if "redis_url" in given:
            raise click.ClickException("give either --data-dir or --redis-url, not both")
        given["redis_url"] = None  # A flag outranks the environment.
    try:
        settings = Settings(**given)
    except ValidationError as invalid:
        error = invalid.errors()[0]
        name = str(error["loc"][0])
        source = flag(name) if name in given else f"{flag(name)}, from ISOCAL_{name.upper()}"
        raise click.ClickException(f"{source}: {error['msg']}") from None

    from isocal.api import server

    try:
        server.serve(settings)
    except StartupError as error:
        raise click.ClickException(str(error)) from None
