"""The `isocal` command. Only the command that runs is imported, so that `--help` is quick."""

import importlib

import click

# Each is the function of that name in the module of that name.
_COMMANDS = {
    "serve": "Run the service.",
    "demo": "Calibrate a simulated, drifting ad stream, end to end.",
    "evaluate": "Replay a log offline, and compare the methods.",
    "ingest": "Send a log to a running service.",
    "models": "List a service's models.",
    "inspect": "Show a model's health, quality, fields and versions.",
    "export": "Write a model's curve as JSON, ONNX or SQL.",
    "configure": "Create a model, or change its config.",
}
# These are short, and share the module `admin`.
_ADMIN_COMMANDS = {
    "pin": "Serve one version, while learning goes on.",
    "release": "Serve the newest version again.",
    "accept": "Learn from the data that the guard is holding.",
    "inherit": "Start a new scorer's model with an old one's delays.",
    "checkpoint": "Keep a model's present state, for a later rewind.",
    "rewind": "Restore a checkpoint, and forget the batches since.",
    "delete": "Delete a model, or one of its segments or fields.",
}


def flag(field: str) -> str:
    return "--" + field.replace("_", "-")


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return [*_COMMANDS, *_ADMIN_COMMANDS]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        module = "admin" if cmd_name in _ADMIN_COMMANDS else cmd_name
        command: click.Command = getattr(importlib.import_module(f"{__name__}.{module}"), cmd_name)
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list((_COMMANDS | _ADMIN_COMMANDS).items()))


@click.group(
    cls=_LazyGroup,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="isocal")
def main() -> None:
    """Calibrate scores, such as predicted click rates, against what happened.

    Start with `isocal demo`, or with `isocal evaluate FILE` on a log of your own.
    """
