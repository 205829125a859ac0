"""Vowpal Wabbit, with the score's log-odds as its base and one-hot fields."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, logit
from vowpalwabbit import Workspace

LEARNING_RATES = (0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5)


def best(log, mode):
    """Return the least log loss over the raw score's, and the learning rate that gave it."""
    with tempfile.TemporaryDirectory() as folder:
        examples, margins = Path(folder, "examples"), Path(folder, "margins")
        is_asked = _write_examples(log, mode, examples)
        losses = []
        for rate in LEARNING_RATES:
            flags = f"--quiet --loss_function logistic -b 22 -l {rate}".split()
            Workspace(arg_list=[*flags, "-d", str(examples), "-p", str(margins)]).finish()
            losses.append((log.loss_over_raw(expit(np.loadtxt(margins)[is_asked])), rate))
    return min(losses)


def _write_examples(log, mode, path):
    """Write each row twice, and return which lines only ask for a prediction.

    A file is many times quicker than a call for each row. A line of weight 0 teaches nothing.
    """
    rows = log.scores.size
    closed_at = log.shown_at + (log.window if mode == "late" else 0)
    turns = np.concatenate([log.step_of(log.shown_at), log.step_of(closed_at) + 0.5])
    order = np.argsort(turns, kind="stable")
    bases = logit(log.scores.clip(1e-6, 1 - 1e-6))
    codes = np.column_stack([pd.factorize(values)[0] for values in log.fields.values()])
    features = " ".join(f"{name}={{}}" for name in log.fields)
    ends = [
        f"{base:.6f} | {features.format(*own)}\n"
        for base, own in zip(bases.tolist(), codes.tolist(), strict=True)
    ]
    starts = ["1 0 "] * rows + ["1 1 " if label else "-1 1 " for label in log.labels]
    path.write_text("".join(starts[line] + ends[line % rows] for line in order.tolist()))
    return order < rows
