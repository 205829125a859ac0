"""A command's FILE: the flags that say how to read it, and passes over it with progress."""

import shutil
import sys
import tempfile
from collections.abc import Generator, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import click
from pydantic import ValidationError

from isocal.calibration.config import ModelConfig
from isocal.calibration.inputs.observations import Observations
from isocal.cli import flag
from isocal.cli.common import Command, counted, note, progress_bar
from isocal.formats import ReadOptions
from isocal.formats.errors import shown
from isocal.formats.read.reader import ObservationReader
from isocal.formats.read.source import Source

file_argument = click.argument(
    "file", type=click.Path(exists=True, dir_okay=False, allow_dash=True)
)


class ReadFlags(ReadOptions):
    @staticmethod
    def spell(option: str, value: str | None = None) -> str:
        return flag(option) if value is None else f"{flag(option)} {value or repr('')}"


def read_flags(command: Command) -> Command:
    """Give a command a flag for each field of `ReadOptions`."""
    for name, schema in reversed(ReadOptions.model_json_schema()["properties"].items()):
        kind = schema.get("anyOf", [schema])[0]
        settings: dict[str, Any] = {"help": schema["description"]}
        if "enum" in kind:
            settings["type"] = click.Choice(kind["enum"])
        elif kind["type"] == "boolean":
            settings["is_flag"] = True
        elif kind["type"] == "number":
            settings["type"] = float
        elif name.endswith("_column"):
            settings["metavar"] = "NAME"
        command = click.option(flag(name), **settings)(command)
    return command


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


class LogFile:
    """A file of observations that can be gone through more than once."""

    def __init__(self, path: Path, options: ReadOptions, config: ModelConfig) -> None:
        self._path, self._options, self._config = path, options, config
        self._streams: list[BinaryIO] = []
        self.reader = self._new_reader()

    def batches(self, size: int, activity: str) -> Generator[Observations]:
        """Go through the file. Afterwards, `reader` describes it."""
        self.reader = self._new_reader()
        with progress_bar() as progress:
            task = progress.add_task(activity, total=self._path.stat().st_size)
            for batch in self.reader.batches(size):
                yield batch
                self._streams = [stream for stream in self._streams if not stream.closed]
                if self._streams:
                    progress.update(task, completed=self._streams[0].tell())

    def report_reading(self) -> None:
        """Say what was taken from the file and what was not."""
        reader = self.reader
        columns = ", ".join(f"{role}={shown(name)}" for role, name in reader.headers.items())
        note(f"Columns: {columns}")
        if reader.guessed_segment:
            note(
                f"The file is not UTF-8, and was read as Windows-1252. If "
                f"{shown(reader.guessed_segment)} is misspelt, give --encoding."
            )
        if reader.skipped:
            note(f"Skipped {counted(reader.skipped, 'bad row')}:")
            more = ["..."] * (reader.skipped > len(reader.first_skipped))
            for problem in reader.first_skipped + more:
                note(f"  {problem}")

    def _new_reader(self) -> ObservationReader:
        return ObservationReader(Source(self._open), self._options, self._config)

    def _open(self) -> BinaryIO:
        self._streams.append(self._path.open("rb"))
        return self._streams[-1]


def parse_read_flags(flags: Mapping[str, Any]) -> ReadOptions:
    with checking_flags():
        return ReadFlags(**flags)


@contextmanager
def rereadable(file: str) -> Iterator[Path]:
    """Standard input and pipes can be read only once, so they are copied to a file."""
    if file != "-" and Path(file).is_file():
        yield Path(file)
        return
    with ExitStack() as stack:
        pipe = sys.stdin.buffer if file == "-" else stack.enter_context(Path(file).open("rb"))
        copy = stack.enter_context(tempfile.NamedTemporaryFile(prefix="isocal-"))
        shutil.copyfileobj(pipe, copy)
        copy.flush()
        yield Path(copy.name)
