"""`isocal ingest`."""

from contextlib import closing, suppress
from typing import Any

import click

from isocal.calibration.errors import InvalidInputError
from isocal.cli.common import (
    PlainErrors,
    counted,
    json_option,
    note,
    print_json,
    service_options,
    unwind_on_sigterm,
)
from isocal.cli.files import Log, files_argument, open_log, parse_read_flags, read_flags
from isocal.cli.room import Room
from isocal.cli.upload import Upload
from isocal.client import IsocalError, NotFoundError

_REFUSED = 422


@click.command(cls=PlainErrors)
@click.argument("model")
@files_argument
@service_options
@click.option("--tag", default="", help="Count rows again that were sent under another tag.")
@click.option("--no-wait", is_flag=True, help="Do not wait for a curve that includes the rows.")
@json_option
@read_flags
def ingest(
    model: str,
    files: tuple[str, ...],
    url: str,
    api_key: str | None,
    tag: str,
    no_wait: bool,
    as_json: bool,
    **flags: Any,
) -> None:
    """Send the observations in FILES to MODEL, which is created if need be.

    FILES are CSV, TSV, JSON, Parquet, Arrow or Excel, compressed or not, or folders of them; - is
    standard input. All is checked before any is sent. If the command is interrupted, run it again:
    no row counts twice for as long as the service remembers idempotency keys (7 days by default).

    \b
    Examples:
      isocal ingest ctr clicks.csv.gz
      isocal ingest ctr export/ --score-column p --field-column campaign --field-column device
    """
    options = parse_read_flags(flags)
    unwind_on_sigterm()
    with Upload(model, tag, url=url, api_key=api_key) as upload:
        room = Room(upload, model)
        with open_log(files, options, room.config) as log:
            rows = _check(log, room)
            checkpoint = _checkpoint(upload, model) if rows else None
            undo = f"To undo this: isocal rewind {model} --version {checkpoint}"
            held_before = _held(upload, model)
            try:
                fresh = _send(log, upload, room.is_exact)
                restated = log.periods.remember(upload.was_marked, fresh)
                version = None if no_wait or not rows else upload.wait_for_curve()
            except (KeyboardInterrupt, IsocalError, InvalidInputError, OSError) as error:
                note(f"Stopped with {upload.rows_sent:,} of {counted(rows, 'row')} acknowledged.")
                if not (isinstance(error, IsocalError) and error.status == _REFUSED):
                    note("The same command will send the rest, and count none twice.")
                if checkpoint is not None and upload.new_rows:
                    note(undo)
                raise
        held = max(_held(upload, model) - held_before, 0) if version else 0

    warnings = log.warnings
    if restated:
        warnings.append(restated)
        note(f"Warning: {restated}")
    if held:
        note(
            f"Warning: the guard found {counted(held, 'observation')} implausible, and holds them "
            f"out of the curve. See why with `isocal inspect {model}`. If they are real, run "
            f"`isocal accept {model}`."
        )
    if upload.old_rows_differ:
        note(
            "Warning: the rows that had been sent before were read in another way then, and stay "
            "as they were. To replace them, rewind to before they were sent and run this again."
        )
    if as_json:
        counts = {"sent": upload.new_rows, "already_sent": upload.old_rows}
        print_json(
            {"model": model, "rows": upload.rows_sent, **counts, "skipped": log.reading.skipped}
            | {"version": version, "held": held, "checkpoint": checkpoint}
            | {"columns": log.reading.columns, "warnings": warnings}
        )
    else:
        earlier = f"; {upload.old_rows:,} had been sent before" if upload.old_rows else ""
        click.echo(f"Sent {counted(upload.new_rows, 'row')} to {model}{earlier}.")
        if version is not None:
            click.echo(f"Version {version} includes {'the others' if held else 'them'}.")
        if checkpoint is not None and upload.new_rows:
            click.echo(undo)
    if rows and not no_wait and version is None:
        raise click.ClickException(
            f"the rows are stored, but no curve includes them yet; see `isocal inspect {model}`"
        )


def _check(log: Log, room: Room) -> int:
    """Go through the whole log, and count its rows."""
    rows = 0
    try:
        for piece in log.pieces("Checking"):
            room.take(piece)
            rows += len(piece)
    except InvalidInputError as error:
        raise click.ClickException(f"{error}\nNothing was sent.") from None
    room.check()
    log.report_reading()
    for warning in log.warnings:
        note(f"Warning: {warning}")
    return rows


def _checkpoint(upload: Upload, model: str) -> int | None:
    try:
        return upload.checkpoint(model, brief=True)
    except NotFoundError:  # The model is new, or the service has no checkpoints.
        return None
    except IsocalError as error:
        if error.code in ("checkpoint_budget", "refit_failed", "refit_pending"):
            note(f"Warning: no checkpoint was made, so this cannot be undone: {error.detail}")
        elif error.code != "no_curve":
            raise
        return None


def _held(upload: Upload, model: str) -> int:
    with suppress(IsocalError, KeyError):  # The model is new, or the service has no guard.
        return int(upload.status(model)["health"]["held"])
    return 0


def _send(log: Log, upload: Upload, is_exact: bool) -> set[int]:
    """Give the parts of which no row had been sent before."""
    departs, fresh = log.reading.departs, set()
    with closing(log.parts("Sending")) as parts:
        for index, pieces in enumerate(parts):
            first_read = log.as_first_read(index) if departs else ()
            old_rows = upload.old_rows
            upload.send_file(pieces, first_read, is_exact=is_exact)
            if upload.old_rows == old_rows:
                fresh.add(index)
    return fresh
