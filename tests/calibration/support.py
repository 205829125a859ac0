"""Click streams with known truths, and refits called as the service calls them."""

import numpy as np
from scipy.special import expit, xlogy

from isocal.calibration.calibrator import Calibrator
from isocal.calibration.curve_set import CurveSet
from isocal.calibration.inputs.categories import field_columns, segment_column
from isocal.calibration.inputs.observations import Observations
from isocal.calibration.model import Model
from isocal.calibration.sums.summary import summarize

METHODS = ["auto", "isotonic", "trend", "smooth"]
NOW = 1.75e9
PROBES = expit(np.linspace(-5, -1, 41))


def clicks(random, rows, truth=lambda x: x, centre=-3.0):
    """Return scores and labels. `truth` maps the scores' log-odds to the true ones."""
    x = random.normal(centre, 1.1, rows)
    return expit(x), (random.random(rows) < expit(truth(x))).astype(float)


def excess_loss(predict, truth, centre=-3.0):
    """The expected log loss, beyond the truth's own, on scores like those of `clicks`."""
    x = np.random.default_rng(0).normal(centre, 1.1, 20_000)
    rates, predictions = expit(truth(x)), np.clip(predict(expit(x)), 1e-6, 1 - 1e-6)
    return np.mean(
        xlogy(rates, rates / predictions) + xlogy(1 - rates, (1 - rates) / (1 - predictions))
    )


def exact(**config):
    return Calibrator("isotonic", binning="exact", **config)


def in_batches(calibrator, count, scores, labels, **columns):
    for rows in np.array_split(np.arange(len(scores)), count):
        calibrator.partial_fit(
            scores[rows], labels[rows], **{k: v[rows] for k, v in columns.items()}
        )
    return calibrator


def delta(config, *columns, **keywords):
    return summarize(config, Observations.from_columns(*columns, **keywords), NOW)


class Store:
    """Keeps a model's parts read-only between refits, and loads it anew for each."""

    def __init__(self):
        self.states, self.curve_parts, self.curves = {}, {}, None

    def refit(self, config, deltas=()):
        records = [stored(d if isinstance(d, dict) else d.to_record()) for d in deltas]
        update = Model(config, self.states).learn(config, records)
        self.states = changed(self.states, update.states)
        self.curve_parts = changed(self.curve_parts, update.curves)
        self.curves = CurveSet(self.curve_parts, self.curves) if self.curve_parts else None
        return update

    def predict(self, scores, segment=None, **fields):
        named = segment_column(segment, len(scores)), field_columns(fields, len(scores))
        return self.curves.predict(scores, *named)


def changed(parts, changes):
    parts = parts | {name: record and stored(record) for name, record in changes.items()}
    return {name: record for name, record in parts.items() if record}


def stored(record):
    for array in record.values():
        assert array.ndim == 1
        assert array.dtype in (np.float64, np.int64, np.int8, np.uint8)
    return {name: np.frombuffer(array.tobytes(), array.dtype) for name, array in record.items()}


def size(record):
    return sum(array.nbytes for array in record.values())
