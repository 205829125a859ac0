"""Running exports in the systems that they are for."""

import sqlite3
from contextlib import closing

import duckdb
import numpy as np
import onnxruntime
import pyarrow as pa
from scipy.special import expit, logit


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
