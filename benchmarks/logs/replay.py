"""Replay a real log in steps: predict a step's rows, and then learn what the step revealed."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.accuracy.replay import log_loss
from benchmarks.harness import data_file
from isocal import Calibrator

DAY = 86_400
# Days in a step, and in the label's window if the log has click times.
LOGS = {"pull_requests": (4, 30), "retail_returns": (2, 60), "flights": (1, None)}


@dataclass(frozen=True)
class Log:
    """Rows in time order. `clicked_at` is NaN where there was no click."""

    scores: np.ndarray
    labels: np.ndarray
    shown_at: np.ndarray
    clicked_at: np.ndarray | None
    fields: dict[str, np.ndarray]
    step_seconds: float
    window: float | None

    @property
    def modes(self):
        return ["prompt"] if self.window is None else ["late", "prompt"]

    def step_of(self, times):
        return np.floor((times - self.shown_at[0]) / self.step_seconds)

    def fields_of(self, rows):
        return {name: values[rows] for name, values in self.fields.items()}

    def loss_over_raw(self, predictions):
        """The first step is not scored: all that anything can do there is to echo the score."""
        scored = self.step_of(self.shown_at) > 0
        ours, raw = (
            log_loss(self.labels[scored], own[scored].clip(1e-9, 1 - 1e-9))
            for own in (predictions, self.scores)
        )
        return ours / raw


class Result(NamedTuple):
    loss_over_raw: float
    steps_not_ok: int
    steps: int
    predictions: np.ndarray
    calibrator: Calibrator


@cache
def load(name):
    if (path := data_file(f"{name}.csv.gz")) is None:
        return None
    table = pd.read_csv(path)
    if not pd.api.types.is_numeric_dtype(table.timestamp):
        since_epoch = pd.to_datetime(table.timestamp) - pd.Timestamp(0, tz="UTC")
        table["timestamp"] = since_epoch.dt.total_seconds()
    table = table.sort_values("timestamp", kind="stable")
    step_days, window_days = LOGS[name]
    return Log(
        scores=table.pop("score").to_numpy(float),
        labels=table.pop("label").to_numpy(float),
        shown_at=table.pop("timestamp").to_numpy(float),
        clicked_at=table.pop("label_timestamp").to_numpy(float) if window_days else None,
        fields={field: table[field].to_numpy(str) for field in table},
        step_seconds=step_days * DAY,
        window=window_days and window_days * DAY,
    )


def replay(name, mode):
    """Run isocal on one log, with `prompt` or `late` labels."""
    log = load(name)
    if log is None or mode not in log.modes:
        raise ValueError(f"there is no log {name} with {mode} labels")
    is_late = mode == "late"
    calibrator = Calibrator(label_window=log.window if is_late else None)

    def learn(rows, **columns):
        if rows.size:
            columns |= {"timestamps": log.shown_at[rows], "fields": log.fields_of(rows)}
            calibrator.partial_fit(log.scores[rows], **columns)

    shown_in = log.step_of(log.shown_at)
    predictions, not_ok, steps = log.scores.copy(), 0, int(shown_in[-1]) + 1
    for step in range(steps):
        rows = np.flatnonzero(shown_in == step)
        if rows.size:
            predictions[rows] = calibrator.predict(log.scores[rows], fields=log.fields_of(rows))
        if is_late:
            learn(rows, impressions=np.ones(rows.size), clicks=np.zeros(rows.size))
            due = np.flatnonzero(np.maximum(log.step_of(log.clicked_at), shown_in) == step)
            counts = {"impressions": np.zeros(due.size), "clicks": np.ones(due.size)}
            learn(due, **counts, label_timestamps=log.clicked_at[due])
        else:
            learn(rows, labels=log.labels[rows])
        not_ok += calibrator.status()["health"]["state"] != "ok"
    return Result(log.loss_over_raw(predictions), not_ok, steps, predictions, calibrator)
