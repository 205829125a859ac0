"""Parquet, and Arrow's file and stream formats."""

import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, BinaryIO, NamedTuple
from uuid import UUID

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from isocal.formats.errors import FileError, shown
from isocal.formats.read.arrow_sizes import unpacked_file_bytes, unpacked_stream_bytes
from isocal.formats.read.headers import find_layout
from isocal.formats.read.joined import joined_files
from isocal.formats.read.reading import Reading
from isocal.formats.read.source import Limits, Source
from isocal.formats.read.table import SAMPLE_ROWS, Chunk, Format, Layout, positions_in
from isocal.formats.values.convert import as_python, is_text

_CHUNK_ROWS = 65_536
_BUFFER_BYTES = 1 << 20
_PARQUET_MAGIC = b"PAR1"
_FILE_MAGIC = b"ARROW1"
_STREAM_MAGIC = b"\xff\xff\xff\xff"
_IN_ONE_THREAD = pa.ipc.IpcReadOptions(use_threads=False)


class _Table(NamedTuple):
    """`first_rows` gives the start of a named column, and `batches` all of some columns."""

    schema: Any
    first_rows: Callable[[str], Any]
    batches: Callable[[list[str]], Iterator[Any]]


class _Budget:
    """Counts what a request's body unpacks to. A file has no limits."""

    def __init__(self, limits: Limits | None) -> None:
        self.limits, self._spent = limits, 0

    def spend(self, size: int) -> None:
        self._spent += size
        if self.limits:
            self.limits.check_bytes(self._spent)


def _chunks(
    name: str,
    tables: Callable[[BinaryIO, _Budget], Iterator[_Table]],
    source: Source,
    reading: Reading,
) -> Iterator[Chunk]:
    rows, texts = 0, _Budget(source.limits)
    with source.open_seekable() as stream:
        try:
            for index, table in enumerate(tables(stream, _Budget(source.limits))):
                if index and reading.as_first_release:
                    return
                reading.departs |= index > 0
                layout = _layout(table, source, reading, texts)
                names = {at: table.schema.names[at] for at in positions_in(layout)}
                yield Chunk(layout, {}, (), "row", lambda _: ())
                for batch in table.batches(list(names.values())):
                    for start in range(0, batch.num_rows, _CHUNK_ROWS):
                        part = batch.slice(start, _CHUNK_ROWS)
                        columns = {at: _checked(part[name], texts) for at, name in names.items()}
                        lines = range(rows + 1, rows + 1 + part.num_rows)
                        yield Chunk(layout, columns, lines, "row", partial(_row, columns))
                        rows += part.num_rows
        except (pa.ArrowException, OSError, UnicodeError, KeyError, IndexError) as error:
            cause = shown(str(error).partition("\n")[0], limit=200)
            problem = "is damaged or cut short"
            if isinstance(error, pa.ArrowNotImplementedError):
                problem = "is damaged, or has a type that PyArrow lacks, such as Int128"
            raise FileError(f"the {name} data {problem}: {cause}") from None


def _layout(table: _Table, source: Source, reading: Reading, texts: _Budget) -> Layout:
    names, types = table.schema.names, table.schema.types

    def sample(position: int) -> Sequence[object]:
        return as_python(_checked(table.first_rows(names[position]), texts))

    def glance(position: int) -> Sequence[object]:
        """A column that has no role may be of any type, or damaged."""
        with suppress(pa.ArrowException, OSError, ValueError, KeyError, IndexError, OverflowError):
            return () if types[position].num_fields else sample(position)
        return ()

    layout = dict(find_layout(names, sample, source, reading, glance=glance))
    for role, pick in layout.items():
        if pick.position is not None and not pick.steps:
            kind = types[pick.position]
            if getattr(kind, "list_size", None) == 1:  # A column vector.
                layout[role] = replace(pick, steps=(0,))
                continue
            is_time = pa.types.is_timestamp(kind) or pa.types.is_date(kind)
            may_be_time = role.endswith("timestamp") or role.startswith(("segment", "fields."))
            fits = (is_time and may_be_time) or (pa.types.is_time(kind) and role == "time_of_day")
            if kind.num_fields or (pa.types.is_temporal(kind) and not fits):
                inside = f", or be named with a position, as in {pick.header}[0]"
                raise FileError(
                    f"the {role} column {shown(pick.header)} has the type {shown(str(kind))}; "
                    f"it must hold numbers or text{inside if kind.num_fields else ''}",
                    role,
                )
    return layout


def _row(columns: dict[int, Any], index: int) -> list[object]:
    entries = (column.slice(index, 1) for column in columns.values())
    return [{} if entry.type.num_fields else as_python(entry)[0] for entry in entries]


def _checked(column: Any, texts: _Budget) -> Any:
    column.validate(full=True)
    if texts.limits:
        texts.spend(_viewed_bytes(column))
    if column.type == pa.uuid():
        ids = column.storage.dictionary_encode()
        texts_of_ids = [str(UUID(bytes=raw)).encode() for raw in ids.dictionary.to_pylist()]
        return pa.DictionaryArray.from_arrays(
            ids.indices, pa.array(texts_of_ids, pa.large_binary())
        )
    if isinstance(column.type, pa.BaseExtensionType):
        column = column.storage
    if pa.types.is_dictionary(column.type):
        if not is_text(column.type.value_type):
            return column.dictionary_decode()
        return pa.DictionaryArray.from_arrays(column.indices, _as_bytes(column.dictionary))
    return _as_bytes(column) if is_text(column.type) else column


def _as_bytes(column: Any) -> Any:
    """Polars' text is in views, for which few of Arrow's functions are written."""
    return column.cast(pa.large_binary())


def _viewed_bytes(column: Any) -> int:
    """The size of a column's texts, if they are views. These may overlap, and so be any size."""
    if pa.types.is_dictionary(column.type):
        return _viewed_bytes(column.dictionary)
    if column.type.num_fields:
        inner = column.flatten() if pa.types.is_struct(column.type) else [column.values]
        return sum(map(_viewed_bytes, inner))
    if column.type not in (pa.string_view(), pa.binary_view()) or len(column) == 0:
        return 0
    views = np.frombuffer(column.buffers()[1], np.uint32, 4 * (column.offset + len(column)))
    return int(views[4 * column.offset :: 4].sum(dtype=np.uint64))


def _parquet_tables(stream: BinaryIO, budget: _Budget) -> Iterator[_Table]:
    for file in joined_files(stream, _PARQUET_MAGIC):
        yield _parquet_table(file, budget)


def _parquet_table(file: BinaryIO, budget: _Budget) -> _Table:
    footer = pq.ParquetFile(file)
    schema, metadata = footer.schema_arrow, footer.metadata
    leaves = [metadata.schema.column(index) for index in range(metadata.num_columns)]
    groups = list(map(metadata.row_group, range(metadata.num_row_groups)))
    if budget.limits:
        budget.limits.check_rows(metadata.num_rows)
        # Whole row groups: pyarrow aborts the process when asked about a damaged column.
        budget.spend(sum(abs(group.total_byte_size) for group in groups))

    def batches(names: list[str], rows: int = _CHUNK_ROWS) -> Iterator[Any]:
        used = {i: leaf for i, leaf in enumerate(leaves) if _is_under(leaf.path, names)}
        for index, leaf in used.items():
            if budget.limits and leaf.max_repetition_level:
                # A list of a billion equal values is stored in a few bytes.
                budget.spend(sum(4 * abs(group.column(index).num_values) for group in groups))
        # As a dictionary, a long text that repeats is held once rather than once a row.
        reader = pq.ParquetFile(
            file,
            metadata=metadata,
            read_dictionary=[leaf.path for leaf in used.values()],
            buffer_size=_BUFFER_BYTES,
            pre_buffer=False,
        )
        # Each row group has its own dictionary, and PyArrow cannot join those of a nested column.
        is_nested = any(leaf.path not in names for leaf in used.values())
        for part in [[index] for index in range(len(groups))] if is_nested else [None]:
            yield from reader.iter_batches(rows, part, names, use_threads=False)

    def first_rows(name: str) -> Any:
        return next((batch[name] for batch in batches([name], SAMPLE_ROWS)), pa.nulls(0))

    return _Table(schema, first_rows, batches)


def _is_under(path: str, names: list[str]) -> bool:
    return any(f"{path}.".startswith(f"{name}.") for name in names)


def _file_tables(stream: BinaryIO, budget: _Budget) -> Iterator[_Table]:
    for file in joined_files(stream, _FILE_MAGIC):
        data = file
        if budget.limits:
            # From a buffer, a damaged length is an error. From a stream, it would be allocated.
            data = pa.py_buffer(file.read())
            budget.spend(unpacked_file_bytes(data))
        reader = pa.ipc.open_file(data, options=_IN_ONE_THREAD)
        yield _ipc_table(reader.schema, map(reader.get_batch, range(reader.num_record_batches)))


def _stream_tables(stream: Any, budget: _Budget) -> Iterator[_Table]:
    size = stream.seek(0, io.SEEK_END)
    stream.seek(0)
    if budget.limits:
        data = pa.py_buffer(stream.read())
        budget.spend(unpacked_stream_bytes(data))
        stream = pa.BufferReader(data)
    while stream.tell() < size:
        reader = pa.ipc.open_stream(stream, options=_IN_ONE_THREAD)
        yield _ipc_table(reader.schema, iter(reader))


def _ipc_table(schema: Any, batches: Iterator[Any]) -> _Table:
    first = next((batch for batch in batches if batch.num_rows), None)
    if first is None:
        return _Table(schema, lambda name: pa.nulls(0), lambda names: iter(()))
    return _Table(
        schema, lambda name: first[name][:SAMPLE_ROWS], lambda names: chain([first], batches)
    )


def _format(name: str, magic: bytes, tables: Callable[[Any, _Budget], Iterator[_Table]]) -> Format:
    return Format(lambda head, options: head.startswith(magic), partial(_chunks, name, tables))


PARQUET = _format("Parquet", _PARQUET_MAGIC, _parquet_tables)
ARROW_FILE = _format("Arrow", _FILE_MAGIC, _file_tables)
ARROW_STREAM = _format("Arrow", _STREAM_MAGIC, _stream_tables)
