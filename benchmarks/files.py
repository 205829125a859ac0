"""Time and memory of reading logs, and of the whole commands, beside pandas and scikit-learn.

    python -m benchmarks.files [commands] [formats] [memory] [--rows 10000000]

A log has an ISO timestamp, a score, a label and one of 20 segments in each row.

commands  `isocal ingest` and `isocal evaluate`, against a program that reads the CSV with pandas
          and fits scikit-learn's isotonic regression. All are timed as whole processes.
formats   Reading alone, with a fifth of the rows, against pandas, which checks nothing.
memory    The commands' peak memory on that CSV, and on one ten times as long. It is run only when
          named, and needs 5 GB of disk.
"""

import argparse
import gzip
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import print_table

PART_ROWS = 200_000
ROWS_A_SECOND = 100
PEER = """
import sys, pandas
from sklearn.isotonic import IsotonicRegression
log = pandas.read_csv(sys.argv[1])
IsotonicRegression(out_of_bounds="clip").fit(log.score, log.label)
"""


def log_parts(rows: int) -> Iterator[Any]:
    import pyarrow as pa
    import pyarrow.compute as pc

    rng = np.random.default_rng(0)
    segments = pa.array([f"country-{index}" for index in range(20)])
    for start in range(0, rows, PART_ROWS):
        row = np.arange(start, min(start + PART_ROWS, rows))
        scores = (1 / (1 + np.exp(-rng.normal(-4.5, 1.1, row.size)))).round(8)
        times = pa.array(np.datetime64("2025-01-01T00:00:00") + row // ROWS_A_SECOND)
        iso = pc.replace_substring(times.cast(pa.string()), " ", "T")
        yield pa.table(
            {
                "timestamp": pc.binary_join_element_wise(iso, "Z", ""),
                "score": scores,
                "label": (rng.random(row.size) < 0.8 * scores).astype(np.int64),
                "segment": segments.take(rng.integers(0, len(segments), row.size)),
            }
        )


def write_log(path: Path, rows: int) -> None:
    import pyarrow as pa
    import pyarrow.csv
    import pyarrow.parquet as pq

    parts = log_parts(rows)
    if path.suffix in (".parquet", ".arrow"):
        schema = next(log_parts(1)).schema.set(0, pa.field("timestamp", pa.timestamp("s", "UTC")))
        new_writer = pq.ParquetWriter if path.suffix == ".parquet" else pa.ipc.new_file
        with new_writer(path, schema) as out:
            for part in parts:
                out.write_table(part.cast(schema))
        return
    with gzip.open(path, "wb", 1) if path.suffix == ".gz" else path.open("wb") as file:
        if path.suffix == ".ndjson":
            file.writelines(
                part.to_pandas().to_json(orient="records", lines=True).encode() for part in parts
            )
            return
        file.write(b"timestamp,score,label,segment\n")
        for part in parts:
            options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
            pyarrow.csv.write_csv(part, file, options)


def read_with_isocal(path: Path) -> tuple[int, float, str]:
    from isocal.calibration.config import ModelConfig
    from isocal.formats import ReadOptions
    from isocal.formats.read.parts import file_sources
    from isocal.formats.read.reader import ObservationReader
    from isocal.formats.read.reading import Reading

    start = time.perf_counter()
    sources = file_sources(path, lambda: path.open("rb"))
    reader = ObservationReader(sources, Reading(ReadOptions()), ModelConfig())
    rows = sum(len(piece) for part in reader.parts() for piece in part)
    return rows, time.perf_counter() - start, peak_mib(resource.getrusage(resource.RUSAGE_SELF))


def read_with_pandas(path: Path) -> tuple[int, float, str]:
    import pandas as pd

    start = time.perf_counter()
    if path.suffix in (".parquet", ".arrow"):
        frame = (pd.read_parquet if path.suffix == ".parquet" else pd.read_feather)(path)
    elif path.suffix == ".ndjson":
        frame = pd.read_json(path, lines=True, engine="pyarrow")
    else:
        frame = pd.read_csv(path, engine="pyarrow")
    usage = resource.getrusage(resource.RUSAGE_SELF)
    return len(frame), time.perf_counter() - start, peak_mib(usage)


def peak_mib(usage: resource.struct_rusage) -> str:
    return f"{usage.ru_maxrss / (2**20 if sys.platform == 'darwin' else 2**10):.0f}"


def in_new_process(function: Callable[..., Any], *arguments: object) -> Any:
    """A child starts from its parent's peak memory, so the parent does none of the work."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def run(*arguments: object) -> tuple[float, str]:
    start = time.perf_counter()
    command = [sys.executable, *map(str, arguments)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, process.returncode, usage = os.wait4(process.pid, 0)
    assert process.returncode == 0, command
    return time.perf_counter() - start, peak_mib(usage)


def command_figures(folder: Path, rows: int) -> Iterator[list[str]]:
    from tests.servers import Service

    logs = {"CSV": folder / "log.csv", "Parquet": folder / "log.parquet"}
    for path in logs.values():
        in_new_process(write_log, path, rows)
    # A small log first, so that no figure includes compiling.
    in_new_process(write_log, small := folder / "small.csv", 20_000)
    run("-m", "isocal", "evaluate", small)
    run("-c", PEER, small)

    peer, peak = run("-c", PEER, logs["CSV"])
    yield ["pandas and scikit-learn", "CSV", f"{peer:.1f}", "1", peak]
    with Service(folder) as service:
        run("-m", "isocal", "ingest", "small", small, "--url", service.url)
        for command in ("ingest", "evaluate"):
            for kind, path in logs.items():
                target = [kind, "--url", service.url] if command == "ingest" else []
                seconds, peak = run("-m", "isocal", command, *target, path)
                yield [f"isocal {command}", kind, f"{seconds:.1f}", f"{seconds / peer:.2f}", peak]


def format_figures(folder: Path, rows: int) -> Iterator[list[str]]:
    for kind in ("csv", "csv.gz", "ndjson", "parquet", "arrow"):
        in_new_process(write_log, path := folder / f"log.{kind}", rows)
        line = [kind]
        for read in (read_with_isocal, read_with_pandas):
            found, seconds, peak = in_new_process(read, path)
            assert found == rows
            line += [f"{seconds:.2f}", peak]
        path.unlink()
        yield line


def memory_figures(folder: Path, rows: int) -> Iterator[list[str]]:
    from tests.servers import Service

    path = folder / "log.csv"
    with Service(folder) as service:
        for size in (rows, 10 * rows):
            in_new_process(write_log, path, size)
            ingest = run("-m", "isocal", "ingest", f"m{size}", path, "--url", service.url)
            yield [f"{size:,}", ingest[1], run("-m", "isocal", "evaluate", path)[1]]


def main() -> None:
    parts = ("commands", "formats", "memory")
    parser = argparse.ArgumentParser(prog="python -m benchmarks.files")
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(parts)}")
    parser.add_argument("--rows", type=int, default=10_000_000)
    arguments = parser.parse_args()
    if not set(arguments.parts) <= set(parts):
        parser.error(f"the parts are {', '.join(parts)}")
    rows = arguments.rows
    for part in arguments.parts or parts[:2]:
        with tempfile.TemporaryDirectory() as name:
            if part == "commands":
                header = ["Program", "Log", "Seconds", "Of the peer's", "Peak MiB"]
                print_table(f"Commands, {rows:,} rows", header, command_figures(Path(name), rows))
            elif part == "formats":
                header = ["Format", "isocal s", "isocal MiB", "pandas s", "pandas MiB"]
                figures = format_figures(Path(name), rows // 5)
                print_table(f"Reading alone, {rows // 5:,} rows", header, figures)
            else:
                header = ["Rows", "ingest, MiB", "evaluate, MiB"]
                print_table("Peak memory", header, memory_figures(Path(name), rows))


if __name__ == "__main__":
    main()
