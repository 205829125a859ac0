"""Click streams with known truths, and refits called as the service calls them."""

import numpy as np
from scipy.special import expit, xlogy

from isocal.calibration.calibrator import Calibrator
from isocal.calibration.curve_set import CurveSet
from isocal.calibration.inputs.observations import Observations
from isocal.calibration.refit import refit, segments_to_load
from isocal.calibration.sums.delta import summarize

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
    """Keeps a model's records read-only between refits."""

    def __init__(self):
        self.state, self.segment_states, self.segment_curves = None, {}, {}

    def refit(self, config, deltas=()):
        touched = {name for delta in deltas for name in delta.segment_names}
        wanted = segments_to_load(config, touched, reconfigured=not deltas)
        states = {k: v for k, v in self.segment_states.items() if wanted is None or k in wanted}
        result = refit(config, self.state, states, [stored(delta.to_record()) for delta in deltas])
        self.state = stored(result.state)
        self.segment_states |= {k: stored(v) for k, v in result.segment_states.items()}
        self.segment_curves |= {k: stored(v) for k, v in result.segment_curves.items()}
        self.curves = result.curve and CurveSet(stored(result.curve), dict(self.segment_curves))
        return result


def stored(record):
    for array in record.values():
        assert array.ndim == 1
        assert array.dtype in (np.float64, np.int64, np.int8, np.uint8)
    return {name: np.frombuffer(array.tobytes(), array.dtype) for name, array in record.items()}


def size(record):
    return sum(array.nbytes for array in record.values())
