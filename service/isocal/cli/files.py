"""A command's FILES: the flags that say how to read them, and passes over them with progress."""

import shutil
import sys
import tempfile
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from itertools import accumulate, chain, starmap
from pathlib import Path
from typing import Any, BinaryIO

import click
from pydantic import ValidationError

from isocal.calibration.config import ModelConfig
from isocal.calibration.errors import InvalidInputError
from isocal.calibration.inputs.observations import Observations
from isocal.calibration.inputs.suspicions import Suspicions
from isocal.cli import flag
from isocal.cli.common import Command, counted, note, progress_bar
from isocal.cli.periods import Periods
from isocal.cli.spool import Spool
from isocal.formats import ReadOptions
from isocal.formats.errors import shown
from isocal.formats.read.lakes import table_around
from isocal.formats.read.parts import file_sources, files_in
from isocal.formats.read.reader import ObservationReader
from isocal.formats.read.reading import Reading
from isocal.formats.read.rows import in_batches
from isocal.formats.read.source import Source

Report = Callable[..., None]

files_argument = click.argument(
    "files", nargs=-1, required=True, type=click.Path(exists=True, allow_dash=True)
)


class ReadFlags(ReadOptions):
    @staticmethod
    def spell(option: str, value: str | None = None) -> str:
        if value is None:
            return flag(option)
        is_word = value.replace("_", "").replace("-", "").isalnum()
        return f"{flag(option)} {value if is_word else repr(value)}"


def read_flags(command: Command) -> Command:
    """Give a command a flag for each field of `ReadOptions`."""
    for name, schema in reversed(ReadOptions.model_json_schema()["properties"].items()):
        kind = schema.get("anyOf", [schema])[0]
        settings: dict[str, Any] = {"help": schema["description"], "multiple": True}
        if kind["type"] == "boolean":
            settings |= {"is_flag": True, "multiple": False}
        elif kind["type"] != "array":
            settings["callback"] = _given_once
        if "enum" in kind:
            settings["type"] = click.Choice(kind["enum"])
        elif kind["type"] == "number":
            settings["type"] = float
        elif name.endswith("_column"):
            settings["metavar"] = "NAME"
        command = click.option(flag(name), **settings)(command)
    return command


def _given_once(context: click.Context, option: click.Parameter, values: Sequence[Any]) -> Any:
    """Click would silently take the last."""
    if len(set(values)) > 1:
        raise click.BadParameter(ReadFlags.repeated(option.name or ""))
    return values[0] if values else None


def parse_read_flags(flags: Mapping[str, Any]) -> ReadOptions:
    with checking_flags():
        return ReadFlags(**flags)


@contextmanager
def checking_flags() -> Iterator[None]:
    """Report a model's invalid field as the flag that set it."""
    try:
        yield
    except ValidationError as error:
        first = error.errors()[0]
        message = first["msg"].removeprefix("Value error, ")
        if first["type"] == "string_pattern_mismatch":
            message = "must be one character, or the word tab"
        hint = flag(str(first["loc"][0])) if first["loc"] else None
        raise click.BadParameter(message, param_hint=hint) from None


class Log:
    """Files of observations that can be gone through more than once.

    After a pass, `reading` and `warnings` describe them.
    """

    def __init__(self, paths: Sequence[Path], options: ReadOptions, config: ModelConfig) -> None:
        self._options, self._config = options, config
        self._streams: dict[Path, list[BinaryIO]] = {}
        files = files_in(paths)
        self._sizes = {path: path.stat().st_size for path in files}
        self._parts = [
            (path, source)
            for path in self._sizes
            for source in file_sources(
                path, partial(self._open, path), str(path) if len(files) > 1 else "", files[path]
            )
        ]
        # Files that are named one by one may be just the live ones.
        in_folders = {path.parent: path for path in paths if path.suffix == ".parquet"}
        self._table = next(filter(None, map(table_around, in_folders.values())), None)
        self.reading = Reading(options)
        self._suspicions = Suspicions(config)
        self.periods = Periods()
        self._spool = Spool()
        self._rows: int | None = None  # Known after a whole pass.

    @property
    def warnings(self) -> list[str]:
        table = [f"{self._table}, unless these are just its live files."] if self._table else []
        found = [*self.reading.warnings.values(), *self._suspicions.warnings()]
        return [*table, *found, *self.periods.warnings([source.name for source in self.sources])]

    @property
    def sources(self) -> list[Source]:
        return [source for _, source in self._parts]

    def batches(self, size: int, activity: str) -> Iterator[Observations]:
        """Go through the log `size` rows at a time."""
        return in_batches(self.pieces(activity), size)

    def pieces(self, activity: str) -> Iterator[Observations]:
        """Go through the log in the pieces in which it is parsed, which is quickest."""
        return chain.from_iterable(self.parts(activity))

    def parts(self, activity: str) -> Generator[Iterator[Observations]]:
        """Go through the log a part at a time, each in pieces."""
        with progress_bar() as progress:
            report = partial(progress.update, progress.add_task(activity, total=1))
            if self._rows is not None and self._spool.is_whole:
                yield from self._from_spool(self._rows, report)
            else:
                yield from self._from_files(report)

    def close(self) -> None:
        self._spool.close()

    def _from_spool(self, rows: int, report: Report) -> Iterator[Iterator[Observations]]:
        def followed(part: int) -> Iterator[Observations]:
            for piece in self._spool.pieces(part):
                yield piece
                report(advance=len(piece) / (rows or 1))

        return map(followed, range(len(self._parts)))

    def _from_files(self, report: Report) -> Iterator[Iterator[Observations]]:
        self.reading, self._suspicions = Reading(self._options), Suspicions(self._config)
        self.periods = Periods()
        if self._rows is None:
            self._spool.close()
            self._spool = Spool()
        reader = ObservationReader([part for _, part in self._parts], self.reading, self._config)
        *starts, total = accumulate(self._sizes.values(), initial=0)
        start_of, rows = dict(zip(self._sizes, starts, strict=True)), 0

        def followed(part: int, pieces: Iterator[Observations]) -> Iterator[Observations]:
            nonlocal rows
            path = self._parts[part][0]
            for piece in pieces:
                self._suspicions.follow(piece)
                self.periods.follow(part, piece)
                self._spool.keep(part, piece)
                rows += len(piece)
                yield piece
                report(completed=(start_of[path] + self._position(path)) / (total or 1))

        yield from starmap(followed, enumerate(reader.parts()))
        self._rows = rows

    def as_first_read(self, part: int) -> Iterator[Observations]:
        """A part's rows as isocal 0.1 read them, as far as it could."""
        reading = Reading(self._options, as_first_release=True)
        with suppress(InvalidInputError):
            reader = ObservationReader([self._parts[part][1]], reading, self._config)
            yield from chain.from_iterable(reader.parts())

    def report_reading(self) -> None:
        """Say what was taken from the files and what was not."""
        reading = self.reading
        note("Columns: " + ", ".join(f"{r}={shown(name)}" for r, name in reading.columns.items()))
        if len(self._parts) > 1:
            note(f"Read {counted(len(self._parts), 'file')}.")
        if reading.skipped:
            note(f"Skipped {counted(reading.skipped, 'bad row')}:")
            more = ["..."] * (reading.skipped > len(reading.first_skipped))
            for problem in reading.first_skipped + more:
                note(f"  {problem}")

    def _open(self, path: Path) -> BinaryIO:
        stream = path.open("rb")
        self._streams[path] = [*(s for s in self._streams.get(path, ()) if not s.closed), stream]
        return stream

    def _position(self, path: Path) -> int:
        """How far the oldest reader of a file has come. Later ones only look ahead."""
        for stream in self._streams[path]:
            with suppress(ValueError):  # It is closed.
                return stream.tell()
        return self._sizes[path]


@contextmanager
def open_log(files: Sequence[str], options: ReadOptions, config: ModelConfig) -> Iterator[Log]:
    with ExitStack() as stack:
        paths = [stack.enter_context(_rereadable(file)) for file in files]
        yield stack.enter_context(closing(Log(paths, options, config)))


@contextmanager
def _rereadable(file: str) -> Iterator[Path]:
    """Standard input and pipes can be read only once, so they are copied to a file."""
    if file != "-" and (Path(file).is_file() or Path(file).is_dir()):
        yield Path(file)
        return
    with ExitStack() as stack:
        pipe = sys.stdin.buffer if file == "-" else stack.enter_context(Path(file).open("rb"))
        copy = stack.enter_context(tempfile.NamedTemporaryFile(prefix="isocal-"))
        shutil.copyfileobj(pipe, copy)
        copy.flush()
        yield Path(copy.name)
