"""Predict each batch but the first, and then learn from it."""

import time

import numpy as np

from benchmarks.accuracy.replay import log_loss
from benchmarks.fields import peers
from benchmarks.fields.streams import SIMULATED, real, simulate
from benchmarks.harness import print_table
from isocal import Calibrator


def ours(stream, seconds, *, with_fields=True):
    calibrator = Calibrator()
    for index, rows in enumerate(stream.batches()):
        columns = stream.columns(rows) | ({} if with_fields else {"fields": None})
        if index:
            yield calibrator.predict(stream.scores[rows], fields=columns["fields"])
        start = time.perf_counter()
        calibrator.partial_fit(stream.scores[rows], stream.labels[rows], **columns)
        seconds.append(time.perf_counter() - start)


def loss(stream, batches):
    """Return the log loss or, where the truth is known, the expected loss in excess of its own."""
    predictions = np.concatenate(list(batches)).clip(1e-9, 1 - 1e-9)
    if stream.rates is None:
        return log_loss(stream.labels[-predictions.size :], predictions)
    rates = stream.rates[-predictions.size :]
    return log_loss(rates, predictions) - log_loss(rates, rates)


def streams():
    yield from ((name, simulate(1000, **truth)) for name, truth in SIMULATED.items())
    yield from ((name, own) for name in ("flights", "acs_employment") if (own := real(name)))


def run() -> None:
    if not peers.has_mcgrad():
        print("Left out MCGrad: pip install lightgbm, and then pip install --no-deps mcgrad.")
    Calibrator().fit([0.1, 0.2], [0, 1], fields={"warm": "up"})
    rows = []
    for name, stream in streams():
        our_seconds, their_seconds = [], []
        losses = [
            loss(stream, ours(stream, [], with_fields=False)),
            min(loss(stream, peers.ridge(stream, *setup)) for setup in peers.RIDGES),
            loss(stream, peers.mcgrad(stream, their_seconds)) if peers.has_mcgrad() else np.nan,
            loss(stream, ours(stream, our_seconds)),
        ]
        shown = [f"{own:.4f}" if stream.rates is None else f"{1e6 * own:.0f}" for own in losses]
        learning = np.mean(our_seconds)
        speed = np.mean(their_seconds) / learning if their_seconds else np.nan
        ratio = losses[-1] / np.nanmin(losses[1:3])
        rows.append([name, *shown, f"{ratio:.3f}", f"{1e3 * learning:.0f}", f"{speed:.0f}×"])
        print(*rows[-1], sep=", ", flush=True)
    header = ["Stream", "No fields", "Ridge", "MCGrad", "isocal", "Over the best peer"]
    header += ["A batch, ms", "Quicker than MCGrad"]
    print_table("Excess log loss in millionths; for real logs, the log loss.", header, rows)
