"""Tables of a data lake, whose folders also hold rows that were replaced or deleted."""

import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path, PurePath

from isocal.formats.errors import FileError, shown

# By a path in the table's folder.
_MARKS = {
    "a Delta table": r"_delta_log",
    "a Hudi table": r"\.hoodie",
    "an Iceberg table": r"metadata/[^/]*\.metadata\.json",
    "a Paimon table": r"snapshot/snapshot-\d+",
    "a transactional Hive table": r"(?:delete_)?delta_\d{7}_\d{7}",
}
_FOLDERS_OF_MARKS = ("_delta_log", ".hoodie", "metadata", "snapshot")
_DEAD_ROWS = "which keeps old copies of rows; export its live rows first"
_DUCKLAKE_FILE = re.compile(r"ducklake-[\da-f-]{36}(?:-delete)?\.parquet")


def refuse_tables(paths: Iterable[PurePath], whole: str) -> None:
    """`paths` are all that a folder or an archive holds, which messages call `whole`."""
    for path in paths:
        if kind := _kind_marked_by(path):
            raise FileError(f"{whole} holds {kind}, {_DEAD_ROWS}")


def table_around(path: Path) -> str | None:
    """A sentence that says which table a file or a folder is inside, if any."""
    for folder in path.resolve().parents:
        if kind := _kind_of(folder):
            return f"{shown(str(path), 200)} is part of {kind}, {_DEAD_ROWS}"
    return None


def _kind_of(folder: Path) -> str | None:
    for name in _FOLDERS_OF_MARKS:
        with suppress(OSError):  # Most folders have none.
            inside = [folder / name, *(folder / name).iterdir()]
            kinds = (_kind_marked_by(path.relative_to(folder)) for path in inside)
            if kind := next(filter(None, kinds), None):
                return kind
    return None


def _kind_marked_by(path: PurePath) -> str | None:
    if _DUCKLAKE_FILE.fullmatch(path.name):
        return "a DuckLake table"
    text = path.as_posix()
    return next((kind for kind, mark in _MARKS.items() if re.search(f"(?:^|/){mark}", text)), None)
