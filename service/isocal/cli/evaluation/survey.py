"""A first pass over a log: its size, its order, and the spread of its scores."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.inputs.observations import Observations
from isocal.calibration.record import Floats

_SAMPLE_SIZE = 20_000
_MAX_GROUPS = 12
_ROWS_PER_GROUP = 15
# Fewer rows are often in order by chance.
_ROWS_TO_TELL_ORDER = 20


@dataclass(frozen=True)
class Survey:
    rows: int
    # Evenly spaced through the file, and in its order.
    scores: Floats
    order_warning: str | None

    def group_edges(self, config: ModelConfig) -> Floats:
        """Edges of score groups. Rare high scores hold many of the clicks, so they count more."""
        scores = np.sort(self.scores)
        mass = np.ones(scores.size)
        if config.score_type == "probability":
            mass = np.sqrt(scores + (scores.mean() or 1) / 100)
        groups = int(np.clip(self.rows // _ROWS_PER_GROUP, 1, _MAX_GROUPS))
        shares = np.arange(1, groups) / groups
        return np.unique(scores[np.searchsorted(np.cumsum(mass), shares * mass.sum())])


def survey(batches: Iterable[Observations]) -> Survey:
    rows, stride, sample = 0, 1, np.empty(0)
    orders = {"scores": _Order(), "labels": _Order(), "timestamps": _Order()}
    for batch in batches:
        sample = np.concatenate([sample, batch.scores[-rows % stride :: stride]])
        if sample.size > _SAMPLE_SIZE:
            sample, stride = sample[::2], 2 * stride
        rows += len(batch)
        for name, order in orders.items():
            if (column := getattr(batch, name)) is not None:
                order.follow(column)
    return Survey(rows, sample, _order_warning(orders) if rows >= _ROWS_TO_TELL_ORDER else None)


class _Order:
    def __init__(self) -> None:
        self.rises = self.falls = False
        self._last = np.empty(0)

    def follow(self, column: Floats) -> None:
        steps = np.diff(np.concatenate([self._last, column]))
        self.rises |= bool((steps > 0).any())
        self.falls |= bool((steps < 0).any())
        self._last = column[-1:]


def _order_warning(orders: dict[str, _Order]) -> str | None:
    for name in ("scores", "labels"):
        if orders[name].rises != orders[name].falls:
            return (
                f"The rows are sorted by their {name}, so this replay says little about live "
                "traffic. Put them in time order, or shuffle them."
            )
    if orders["timestamps"].falls and not orders["timestamps"].rises:
        return "The newest rows come first, so this replay runs backwards in time."
    return None
