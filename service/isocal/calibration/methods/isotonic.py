"""Isotonic regression: the monotone curve of least squared error."""

import numpy as np

from isocal.calibration.methods.base import Fit, Problem
from isocal.calibration.methods.points import Points

_TIE = 1e-15  # scikit-learn takes closer scores for equal, such as 0.1 + 0.2 and 0.3.


def fit(problem: Problem) -> Fit:
    config, points = problem.config, problem.points
    if config.binning == "exact":
        points = _with_near_ties_pooled(points)
    result = problem.partitions.isotonic(
        "blocks", points.keys, points.means, points.weights, increasing=config.increasing
    )
    return Fit.through(points, result.fitted)


def _with_near_ties_pooled(points: Points) -> Points:
    scores = points.scores
    starts = np.diff(scores, prepend=-np.inf) >= _TIE
    first = 0
    for index in np.flatnonzero(~starts).tolist():
        if starts[index - 1]:
            first = index - 1
        starts[index] = scores[index] - scores[first] >= _TIE
    return points.pooled(starts)
