"""Signs that a log's scores or labels are a classifier's guess, and not what they claim to be."""

from math import inf, lgamma, log

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.inputs.observations import Observations

# Honest labels may by chance be split by a score. It is suspect when the chance is below these:
# at the usual threshold, and at any other.
_CHANCE_AT_A_HALF = 0.05
_CHANCE_ELSEWHERE = 0.001
_FEWEST_ROWS = 4


class Suspicions:
    """Give `follow` each batch of a log, and then ask for `warnings`."""

    def __init__(self, config: ModelConfig) -> None:
        self._config = config
        self._rows = self._clicked = 0
        self._scores_are_binary = self._labels_are_binary = True
        self._highest_unclicked, self._lowest_clicked = -inf, inf

    def follow(self, batch: Observations) -> None:
        scores, clicks = batch.scores, batch.label_sums
        self._rows += len(batch)
        if self._scores_are_binary:
            self._scores_are_binary = bool(((scores == 0) | (scores == 1)).all())
        if self._labels_are_binary and self._highest_unclicked < self._lowest_clicked:
            is_clicked = clicks > 0
            shown = 1 if batch.impressions is None else batch.impressions
            self._labels_are_binary = bool(((clicks == shown) | (clicks == 0)).all())
            self._clicked += int(np.count_nonzero(is_clicked))
            self._highest_unclicked = scores[~is_clicked].max(initial=self._highest_unclicked)
            self._lowest_clicked = scores[is_clicked].min(initial=self._lowest_clicked)

    def warnings(self) -> list[str]:
        if self._scores_are_binary and self._rows >= _FEWEST_ROWS:
            return [
                "Every score is 0 or 1, so the score column looks like a classifier's guess at "
                "the class, such as Spark's prediction. Use the column of probabilities instead."
            ]
        if self._labels_follow_scores():
            return [
                f"The label is 1 exactly where the score is above {self._threshold():g}, so the "
                "label column looks like a classifier's guess, made from the score by a "
                "threshold. Use the column of what really happened instead."
            ]
        return []

    def _labels_follow_scores(self) -> bool:
        rows, clicked = self._rows, self._clicked
        is_split = self._labels_are_binary and self._highest_unclicked < self._lowest_clicked
        if not (is_split and 0 < clicked < rows):
            return False
        log_arrangements = lgamma(rows + 1) - lgamma(clicked + 1) - lgamma(rows - clicked + 1)
        is_usual = self._threshold() == self._half()
        return -log_arrangements < log(_CHANCE_AT_A_HALF if is_usual else _CHANCE_ELSEWHERE)

    def _threshold(self) -> float:
        is_between = self._highest_unclicked <= self._half() <= self._lowest_clicked
        return self._half() if is_between else self._highest_unclicked

    def _half(self) -> float:
        return 0.5 if self._config.score_type == "probability" else 0.0
