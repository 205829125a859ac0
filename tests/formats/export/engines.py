"""Running exports in the systems that they are for."""

import sqlite3
from contextlib import closing

import duckdb
import numpy as np
import onnxruntime
import pyarrow as pa


def run_onnx(model, scores):
    session = onnxruntime.InferenceSession(model, providers=["CPUExecutionProvider"])
    return session.run(["prediction"], {"score": np.asarray(scores, np.float64)})[0]


def run_duckdb(expression, columns):
    with duckdb.connect(config={"threads": 1}) as database:
        database.register("bids", pa.table(columns))
        return _select(database, expression)


def run_sqlite(expression, columns):
    names = ", ".join('"' + name.replace('"', '""') + '"' for name in columns)
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute(f"CREATE TABLE bids ({names})")
        rows = zip(*columns.values(), strict=True)
        database.executemany(f"INSERT INTO bids VALUES ({', '.join('?' * len(columns))})", rows)
        return _select(database, expression)


def _select(database, expression):
    rows = database.execute(f"SELECT {expression.decode()} FROM bids").fetchall()
    return [value for (value,) in rows]


def probes(curve):
    """Scores at, between and beyond a curve's knots."""
    at = np.concatenate([curve.x, (curve.x[1:] + curve.x[:-1]) / 2, curve.x[[0, -1]] + [-1, 1]])
    if curve.input_scale == "logit":
        at = np.exp(-np.logaddexp(0, -at))
    return np.concatenate([at, [0, 1e-300, 0.5, 1 - 2**-53, 1]])
