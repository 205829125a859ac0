"""Long runs of batches in no sensible order. A refit that fails would stop a model for good."""

import json
import pickle

import numpy as np
import pytest
from scipy.special import expit

from isocal import Calibrator
from tests.calibration.support import METHODS, PROBES


def disorderly_batch(random, now, habits):
    def choose(name, *options):
        """Mostly keep a habit, so that the model settles before it is surprised."""
        if name not in habits or random.random() < 0.12:
            habits[name] = random.integers(len(options)) * (random.random() < 0.6)
        return options[habits[name]]

    rows = choose("rows", 3000, 1, 30, 300)
    scores = expit(random.normal(choose("centre", -3, -9, 2), choose("spread", 1, 0, 6), rows))
    rate = choose("rate", scores, 0, 1, 0.3, scores / 3)
    late = random.random(rows) < choose("late", 0.05, 0, 1, 0.5)
    clicks = np.where(late, 1, (random.random(rows) < rate) * choose("prompt", 0, 1))
    shown = choose("shown", 1, 1, 10**6) * ~late
    batch = {"scores": scores, "impressions": shown, "clicks": clicks * np.maximum(shown, 1)}
    if choose("dated", True, True, False):
        ages = random.random(rows) * choose("span", 60, 0, 1e6) + choose("lag", 0, 1e5, -1e5)
        delays = late * random.exponential(choose("delay", 120, 0, 1e5), rows)
        batch["timestamps"] = now - ages - delays
        if choose("timed", False, True):
            batch["label_timestamps"] = np.where(clicks > 0, now - ages, np.nan)
    optional = {
        "weights": choose("weights", None, np.full(rows, 1e-6), random.pareto(0.7, rows)),
        "segments": choose("segments", None, random.integers(0, 3, rows), str(random.integers(4))),
        "fields": choose("fields", None, {"id": random.integers(0, 99, rows)}, {"leak": clicks}),
        choose("way", "negative_sampling_rate", "impression_sampling_rate"): choose(
            "r", None, 0.01
        ),
    }
    return batch | {name: value for name, value in optional.items() if value is not None}


@pytest.mark.filterwarnings("ignore::isocal_solvers.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(12))
def test_no_run_of_batches_breaks_a_model(seed):
    random, now, habits = np.random.default_rng(seed), 1.7e9, {}
    calibrator = Calibrator(
        METHODS[seed % 4 * (seed % 3 == 0)],
        half_life=random.choice([None, None, 600.0, 1.0]),
        label_window=random.choice([None, 3600.0]),
        guard=True,
    )
    for _ in range(40):
        now += random.choice([60, 0, 1e5], p=[0.85, 0.1, 0.05])
        calibrator.partial_fit(**disorderly_batch(random, now, habits))
        if random.random() < 0.1:
            calibrator = pickle.loads(pickle.dumps(calibrator.accept().delete_segment("0")))
        json.dumps(
            [calibrator.status(), calibrator.quality(), calibrator.fields()], allow_nan=False
        )
        asked = PROBES, "1"
        predictions = calibrator.predict(*asked, fields={"id": 1, "leak": 1})
        assert (np.diff([0, *predictions, 1]) >= 0).all()
        assert np.isfinite(calibrator.predict_interval(*asked)).all()
