"""How often 90% intervals hold the true rate, and their interval score in log-odds."""

import numpy as np
import pandas as pd
from scipy.special import logit

from benchmarks.accuracy import streams as plain
from benchmarks.fields.streams import SIMULATED, Stream, simulate
from benchmarks.harness import print_table
from isocal import Calibrator

LEVEL = 0.9


def interval_score(lower, upper, truth):
    """Gneiting and Raftery's: the width, plus a penalty for each miss."""
    misses = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    return float(np.mean(upper - lower + 2 / (1 - LEVEL) * misses))


def replay(stream):
    """Return rows of lower ends, upper ends, predictions and true rates, in log-odds."""
    calibrator, found = Calibrator(), []
    for index, rows in enumerate(stream.batches()):
        scores, fields = stream.scores[rows], stream.fields.iloc[rows]
        if index:
            ends = calibrator.predict_interval(scores, fields=fields, level=LEVEL)
            found.append([*ends, calibrator.predict(scores, fields=fields), stream.rates[rows]])
        calibrator.partial_fit(scores, stream.labels[rows], fields=fields)
    return logit(np.hstack(found))


def without_fields(truth, seed):
    stream = plain.simulate(plain.TRUTHS[truth], seed)
    return Stream(
        stream.scores, stream.labels, pd.DataFrame(index=range(stream.scores.size)), stream.rates
    )


def run() -> None:
    # Without fields a run has few independent errors, so it takes more runs.
    runs = {
        name: [simulate(1000 + seed, **truth) for seed in range(3)]
        for name, truth in SIMULATED.items()
    }
    for truth in ("shifted", "tilted", "wavy", "drifting"):
        runs[f"No fields; {truth}"] = (
            without_fields(own, 1000 + n) for n, own in enumerate([truth] * 8)
        )
    rows = []
    for name, streams in runs.items():
        lower, upper, predictions, truth = np.hstack([replay(stream) for stream in streams])
        width = np.quantile(np.abs(truth - predictions), LEVEL)
        fixed = interval_score(predictions - width, predictions + width, truth)
        covered = np.mean((lower <= truth) & (truth <= upper))
        rows.append(
            [name, f"{covered:.0%}", f"{interval_score(lower, upper, truth):.3f}", f"{fixed:.3f}"]
        )
    header = ["Stream", "Covered", "Interval score", "That of the best fixed width"]
    print_table("90% intervals. A lower score is better.", header, rows)
