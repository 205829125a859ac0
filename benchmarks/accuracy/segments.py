"""Shrunken segment curves against one curve for all, and against independent curves."""

from collections import defaultdict

import numpy as np

from benchmarks.accuracy.replay import replay
from benchmarks.accuracy.streams import simulate_segments
from benchmarks.harness import print_table
from isocal import Calibrator


class Independent:
    """A calibrator of its own for each segment."""

    def __init__(self):
        self.calibrators = defaultdict(Calibrator)

    def partial_fit(self, scores, labels, segments):
        for name in np.unique(segments):
            rows = segments == name
            self.calibrators[name].partial_fit(scores[rows], labels[rows])

    def predict(self, scores, segments):
        predictions = np.empty(scores.size)
        for name in np.unique(segments):
            rows = segments == name
            predictions[rows] = self.calibrators[name].predict(scores[rows])
        return predictions


def run() -> None:
    rows = []
    for count, difference in ((5, 0.5), (30, 0.2), (60, 0.5)):
        stream = simulate_segments(count, difference, seed=1000)
        one = replay(Calibrator(), stream)
        apart = replay(Independent(), stream, by_segment=True)
        ours = replay(Calibrator(), stream, by_segment=True)
        losses = (f"{1e6 * loss:.0f}" for loss in (one, apart, ours))
        rows.append([count, difference, *losses])
    header = ["Segments", "Spread of their shifts", "One curve", "Independent", "isocal"]
    print_table("Excess log loss, in millionths.", header, rows)
