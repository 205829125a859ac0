"""Short ways to read a body in tests."""

import io
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from isocal.calibration.config import ModelConfig
from isocal.calibration.errors import InvalidInputError
from isocal.formats import ReadOptions
from isocal.formats.read.reader import read_body


def read_with_report(body, config=None, max_rows=200_000, max_bytes=2**24, **options):
    observations, reading = read_body(
        body.encode() if isinstance(body, str) else body,
        ReadOptions(**options),
        config or ModelConfig(),
        max_rows=max_rows,
        max_bytes=max_bytes,
    )
    return {k: np.asarray(v).tolist() for k, v in observations.to_columns().items()}, reading


def read_with_skipped(body, **settings):
    columns, reading = read_with_report(body, **settings)
    return columns, reading.skipped


def read(body, **settings):
    columns, skipped = read_with_skipped(body, **settings)
    assert skipped == 0
    return columns


def refusal(body, **settings):
    with pytest.raises(InvalidInputError) as caught:
        read(body, **settings)
    return str(caught.value)


def parquet(columns, **options):
    sink = io.BytesIO()
    pq.write_table(pa.table(columns), sink, **options)
    return sink.getvalue()


def arrow_stream(columns, compression=None, new_writer=pa.ipc.new_stream):
    sink, table = io.BytesIO(), pa.table(columns)
    options = pa.ipc.IpcWriteOptions(compression=compression)
    with new_writer(sink, table.schema, options=options) as writer:
        writer.write_table(table)
    return sink.getvalue()


def arrow_file(columns, compression=None):
    return arrow_stream(columns, compression, pa.ipc.new_file)


def zipped(files):
    sink = io.BytesIO()
    with zipfile.ZipFile(sink, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return sink.getvalue()


def warnings(body, **options):
    return " ".join(read_with_report(body, **options)[1].warnings.values())


def quietly(body, **options):
    """Read a body that must give no warning."""
    columns, reading = read_with_report(body, **options)
    assert reading.warnings == {}
    return columns
