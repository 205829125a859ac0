"""`isocal evaluate`."""

import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

import click

from isocal.calibration.config import LabelType, Method, ModelConfig, ScoreType
from isocal.calibration.errors import InvalidInputError
from isocal.cli import flag
from isocal.cli.common import PlainErrors, counted, json_option, note, print_json, print_table
from isocal.cli.files import (
    checking_flags,
    files_argument,
    open_log,
    parse_read_flags,
    read_flags,
)

if TYPE_CHECKING:
    from isocal.cli.evaluation.findings import Findings

_MAX_BATCH_ROWS = 200_000
_CONFIG_FLAGS = ("score_type", "label_type", "increasing", "half_life", "label_window", "guard")


@click.command(cls=PlainErrors)
@files_argument
@click.option(
    "--report",
    type=click.Path(dir_okay=False, writable=True, path_type=Path),
    help="Also write a self-contained HTML report with plots.",
)
@click.option(
    "--method",
    "methods",
    type=click.Choice(get_args(Method)),
    multiple=True,
    help="Compare only this method. Repeat for more; the verdict is on the first.",
)
@click.option(
    "--batches",
    type=click.IntRange(2),
    default=50,
    show_default=True,
    help=f"Batches to replay the log in; more if one would pass {_MAX_BATCH_ROWS:,} rows.",
)
@click.option(
    "--score-type",
    type=click.Choice(get_args(ScoreType)),
    default="probability",
    help="Scores are from 0 to 1 (the default), log-odds, or any number.",
)
@click.option(
    "--label-type",
    type=click.Choice(get_args(LabelType)),
    default="probability",
    help="Labels are from 0 to 1 (the default), or any number.",
)
@click.option(
    "--increasing/--decreasing", default=True, help="Whether labels rise with the score, or fall."
)
@click.option(
    "--half-life", type=float, metavar="SECONDS", help="Forget old rows, by their timestamps."
)
@click.option(
    "--label-window",
    type=float,
    metavar="SECONDS",
    help="The longest that a click can take. With it, every method allows for late clicks.",
)
@click.option(
    "--guard/--no-guard",
    default=None,
    help="Whether implausible data are held aside. By default, only auto does so.",
)
@click.option(
    "--values",
    type=click.IntRange(1, 1000),
    default=5,
    show_default=True,
    help="How many of each field's worst values to give.",
)
@json_option
@read_flags
def evaluate(
    files: tuple[str, ...],
    report: Path | None,
    methods: tuple[Method, ...],
    batches: int,
    values: int,
    as_json: bool,
    **flags: Any,
) -> None:
    """Show what calibrating the scores in FILES would gain. No service is needed.

    The rows are replayed in order: each method predicts a batch before it learns from it, so
    every figure is on data not yet seen. FILES are CSV, TSV, JSON, Parquet or Arrow, compressed or
    not, or folders of them; - is standard input.

    \b
    Examples:
      isocal evaluate clicks.csv.gz --report report.html
      isocal evaluate clicks.csv --score-column p --field-column campaign --field-column site
      isocal evaluate clicks.csv --label-timestamp-column click_time --json
    """
    configs = _configs(methods, {name: flags.pop(name) for name in _CONFIG_FLAGS})
    options = parse_read_flags(flags)
    if report and not report.parent.is_dir():
        raise click.BadParameter(f"there is no folder {report.parent}", param_hint="--report")
    if report and report.exists() and any(file != "-" and report.samefile(file) for file in files):
        raise click.BadParameter("that would overwrite the log", param_hint="--report")

    # These load Numba, which --help does not need.
    from isocal.cli.evaluation.report import render_report
    from isocal.cli.evaluation.study import study
    from isocal.cli.evaluation.survey import survey

    with open_log(files, options, configs[0]) as log:
        try:
            overview = survey(log.pieces("Checking"), configs[0])
        except InvalidInputError as error:
            # The checks name a config's fields, which are flags here.
            message = re.sub(r"(?<=need )(score|label)_type", r"--\1-type", str(error))
            raise click.ClickException(message) from None
        log.report_reading()
        if overview.rows < 2:
            raise click.ClickException(
                f"the file has {counted(overview.rows, 'row')}; a replay needs some to learn from "
                "and some to predict"
            )
        for name in ("half_life", "label_window"):
            if getattr(configs[0], name) and "timestamp" not in log.reading.columns:
                raise click.UsageError(f"{flag(name)} needs timestamps; see --timestamp-column")
        size = min(math.ceil(overview.rows / batches), _MAX_BATCH_ROWS)
        findings = study(log, overview, configs, size, values)

    skipped = log.reading.skipped
    if as_json:
        print_json(findings.as_document() | {"columns": log.reading.columns, "skipped": skipped})
    else:
        _print(findings)
    if report:
        name = ", ".join(
            "standard input" if file == "-" else click.format_filename(file, shorten=True)
            for file in files
        )
        report.write_text(render_report(findings, name, overview.scores, skipped), encoding="utf-8")
        note(f"Wrote {report}.")


def _print(findings: "Findings") -> None:
    """The verdict comes last, where a terminal leaves it in view."""
    if findings.fields:
        print_table(*findings.fields_table())
        header, rows = findings.values_table()
        if rows:
            click.echo()
            print_table(header, rows, left=2)
        click.echo(f"\n{findings.fields_key}\n")
    print_table(*findings.methods_table())
    for text in (findings.verdict, *findings.warnings, *findings.notes):
        click.echo(f"\n{text}")


def _configs(methods: tuple[Method, ...], fields: dict[str, Any]) -> list[ModelConfig]:
    """A config for each method. The first is the one that the service would choose."""
    with checking_flags():
        default = ModelConfig(**fields)
        others = [method for method in get_args(Method) if method != "auto"]
        chosen = dict.fromkeys(methods or [default.method, *others])
        return [ModelConfig(method=method, **fields) for method in chosen]
