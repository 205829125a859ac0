"""Replay a stream in order: predict a batch, then learn from it."""

import numpy as np
from scipy.special import xlogy

from benchmarks.accuracy.streams import Stream

BATCHES = 40


def log_loss(rates: np.ndarray, predictions: np.ndarray) -> float:
    return float(-(xlogy(rates, predictions) + xlogy(1 - rates, 1 - predictions)).mean())


def replay(calibrator, stream: Stream, batches: int = BATCHES, *, by_segment=False) -> float:
    """Return the log loss or, where the truth is known, the expected loss in excess of its own.

    The first batch is not scored, since all that any calibrator can do there is to echo the score.
    """
    first, *rest = np.array_split(np.arange(stream.scores.size), batches)
    predictions = []
    for rows in (first, *rest):
        extra = {"segments": stream.segments[rows]} if by_segment else {}
        if rows is not first:
            predictions.append(calibrator.predict(stream.scores[rows], **extra))
        calibrator.partial_fit(stream.scores[rows], stream.labels[rows], **extra)
    if stream.rates is None:
        return log_loss(stream.labels[first.size :], np.concatenate(predictions))
    rates = stream.rates[first.size :]
    return log_loss(rates, np.concatenate(predictions)) - log_loss(rates, rates)
