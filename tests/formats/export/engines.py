"""Running exports in the systems that they are for."""

import os
import shutil
import sqlite3
import subprocess
import tempfile
from contextlib import closing, contextmanager
from decimal import Decimal
from functools import partial
from pathlib import Path

import duckdb
import numpy as np
import onnxruntime
import psycopg
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.special import expit, logit

from tests.servers import eventually


def run_onnx(model, scores, names=None):
    """`names` maps inputs to their text, where None is sent as an empty name."""
    session = onnxruntime.InferenceSession(model, providers=["CPUExecutionProvider"])
    inputs = {
        name: np.array([value or "" for value in values], object)
        for name, values in (names or {}).items()
    }
    return session.run(["prediction"], inputs | {"score": np.asarray(scores, np.float64)})[0]


def run_json(document, score, segment, values):
    """One prediction, by the rules that the document states and nothing else."""
    x, y = document["x"], document["y"]
    effects = document["effects"]
    found = [effects["fields"][name].get(value) for name, value in values.items()]
    found = [numbers for numbers in found if numbers]
    own = effects["segments"].get(segment)
    if found or own:
        centre, spread, log_odds = effects["centre"], effects["spread"], effects["log_odds"]
        level = effects["level"] + sum(first for first, _ in found)
        tilt = effects["tilt"] + sum(second for _, second in found)
        distance = np.clip(np.subtract(log_odds, centre), -3 * spread, 3 * spread)
        u = log_odds + max(tilt / spread, -0.98) * distance
        y = u + np.clip(level, -6, 6)
        y += np.interp((u - centre) / spread, effects["nodes"], own) if own else 0
        if document["output_scale"] != "logit":
            y = effects["low"] + effects["span"] * expit(y) + effects["carry"]
            y = y.clip(0, 1) if effects["bounded"] else y
        x = effects["x"]
    value = np.interp(logit(score) if document["input_scale"] == "logit" else score, x, y)
    return expit(value) if document["output_scale"] == "logit" else value


def run_duckdb(expression, columns):
    with duckdb.connect(config={"threads": 1}) as database:
        database.register("bids", pa.table(columns))
        return _select(database, expression)


def run_sqlite(expression, columns):
    names = ", ".join(map(_quoted, columns))
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute(f"CREATE TABLE bids ({names})")
        # It has no decimals, and keeps one that is imported as its text.
        rows = [[str(v) if type(v) is Decimal else v for v in row] for row in _rows(columns)]
        database.executemany(f"INSERT INTO bids VALUES ({', '.join('?' * len(columns))})", rows)
        return _select(database, expression)


@contextmanager
def postgres():
    """Give a function like `run_sqlite`, for a server that listens only in a temporary folder."""
    found = [shutil.which("initdb"), *sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))]
    if not (initdb := next(filter(None, found), None)):
        pytest.skip("needs PostgreSQL")
    user = "nobody" if os.geteuid() == 0 else None  # It refuses to run as root.
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)
        how = {"user": user, "cwd": folder, "stdout": subprocess.DEVNULL}
        options = ["--no-sync", "--auth=trust", "--username=test", "--encoding=UTF8", "--locale=C"]
        subprocess.run([initdb, *options, "data"], check=True, **how)
        program = Path(initdb).resolve().with_name("postgres")
        server = subprocess.Popen([program, "-D", "data", "-k", folder, "-h", "", "-F"], **how)
        try:
            address = {"host": folder, "port": 5432, "user": "test", "dbname": "postgres"}
            with eventually(lambda: psycopg.connect(**address), 60, psycopg.OperationalError) as db:
                yield partial(_run_postgres, db)
        finally:
            server.terminate()
            server.wait()


def _run_postgres(database, expression, columns):
    types = {"string": "text", "double": "float8", "float": "float4", "int64": "bigint"}
    types |= {"bool": "boolean", "decimal128(38, 9)": "numeric(38, 9)", "date32[day]": "date"}
    schema = pa.table(columns).schema
    declared = ", ".join(f"{_quoted(field.name)} {types[str(field.type)]}" for field in schema)
    with database.transaction(force_rollback=True), database.cursor() as cursor:
        cursor.execute(f"CREATE TABLE bids ({declared})")
        with cursor.copy("COPY bids FROM STDIN") as copy:
            for row in _rows(columns):
                copy.write_row(row)
        return [value if value is None else float(value) for value in _select(cursor, expression)]


@contextmanager
def spark():
    """Give a function like `run_sqlite`, for a Spark that runs in this process's child."""
    sql = pytest.importorskip("pyspark.sql", reason="needs pyspark and Java")
    builder = sql.SparkSession.builder.master("local[1]").config("spark.ui.enabled", "false")
    builder = builder.config("spark.sql.shuffle.partitions", "1")
    builder = builder.config("spark.driver.host", "127.0.0.1")
    with builder.getOrCreate() as session, tempfile.TemporaryDirectory() as folder:

        def run(expression, columns):
            table, path = pa.table(columns), f"{tempfile.mkdtemp(dir=folder)}/bids.parquet"
            pq.write_table(table.append_column("row", pa.array(range(len(table)))), path)
            session.read.parquet(path).createOrReplaceTempView("bids")
            rows = session.sql(f"SELECT row, {expression.decode()} FROM bids").collect()
            return [value for _, value in sorted(rows)]

        yield run


def _quoted(name):
    return '"' + name.replace('"', '""') + '"'


def _rows(columns):
    return zip(*(column.to_pylist() for column in pa.table(columns).columns), strict=True)


def _select(database, expression):
    rows = database.execute(f"SELECT {expression.decode()} FROM bids").fetchall()
    return [value for (value,) in rows]


def probes(curve):
    """Scores at, between and beyond a curve's knots."""
    at = np.concatenate([curve.x, (curve.x[1:] + curve.x[:-1]) / 2, curve.x[[0, -1]] + [-1, 1]])
    if curve.input_scale == "logit":
        at = np.exp(-np.logaddexp(0, -at))
    return np.concatenate([at, [0, 1e-300, 0.5, 1 - 2**-53, 1]])
