"""Peers that are refitted on all history for each batch. Each yields a batch's predictions."""

import importlib.util
import logging
import time
from itertools import product

import numpy as np
from scipy import sparse
from scipy.special import logit
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import OneHotEncoder

# C, and the decay for each batch. At the first C, fields are all but ignored.
RIDGES = list(product((1e-4, 0.01, 0.04, 0.15, 1.0), (1.0, 0.8)))


def ridge(stream, strength, decay):
    """Logistic regression on the score's log-odds and one-hot fields, warm-started."""
    x = logit(stream.scores.clip(1e-6, 1 - 1e-6))
    slope = (x - x.mean()) / np.sqrt(strength)  # Scaled up, so that the penalty spares it.
    features = sparse.hstack([slope[:, None], OneHotEncoder().fit_transform(stream.fields)], "csr")
    model = LogisticRegression(C=strength, solver="newton-cg", warm_start=True, tol=1e-6)
    batches = stream.batches()
    ages = np.concatenate([np.full(rows.size, -index) for index, rows in enumerate(batches)])
    for index, rows in enumerate(batches[1:]):
        end = rows[0]
        model.fit(features[:end], stream.labels[:end], decay ** (ages[:end] + index))
        yield model.predict_proba(features[rows])[:, 1]


def has_mcgrad():
    return bool(importlib.util.find_spec("mcgrad") and importlib.util.find_spec("lightgbm"))


def mcgrad(stream, seconds):
    """Meta's MCGrad with its defaults. Each refit's time is added to `seconds`."""
    from mcgrad.methods import MCGrad

    logging.getLogger("mcgrad").setLevel(logging.ERROR)
    table = stream.fields.assign(score=stream.scores, label=stream.labels)
    fields = {"categorical_feature_column_names": list(stream.fields)}
    for rows in stream.batches()[1:]:
        start = time.perf_counter()
        model = MCGrad().fit(table.iloc[: rows[0]], "score", "label", **fields)
        seconds.append(time.perf_counter() - start)
        yield model.predict(table.iloc[rows], "score", **fields)
