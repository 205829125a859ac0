"""A log in parts: several files, a folder of them, or a zip archive."""

import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePath
from typing import BinaryIO, cast
from urllib.parse import unquote

from isocal.formats.errors import FileError, shown
from isocal.formats.read.compression import compression_of
from isocal.formats.read.source import Limits, Source, unpacked_size

_ZIP_MAGIC = b"PK\x03\x04"
# Each of an archive's files is found by reading its whole index again.
_MAX_FILES_IN_A_BODY = 200
_NO_PARTITION_VALUE = "__HIVE_DEFAULT_PARTITION__"
_NOT_ALL_CURRENT = {
    "_delta_log": "is a Delta table, which keeps old copies of rows; export it first",
    ".hoodie": "is a Hudi table, which keeps old copies of rows; export it first",
    "_temporary": "is still being written, or its job failed",
}


def files_in(paths: Iterable[Path]) -> list[Path]:
    """Each file once: the paths in the order given, and a folder's files in that of their names."""
    files: dict[Path, Path] = {}
    for path in paths:
        for file in _files_under(path) if path.is_dir() else [path]:
            files.setdefault(file.resolve(), file)
    return list(files.values())


def file_sources(path: Path, open_file: Callable[[], BinaryIO], name: str = "") -> list[Source]:
    return _unzipped(Source(open_file, name=name, partition=_partition(path.absolute())))


def body_sources(body: bytes, limits: Limits) -> list[Source]:
    whole = Source(lambda: io.BytesIO(body), limits)
    sources, size = _unzipped(whole), 0
    if len(sources) > _MAX_FILES_IN_A_BODY:
        raise FileError(f"the archive has over {_MAX_FILES_IN_A_BODY} files; send it in parts")
    for source in sources:
        with source.open() as stream:
            size = unpacked_size(stream, limits, size)
    return sources


def _files_under(folder: Path) -> list[Path]:
    files = []
    for path in _walk(folder):
        if _is_data(path.relative_to(folder)) and path.stat().st_size:
            files.append(path)
    if not files:
        raise FileError(f"the folder {shown(str(folder), 200)} has no files with data")
    return sorted(files, key=_natural_order)


def _walk(folder: Path) -> Iterator[Path]:
    """Unlike `rglob`, this follows links, and does not pass over a folder that it cannot read."""
    for path in folder.iterdir():
        if problem := _NOT_ALL_CURRENT.get(path.name):
            raise FileError(f"the folder {shown(str(folder), 200)} {problem}")
        if not path.is_dir():
            yield path
        elif not path.name.startswith("."):
            yield from _walk(path)


def _is_data(path: PurePath) -> bool:
    """Spark, Hive and macOS leave marks and checksums, such as _SUCCESS, among the data."""
    is_hidden = any(part.startswith(("_", ".")) and "=" not in part for part in path.parts)
    return not (is_hidden or path.name.endswith((".crc", "_$folder$", "manifest")))


def _natural_order(path: PurePath) -> list[str]:
    """So that day=2 comes before day=10."""
    return [re.sub(r"\d+", lambda digits: digits[0].zfill(20), part) for part in path.parts]


def _partition(path: PurePath) -> dict[str, str | None]:
    pairs = (part.split("=", 1) for part in path.parent.parts if "=" in part)
    return {
        unquote(name): None if value == _NO_PARTITION_VALUE else unquote(value)
        for name, value in pairs
    }


def _unzipped(source: Source) -> list[Source]:
    """The files of a zip archive. Anything else is its own one part."""
    with source.open_raw() as raw:
        magic = raw.read(len(_ZIP_MAGIC))
    if magic != _ZIP_MAGIC:
        if compression_of(source.head()):
            raise FileError(f"{source.name or 'the data'} is compressed twice; compress it once")
        return [source]
    with _archive(source) as archive:
        members = archive.infolist()
    if {"[Content_Types].xml", "mimetype"} & {member.filename for member in members}:
        raise FileError("this is an Excel workbook or another office file; save it as CSV")
    if min((member.header_offset for member in members), default=0):
        raise FileError("these are zip archives joined end to end; give each by itself")
    files = [m for m in members if m.file_size and _is_data(PurePath(m.filename))]
    if not files:
        raise FileError("the zip archive has no files with data")
    return [
        replace(
            source,
            open_raw=partial(_open_member, source, member),
            name=str(PurePath(source.name, member.filename)),
            partition={**source.partition, **_partition(PurePath(member.filename))},
        )
        for member in sorted(files, key=lambda member: _natural_order(PurePath(member.filename)))
    ]


@contextmanager
def _archive(source: Source) -> Iterator[zipfile.ZipFile]:
    try:
        with source.open_raw() as raw, zipfile.ZipFile(raw) as archive:
            yield archive
    except FileError:
        raise
    # A password, or an unknown method of compression, is a RuntimeError.
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError) as error:
        raise FileError(
            f"this is a zip archive or an Excel workbook, and cannot be read: {str(error)[:100]}"
        ) from None


@contextmanager
def _open_member(source: Source, member: zipfile.ZipInfo) -> Iterator[BinaryIO]:
    if source.limits and member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        # Python unpacks the other methods with no bound on memory.
        raise FileError("a zip archive that is sent as a body must use the deflate method")
    with _archive(source) as archive, archive.open(member) as stream:
        yield cast(BinaryIO, stream)
