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
from isocal.formats.read.lakes import refuse_tables, table_around
from isocal.formats.read.source import Limits, Source, unpacked_size

ZIP_MAGIC = b"PK\x03\x04"
WORKBOOK_PART = "xl/workbook.xml"
# Each of an archive's files is found by reading its whole index again.
_MAX_FILES_IN_A_BODY = 200
_NO_PARTITION_VALUE = "__HIVE_DEFAULT_PARTITION__"
_DATE = (
    r"(20\d\d)([-_/.]?)(0[1-9]|1[0-2])\2(0[1-9]|[12]\d|3[01])"
    r"(?:(?:[T /]|\2)([01]\d|2[0-3])(?=/|$))?"
)


def files_in(paths: Iterable[Path]) -> dict[Path, PurePath]:
    """Each file once, with its path within the folder that was given.

    The paths stay in their order, and a folder's files are in that of their names.
    """
    files: dict[Path, tuple[Path, PurePath]] = {}
    for path in paths:
        for file in _files_under(path) if path.is_dir() else [path]:
            files.setdefault(file.resolve(), (file, file.relative_to(path)))
    return dict(files.values())


def file_sources(
    path: Path, open_file: Callable[[], BinaryIO], name: str = "", inner: PurePath | None = None
) -> list[Source]:
    """`inner` is the file's path within the folder that was given."""
    return _unzipped(_filed(Source(open_file, name=name), path.absolute(), inner or PurePath()))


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
    whole = f"the folder {shown(str(folder), 200)}"
    inside = [path.relative_to(folder) for path in _walk(folder)]
    refuse_tables(inside, whole)
    if any(path.name == "_temporary" for path in inside):
        raise FileError(f"{whole} is still being written, or its job failed")
    paths = (folder / path for path in inside if _is_data(path))
    files = [path for path in paths if not path.is_dir() and path.stat().st_size]
    if not files:
        raise FileError(f"{whole} has no files with data")
    if table := table_around(folder):
        raise FileError(table)
    return sorted(files, key=_natural_order)


def _walk(folder: Path) -> Iterator[Path]:
    """Unlike `rglob`, this follows links, and does not pass over a folder that it cannot read."""
    for path in folder.iterdir():
        yield path
        if path.is_dir() and not path.name.startswith("."):
            yield from _walk(path)


def _is_data(path: PurePath) -> bool:
    """Spark, Hive and macOS leave marks and checksums, such as _SUCCESS, among the data.

    Excel leaves a lock, such as ~$report.xlsx, beside a workbook that is open.
    """
    is_hidden = any(part.startswith(("_", ".", "~$")) and "=" not in part for part in path.parts)
    return not (is_hidden or path.name.endswith((".crc", "_$folder$", "manifest")))


def _natural_order(path: PurePath) -> list[str]:
    """So that day=2 comes before day=10."""
    return [re.sub(r"\d+", lambda digits: digits[0].zfill(20), part) for part in path.parts]


def _filed(source: Source, path: PurePath, inner: PurePath) -> Source:
    """The source with what its path says. `inner` is the end of the path that is within the log."""
    pairs = (part.split("=", 1) for part in path.parent.parts if "=" in part)
    partition = {
        unquote(name): None if value == _NO_PARTITION_VALUE else unquote(value)
        for name, value in pairs
    }
    source = replace(source, partition={**source.partition, **partition})
    as_folder = re.findall(rf"(?:^|/){_DATE}(?=/|$)", inner.parent.as_posix())
    if not (dates := as_folder or re.findall(rf"(?<!\d){_DATE}(?!\d)", path.as_posix())):
        return source
    year, _, month, day, hour = dates[-1]
    date = f"{year}-{month}-{day}" + f"T{hour}:00" * bool(hour)
    return replace(source, date=date, is_filed_by_date=bool(as_folder))


def _unzipped(source: Source) -> list[Source]:
    """The files of a zip archive. Anything else is its own one part."""
    with source.open_raw() as raw:
        magic = raw.read(len(ZIP_MAGIC))
    if magic != ZIP_MAGIC:
        if compression_of(source.head()):
            raise FileError(f"{source.name or 'the data'} is compressed twice; compress it once")
        return [source]
    with _archive(source) as archive:
        members = archive.infolist()
    names = {member.filename for member in members}
    if names & {"[Content_Types].xml", "mimetype"} and WORKBOOK_PART not in names:
        raise FileError(
            "this is an office file, but no .xlsx Excel workbook; save it as one, or as CSV"
        )
    if min((member.header_offset for member in members), default=0):
        raise FileError("these are zip archives joined end to end; give each by itself")
    if WORKBOOK_PART in names:
        return [source]
    refuse_tables(map(PurePath, names), "the zip archive")
    files = [m for m in members if m.file_size and _is_data(PurePath(m.filename))]
    if not files:
        raise FileError("the zip archive has no files with data")
    return [
        replace(
            _filed(source, PurePath(member.filename), PurePath(member.filename)),
            open_raw=partial(_open_member, source, member),
            name=str(PurePath(source.name, member.filename)),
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


def check_zip_method(member: zipfile.ZipInfo) -> None:
    """Python unpacks the other methods with no bound on memory."""
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise FileError("a zip archive that is sent as a body must use the deflate method")


@contextmanager
def _open_member(source: Source, member: zipfile.ZipInfo) -> Iterator[BinaryIO]:
    if source.limits:
        check_zip_method(member)
    with _archive(source) as archive, archive.open(member) as stream:
        yield cast(BinaryIO, stream)
