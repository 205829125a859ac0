"""Compressed files, joined files and folders give every row once."""

import bz2
import gzip
import lzma
from functools import partial

import pyarrow as pa
import pytest

from isocal.calibration.config import ModelConfig
from isocal.cli.files import open_log
from isocal.formats import ReadOptions, TooLargeError
from isocal.formats.errors import FileError
from tests.formats.reading import arrow_file, arrow_stream, parquet, read, refusal, zipped

FIRST, SECOND = {"score": [0.1, 0.2], "label": [0, 0]}, {"label": [1], "score": [0.3]}
ALL = {"scores": [0.1, 0.2, 0.3], "labels": [0, 0, 1]}


def csv(columns, encoding="utf-8"):
    rows = [columns, *zip(*columns.values(), strict=True)]
    return "".join(",".join(map(str, row)) + "\n" for row in rows).encode(encoding)


each_compression = pytest.mark.parametrize(
    "pack",
    [gzip.compress, bz2.compress, lzma.compress]
    + [partial(pa.compress, codec=codec, asbytes=True) for codec in ("zstd", "lz4")],
    ids=["gzip", "bzip2", "xz", "zstd", "lz4"],
)
WRITERS = [csv, partial(csv, encoding="utf-8-sig"), partial(csv, encoding="utf-16")]
WRITERS += [parquet, arrow_file, arrow_stream]


@pytest.mark.parametrize("write", WRITERS)
def test_files_joined_end_to_end(write):
    assert read(write(FIRST) + write(SECOND)) == ALL
    assert read(write(FIRST) * 3)["scores"] == [0.1, 0.2] * 3


@pytest.mark.parametrize("first", [csv, parquet, arrow_file, arrow_stream])
@pytest.mark.parametrize("second", [csv, parquet, arrow_file, arrow_stream])
def test_files_of_two_formats_are_refused(first, second):
    if first is not second:
        assert refusal(first(FIRST) + second(SECOND))


def test_a_part_with_other_columns_is_refused():
    assert "'weight' is missing" in refusal(csv(FIRST | {"weight": [1, 5]}) + csv(SECOND))


@each_compression
@pytest.mark.parametrize("write", [csv, parquet])
def test_compressed_parts(pack, write):
    assert read(pack(write(FIRST)) + pack(write(SECOND))) == ALL


@each_compression
def test_damage_and_excess_are_refused_in_any_compression(pack):
    assert "damaged or cut short" in refusal(pack(csv(FIRST))[:-5])
    assert "damaged or cut short" in refusal(pack(csv(FIRST)) + csv(SECOND))
    assert "twice" in refusal(gzip.compress(pack(csv(FIRST))))
    with pytest.raises(TooLargeError):
        read(pack(bytes(2**21)), max_bytes=2**20)


def test_a_zip_archive_is_a_folder():
    files = {"p10.parquet": parquet(SECOND), "p2.csv.gz": gzip.compress(csv(FIRST))}
    assert read(zipped(files | {"__MACOSX/._p2": b"\0", "_SUCCESS": b""})) == ALL
    assert refusal(zipped({"a.csv": "score,label\nx,1"})).startswith("a.csv: line 2")
    assert "joined end to end" in refusal(zipped(files) * 2)
    assert "Excel workbook" in refusal(zipped({"[Content_Types].xml": "<x/>"}))
    with pytest.raises(TooLargeError):
        read(zipped(dict.fromkeys("abc", bytes(2**19))), max_bytes=2**20)


@pytest.fixture
def export(tmp_path):
    files = {
        "day=10/part-00000.snappy.parquet": parquet(SECOND),
        "day=2/part-00000.snappy.parquet": parquet(FIRST),
        "day=2/.part-00000.snappy.parquet.crc": b"crc\0",
        "day=2/part-00001.csv.gz": gzip.compress(b""),
        "_SUCCESS": b"",
        "_committed_1": b"{}",
    }
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content)
    return tmp_path


def whole(paths, **options):
    with open_log(list(map(str, paths)), ReadOptions(**options), ModelConfig()) as log:
        (batch,) = log.batches(100, "")
    return batch


def test_a_folder_is_read_in_order_with_its_partitions_as_columns(export):
    batch = whole([export, export / "day=2"], field_column=["day"])
    assert batch.scores.tolist() == ALL["scores"]
    assert batch.fields["day"].to_list() == ["2", "2", "10"]


def test_an_error_names_its_file(export):
    (export / "day=2/part-00002.csv").write_text("score,label\n7,0\n")
    with pytest.raises(FileError, match=r"part-00002\.csv: line 2"):
        whole([export])


def test_a_table_that_keeps_old_rows_is_refused(export):
    (export / "_delta_log").mkdir()
    with pytest.raises(FileError, match="Delta table"):
        whole([export])


@pytest.mark.parametrize(
    ("mark", "kind"),
    [
        ("_delta_log/00000000000000000000.json", "Delta"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("metadata/00001-a.metadata.json", "Iceberg"),
        ("snapshot/snapshot-1", "Paimon"),
    ],
)
def test_no_part_of_a_lakes_table_is_read_in_silence(tmp_path, mark, kind):
    files = {f"table/{mark}": b"{}", "table/data/day=1/a.parquet": parquet(FIRST)}
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_bytes(content)
    (tmp_path / "link").symlink_to(tmp_path / "table/data")
    for folder in ("", "table", "table/data", "table/data/day=1", "link"):
        with pytest.raises(FileError, match=f"{kind} table"):
            whole([tmp_path / folder])
    assert f"{kind} table" in refusal(zipped(files))
    with open_log([str(tmp_path / "link/day=1/a.parquet")], ReadOptions(), ModelConfig()) as log:
        assert f"{kind} table" in log.warnings[0]
