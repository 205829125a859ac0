"""`isocal export`."""

import sys
import warnings
from pathlib import Path
from typing import Literal

import click

from isocal.cli.common import PlainErrors, note, service_options
from isocal.client import Client

Format = Literal["json", "onnx", "sql"]

_FORMAT_OF_SUFFIX: dict[str, Format] = {".json": "json", ".onnx": "onnx", ".sql": "sql"}


def _field_values(_: click.Context, __: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    values = dict(pair.split("=", 1) for pair in pairs if "=" in pair)
    if len(values) < len(pairs):
        raise click.BadParameter("give each field once, as in --field device=ios")
    return values


@click.command(cls=PlainErrors)
@click.argument("model")
@click.option(
    "--format",
    "format_",
    type=click.Choice(list(_FORMAT_OF_SUFFIX.values())),
    help="By default, the output file's extension, or else json.",
)
@click.option(
    "--output",
    "-o",
    type=click.Path(dir_okay=False, writable=True, allow_dash=True),
    default="-",
    help="The file to write, in place of standard output.",
)
@click.option("--segment", help="One segment's curve.")
@click.option(
    "--field",
    "fields",
    metavar="NAME=VALUE",
    multiple=True,
    callback=_field_values,
    help="The curve for this value of a field. Repeatable.",
)
@click.option("--all-segments", is_flag=True, help="Every segment's curve.")
@click.option("--all-fields", is_flag=True, help="The whole model: every field, and every segment.")
@click.option("--float32", is_flag=True, help="In ONNX, float32 tensors of shape (n, 1).")
@click.option("--version", type=click.IntRange(0), help="A kept version, not the one served.")
@click.option("--column", metavar="NAME", help="The score column in SQL.  [default: score]")
@click.option(
    "--segment-column", metavar="NAME", help="The segment column in SQL.  [default: segment]"
)
@click.option(
    "--dialect",
    metavar="ENGINE",
    help="The SQL engine, such as spark. By default, what DuckDB, PostgreSQL and SQLite share.",
)
@service_options
def export(
    model: str,
    format_: Format | None,
    output: str,
    segment: str | None,
    fields: dict[str, str],
    all_segments: bool,
    all_fields: bool,
    float32: bool,
    version: int | None,
    column: str | None,
    segment_column: str | None,
    dialect: str | None,
    url: str,
    api_key: str | None,
) -> None:
    """Write MODEL's curve in a form that gives the service's predictions without the service.

    \b
    Examples:
      isocal export ctr --format sql --column pctr
      isocal export ctr --all-fields -o ctr.onnx
    """
    usual: Format = "sql" if dialect else "json"
    format_ = format_ or _FORMAT_OF_SUFFIX.get(Path(output).suffix.lower(), usual)
    if format_ == "onnx" and output == "-" and sys.stdout.isatty():
        raise click.UsageError(f"ONNX is binary; name a file, as in --output {model}.onnx")
    with Client(url, api_key=api_key) as client, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        body = client.export(
            model,
            format_,
            segment=segment,
            version=version,
            fields=fields or None,
            all_segments=all_segments,
            all_fields=all_fields,
            float32=float32,
            column=column,
            segment_column=segment_column,
            dialect=dialect,
        )
    for warning in caught:
        note(f"Warning: {warning.message}.")
    if output == "-":
        click.echo(body, nl=format_ == "json")
    else:
        Path(output).write_bytes(body)
        note(f"Wrote {output}.")
