"""Parquet, and Arrow's file and stream formats, through pyarrow."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from isocal.formats.errors import FileError, import_extra, shown
from isocal.formats.read.arrow_sizes import unpacked_file_bytes, unpacked_stream_bytes
from isocal.formats.read.headers import find_columns
from isocal.formats.read.options import ReadOptions
from isocal.formats.read.source import Limits, Source
from isocal.formats.read.table import Cells, Chunk, Format

_CHUNK_ROWS = 16_384
_BUFFER_BYTES = 1 << 20
_FILE_MAGIC = b"ARROW1"
_STREAM_MAGIC = b"\xff\xff\xff\xff"

# A file's headers by role, and its record batches.
Opened = tuple[dict[str, str], Iterator[Any]]


def _chunks(
    name: str,
    open_batches: Callable[[Any, BinaryIO, ReadOptions, Limits | None], Opened],
    source: Source,
    options: ReadOptions,
) -> Iterator[Chunk]:
    pa = import_extra("pyarrow", "arrow", f"Reading {name}")
    with source.open_seekable() as stream:
        try:
            headers, batches = open_batches(pa, stream, options, source.limits)
            yield Chunk(headers, dict.fromkeys(headers, ()), ())
            rows = size = 0
            for batch in batches:
                for start in range(0, batch.num_rows, _CHUNK_ROWS):
                    part = batch.slice(start, _CHUNK_ROWS)
                    columns = {}
                    for role, header in headers.items():
                        column = part.column(header)
                        column.validate(full=True)
                        if source.limits:
                            size += _text_bytes(pa, column)
                            source.limits.check_bytes(size)
                        columns[role] = _cells(pa, column, role)
                    yield Chunk(headers, columns, range(rows + 1, rows + 1 + part.num_rows))
                    rows += part.num_rows
        except (pa.ArrowException, OSError, UnicodeError, KeyError, IndexError) as error:
            cause = shown(str(error).partition("\n")[0], limit=200)
            raise FileError(f"the {name} data is damaged or cut short: {cause}") from None


def _open_parquet(pa: Any, stream: BinaryIO, options: ReadOptions, limits: Limits | None) -> Opened:
    import pyarrow.parquet as pq

    footer = pq.ParquetFile(stream)
    headers = _find_headers(pa, footer.schema_arrow, options)
    names = sorted(set(headers.values()))
    if limits:
        limits.check_rows(footer.metadata.num_rows)
        # Whole row groups: pyarrow aborts the process when asked about a damaged column.
        groups = map(footer.metadata.row_group, range(footer.num_row_groups))
        limits.check_bytes(sum(abs(group.total_byte_size) for group in groups))
    # As a dictionary, a long text that repeats is held once rather than once a row.
    file = pq.ParquetFile(
        stream,
        metadata=footer.metadata,
        read_dictionary=names,
        buffer_size=_BUFFER_BYTES,
        pre_buffer=False,
    )
    return headers, file.iter_batches(_CHUNK_ROWS, columns=names, use_threads=False)


def _open_ipc(pa: Any, stream: BinaryIO, options: ReadOptions, limits: Limits | None) -> Opened:
    is_file = stream.read(len(_FILE_MAGIC)) == _FILE_MAGIC
    stream.seek(0)
    data: Any = stream
    if limits:
        # From a buffer, a damaged length is an error. From a stream, it would be allocated.
        data = pa.py_buffer(stream.read())
        limits.check_bytes((unpacked_file_bytes if is_file else unpacked_stream_bytes)(pa, data))
    read_options = pa.ipc.IpcReadOptions(use_threads=False)
    if is_file:
        reader = pa.ipc.open_file(data, options=read_options)
        batches = map(reader.get_batch, range(reader.num_record_batches))
    else:
        batches = reader = pa.ipc.open_stream(data, options=read_options)
    return _find_headers(pa, reader.schema, options), batches


def _find_headers(pa: Any, schema: Any, options: ReadOptions) -> dict[str, str]:
    fields = {role: schema.field(i) for role, i in find_columns(schema.names, options).items()}
    for role, field in fields.items():
        kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
        is_time = pa.types.is_timestamp(kind) or pa.types.is_date(kind)
        is_plain = _is_number(pa, kind) or _is_text(pa, kind) or pa.types.is_null(kind)
        if not (is_plain or (is_time and role == "timestamp")):
            raise FileError(
                f"the {role} column {shown(field.name)} has the type {shown(str(kind))}; "
                "it must hold numbers or text",
                role,
            )
    return {role: field.name for role, field in fields.items()}


def _is_number(pa: Any, kind: Any) -> bool:
    tests = (pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean, pa.types.is_decimal)
    return any(test(kind) for test in tests)


def _is_text(pa: Any, kind: Any) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view(), pa.binary())


def _text_bytes(pa: Any, column: Any) -> int:
    """The size of a column's texts. Views may overlap, so it can far exceed their buffers."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary
    if column.type != pa.string_view() or len(column) == 0:
        return 0
    views = np.frombuffer(column.buffers()[1], np.uint32, 4 * (column.offset + len(column)))
    return int(views[4 * column.offset :: 4].sum(dtype=np.uint64))


def _cells(pa: Any, column: Any, role: str) -> Cells:
    kind = column.type
    if pa.types.is_dictionary(kind):
        if not _is_text(pa, kind.value_type):
            return _cells(pa, column.dictionary_decode(), role)
        used = column.indices.unique().drop_null()
        dictionary = column.dictionary
        if dictionary.type == pa.string_view():
            dictionary = dictionary.cast(pa.large_string())
        values = _cells(pa, dictionary.take(used), role)
        by_index = dict(zip(used.to_pylist(), values, strict=True))
        return list(map(by_index.get, column.indices.to_pylist()))
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        instants: Cells = column.to_numpy(zero_copy_only=False)
        return instants
    if pa.types.is_decimal(kind) or kind == pa.binary():
        column = column.cast(pa.string())
    elif _is_number(pa, kind) and role not in ("segment", "timestamp") and not column.null_count:
        return np.asarray(column.cast(pa.float64(), safe=False))
    cells: Cells = column.to_pylist()
    return cells


PARQUET = Format(
    media_types=("application/vnd.apache.parquet", "application/x-parquet", "application/parquet"),
    position="row",
    recognises=lambda head, options: head.startswith(b"PAR1"),
    chunks=partial(_chunks, "Parquet", _open_parquet),
)
ARROW = Format(
    media_types=("application/vnd.apache.arrow.file", "application/vnd.apache.arrow.stream"),
    position="row",
    recognises=lambda head, options: head.startswith((_FILE_MAGIC, _STREAM_MAGIC)),
    chunks=partial(_chunks, "Arrow", _open_ipc),
)
