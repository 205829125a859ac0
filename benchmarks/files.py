"""Memory and speed of reading logs of 1 and 10 million rows.

    python -m benchmarks.files [csv] [csv.gz] [ndjson] [parquet] [arrow] [commands]

Each file is read in a new process, by isocal and then whole by pandas, which checks nothing.
`commands` runs `isocal evaluate` and `isocal ingest` on the Parquet file.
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

import numpy as np

from benchmarks.harness import print_table

FORMATS = ("csv", "csv.gz", "ndjson", "parquet", "arrow")
PART_ROWS = 100_000


def write_log(path: Path, kind: str, rows: int) -> None:
    """Write scores, labels and segments. One part is repeated, which is quick."""
    import pandas as pd
    import pyarrow as pa
    import pyarrow.parquet as pq

    rng = np.random.default_rng(0)
    scores = (1 / (1 + np.exp(-rng.normal(-4.5, 1.1, PART_ROWS)))).round(8)
    labels = (rng.random(PART_ROWS) < scores).astype(int)
    segments = rng.choice(["US", "DE", "JP", "BR"], PART_ROWS)
    part = pd.DataFrame({"score": scores, "label": labels, "segment": segments})
    parts = rows // PART_ROWS
    if kind in ("parquet", "arrow"):
        table = pa.Table.from_pandas(part)
        new_writer = pq.ParquetWriter if kind == "parquet" else pa.ipc.new_file
        with new_writer(path, table.schema) as out:
            for _ in range(parts):
                out.write_table(table)
        return
    if kind == "ndjson":
        pieces = [b"", part.to_json(orient="records", lines=True).encode()]
    else:
        pieces = [b"score,label,segment\n", part.to_csv(header=False, index=False).encode()]
    header, body = map(gzip.compress, pieces) if kind == "csv.gz" else pieces
    with path.open("wb") as file:
        file.writelines([header, *[body] * parts])


def read_with_isocal(path: Path, kind: str) -> tuple[int, float]:
    from isocal.calibration.config import ModelConfig
    from isocal.formats import ReadOptions
    from isocal.formats.read.reader import ObservationReader
    from isocal.formats.read.source import Source

    start = time.perf_counter()
    reader = ObservationReader(Source(lambda: path.open("rb")), ReadOptions(), ModelConfig())
    return sum(map(len, reader.batches(8192))), time.perf_counter() - start


def read_with_pandas(path: Path, kind: str) -> tuple[int, float]:
    import pandas as pd

    start = time.perf_counter()
    if kind == "ndjson":
        frame = pd.read_json(path, lines=True, engine="pyarrow")
    else:
        frame = {"parquet": pd.read_parquet, "arrow": pd.read_feather}.get(kind, pd.read_csv)(path)
    return len(frame), time.perf_counter() - start


def measure(read: Callable[[Path, str], tuple[int, float]], path: Path, kind: str) -> tuple:
    return *read(path, kind), peak_mib(resource.getrusage(resource.RUSAGE_SELF))


def peak_mib(usage: resource.struct_rusage) -> str:
    return f"{usage.ru_maxrss / (2**20 if sys.platform == 'darwin' else 2**10):.0f}"


def in_new_process(function: Callable, *arguments: object) -> tuple:
    """A child starts from its parent's peak memory, so the parent does none of the work."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def logs(kind: str) -> Iterator[tuple[Path, int]]:
    for rows in (1_000_000, 10_000_000):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, f"log.{kind}")
            in_new_process(write_log, path, kind, rows)
            yield path, rows


def reader_figures(kinds: list[str]) -> Iterator[list[str]]:
    for kind in kinds:
        for path, rows in logs(kind):
            line = [kind, f"{rows:,}"]
            for read in (read_with_isocal, read_with_pandas):
                found, seconds, peak = in_new_process(measure, read, path, kind)
                assert found == rows
                line += [peak, f"{seconds:.2f}"]
            yield line


def command_figures() -> Iterator[list[str]]:
    from tests.servers import Service

    with tempfile.TemporaryDirectory() as folder, Service(folder) as service:
        for path, rows in logs("parquet"):
            for command in (["evaluate"], ["ingest", f"rows-{rows}", "--url", service.url]):
                start = time.perf_counter()
                process = subprocess.Popen(
                    [sys.executable, "-m", "isocal", *command, path],
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                )
                _, process.returncode, usage = os.wait4(process.pid, 0)
                assert process.returncode == 0
                seconds = time.perf_counter() - start
                yield [command[0], f"{rows:,}", peak_mib(usage), f"{seconds:.1f}"]


if __name__ == "__main__":
    parts = (*FORMATS, "commands")
    parser = argparse.ArgumentParser(prog="python -m benchmarks.files")
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(parts)}")
    chosen = parser.parse_args().parts or parts
    if not set(chosen) <= set(parts):
        parser.error(f"the parts are {', '.join(parts)}")
    if kinds := [kind for kind in FORMATS if kind in chosen]:
        header = ["Format", "Rows", "isocal MiB", "isocal s", "pandas MiB", "pandas s"]
        print_table("Reading a log: peak memory and time", header, reader_figures(kinds))
    if "commands" in chosen:
        print_table("Whole commands", ["Command", "Rows", "MiB", "s"], command_figures())
