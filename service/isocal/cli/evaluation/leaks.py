"""Columns that give the label away, as a click's time or its revenue does."""

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.inputs.observations import Observations
from isocal.calibration.record import Floats, Integers
from isocal.calibration.sums.cells import sum_by
from isocal.cli.evaluation.outcomes import Outcomes

# A column leaks if it leaves under this share of the surprises that the scores alone leave,
_LEAKY_SHARE = 0.02
# and if there were at least this many chances of one.
_FEWEST_CHANCES = 20


def leaks(config: ModelConfig, sample: Observations, group_edges: Floats) -> list[str]:
    """Name those among the sample's fields."""
    outcomes = Outcomes.of(sample)
    groups = np.searchsorted(group_edges, sample.scores)[outcomes.rows]
    is_leak = _fixes_labels if config.label_type == "real" else _marks_clicks
    return [
        name
        for name, column in sample.fields.items()
        if is_leak(outcomes, column.codes[outcomes.rows] + 1, groups)
    ]


def _marks_clicks(outcomes: Outcomes, values: Integers, groups: Integers) -> bool:
    """Whether some value's rows are nearly all clicks, where their scores foretell misses."""
    clicks = outcomes.mass * outcomes.labels
    if not (unit := (outcomes.squared_mass @ outcomes.labels) / max(clicks.sum(), 1e-100)) > 0:
        return False
    columns = (outcomes.mass - clicks, clicks * (1 - _means(outcomes, groups)))
    by_value = sum_by(values, columns, 0) / unit
    # Amounts and times hardly repeat, so all values but the commonest are also taken as one.
    others = by_value.sum(axis=1) - by_value[:, np.bincount(values).argmax()]
    misses, due = np.column_stack([by_value, others])
    return bool(((due >= _FEWEST_CHANCES) & (misses <= _LEAKY_SHARE * due)).any())


def _fixes_labels(outcomes: Outcomes, values: Integers, groups: Integers) -> bool:
    """Whether rows that share a value nearly always share their label."""
    repeats = values.size - np.count_nonzero(np.bincount(values))
    left, whole = (
        outcomes.mass @ (outcomes.labels - _means(outcomes, by)) ** 2 for by in (values, groups)
    )
    return bool(repeats >= _FEWEST_CHANCES and left < _LEAKY_SHARE * whole * repeats / values.size)


def _means(outcomes: Outcomes, groups: Integers) -> Floats:
    """The mean label of each outcome's group."""
    mass, labels = sum_by(groups, (outcomes.mass, outcomes.mass * outcomes.labels), 0)
    return np.asarray(np.divide(labels, mass, out=np.zeros(mass.size), where=mass > 0)[groups])
